//! What one party signs: that it waits for a slot, that it holds one, or that it has freed another's.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::protocol::fleet::Document;

pub const MAX_SLOTS: u32 = 128;
const MAX_NAME_BYTES: usize = 128;

/// One word of a subject.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct LockName(String);

impl FromStr for LockName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-:@/+".contains(&byte));
        if !is_plain || !(1..=MAX_NAME_BYTES).contains(&text.len()) {
            return Err(format!(
                "a lock's name is 1 to {MAX_NAME_BYTES} ASCII letters, digits and _ - : @ / +, with no dots"
            ));
        }
        Ok(Self(text.into()))
    }
}

impl fmt::Display for LockName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl TryFrom<String> for LockName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<LockName> for String {
    fn from(name: LockName) -> Self {
        name.0
    }
}

pub fn check_slots(slots: i64) -> Result<u32, String> {
    let valid = u32::try_from(slots).ok().filter(|slots| (1..=MAX_SLOTS).contains(slots));
    valid.ok_or_else(|| format!("a lock has from 1 to {MAX_SLOTS} slots"))
}

/// With no fence it is a ticket in the queue. With one it proves who held a slot.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Claim {
    pub lock: LockName,
    pub slots: u32,
    /// Random for one process's wait and hold.
    pub id: String,
    /// The same each time that a node acquires a slot in its own name. Otherwise `id`.
    pub holder: String,
    /// As the signer names itself.
    pub destination: String,
    /// Such as `pid 4711`, `acquire` or `policy restart`.
    pub by: String,
    /// None for a hold that never ends by itself.
    pub lease_ns: Option<u64>,
    pub time_ns: u64,
    pub fence: Option<u64>,
}

impl Document for Claim {
    const KIND: &str = "claim";
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Freeing {
    pub lock: LockName,
    /// Of the hold that was freed.
    pub fence: u64,
    pub holder: String,
    /// Who did it, as the signer names itself.
    pub destination: String,
    pub time_ns: u64,
}

impl Document for Freeing {
    const KIND: &str = "freeing";
}
