//! A manifest's `lock`: `handle` runs only while the node has a slot of it.

use std::fmt;
use std::time::Duration;

use anyhow::Result;

use crate::protocol::lock::{LockName, check_slots};
use crate::text::{TomlValue, optional, units};

const DEFAULT_WAIT: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub struct PolicyLock {
    pub name: LockName,
    pub slots: u32,
    /// With zero it tries once.
    pub wait: Duration,
}

impl PolicyLock {
    pub(super) fn read(lock: TomlValue<'_>) -> Result<Self> {
        let [name, slots, wait] = lock.fields(["name", "slots", "wait"])?;
        let name = name.ok_or_else(|| lock.error("`lock` needs a `name`, as in lock = { name = \"restart\" }"))?;
        Ok(Self {
            name: name.parsed(str::parse)?,
            slots: optional(slots, |slots| check_slots(slots.integer()?).map_err(|cause| slots.error(cause)))?
                .unwrap_or(1),
            wait: optional(wait, |wait| wait.parsed(units::typed_duration))?.unwrap_or(DEFAULT_WAIT),
        })
    }

    /// Below a table's heading, the line would be one of that table's keys, and a policy may ignore such a setting.
    pub(super) fn warn_if_misplaced(table: TomlValue<'_>) {
        for entry in table.entries().unwrap_or_default() {
            if entry.name == "lock" && Self::read(entry).is_ok() {
                tracing::warn!("{}: to take a lock, put `lock` above the first table", entry.place());
            }
            Self::warn_if_misplaced(entry);
        }
    }

    /// A ceiling may name one lock, or a list of them.
    pub(super) fn read_all(locks: TomlValue<'_>) -> Result<Vec<Self>> {
        if locks.entries().is_ok() { Self::read(locks).map(|lock| vec![lock]) } else { locks.list(Self::read) }
    }

    pub(super) fn allows(&self, asked: &Self) -> bool {
        self.name == asked.name && asked.slots <= self.slots && asked.wait <= self.wait
    }
}

impl fmt::Display for PolicyLock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let wait = if self.wait.is_zero() {
            "no wait".into()
        } else {
            format!("a wait of {}", units::show_duration(self.wait))
        };
        write!(f, "the lock {}, with {} and {wait}", self.name, units::counted(self.slots as usize, "slot"))
    }
}
