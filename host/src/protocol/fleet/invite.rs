//! Invites, the tokens that carry them, and the requests that prove one.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};

use super::contents::Member;
use super::labels::Labels;
use super::parts::ContentHash;
use super::revision::{Header, Pin};
use super::signed::{Document, Signed};
use crate::protocol::destination;
use crate::protocol::keys::{PrivateKey, PublicKey};
use crate::protocol::wire;

const TOKEN_PREFIX: &str = "remaphore1_";
const CHECK_BYTES: usize = 4;

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Invite {
    pub id: ContentHash,
    pub pin: Pin,
    pub servers: Vec<String>,
    pub subject: String,
    /// Its secret half is in the token alone.
    pub key: PublicKey,
    pub uses: u64,
    /// In seconds since 1970.
    pub expires: u64,
    pub pattern: Option<String>,
    pub labels: Labels,
}

impl Document for Invite {
    const KIND: &str = "invite";
}

impl Invite {
    pub fn has_expired(&self, now_ns: u64) -> bool {
        self.expires <= now_ns / 1_000_000_000
    }

    /// The member that a node becomes by this invite: what it asks to be, with the invite's labels.
    pub fn admit(&self, asked: &Member) -> Result<Member, String> {
        Member::check_name(&asked.name)?;
        if let Some(pattern) = self.pattern.as_ref().filter(|pattern| !destination::matches(&asked.name, pattern)) {
            return Err(format!("the invite is for `{pattern}`, which {} does not match", asked.name));
        }
        let labels = Labels::new(self.labels.pairs().chain(asked.labels.pairs()))?;
        Ok(Member { labels, ..asked.clone() })
    }
}

/// Has neither `Debug` nor `Display`, so that it cannot slip into a log.
pub struct Token {
    invite: Signed<Invite>,
    secret: PrivateKey,
}

impl Token {
    /// `seed` is that of the invite's key.
    pub fn write(invite: &Signed<Invite>, seed: &[u8; 32]) -> String {
        let mut bytes = [seed, invite.encode().as_bytes()].concat();
        bytes.extend(&wire::digest(&bytes)[..CHECK_BYTES]);
        format!("{TOKEN_PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(bytes))
    }

    /// Takes it also wrapped over lines, or in quotes. No error quotes it.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let text: String = text.chars().filter(|char| char.is_ascii_alphanumeric() || "_-".contains(*char)).collect();
        let Some(encoded) = text.strip_prefix(TOKEN_PREFIX) else {
            return Err("this is no token, or its start is missing: a token begins with `remaphore1_`");
        };
        let read = || {
            let bytes = BASE64_URL_SAFE_NO_PAD.decode(encoded).ok()?;
            let (checked, check) = bytes.split_last_chunk::<CHECK_BYTES>()?;
            let (seed, invite) = checked.split_first_chunk().filter(|_| wire::digest(checked).starts_with(check))?;
            Some(Self { invite: Signed::parse(invite)?, secret: PrivateKey::from_seed(seed) })
        };
        let token = read().filter(|token| token.invite().key == *token.secret.public());
        token.ok_or("the token was cut short or changed: copy all of it again")
    }

    pub fn invite(&self) -> &Invite {
        self.invite.claim()
    }

    pub fn request(&self, member: Member, key: &PrivateKey, time_ns: u64) -> Signed<JoinRequest> {
        Signed::new(JoinRequest { invite: self.invite.encode(), member, time_ns }).sign(key).sign(&self.secret)
    }
}

/// Signed by the node's key and by the invite's.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JoinRequest {
    pub invite: String,
    pub member: Member,
    pub time_ns: u64,
}

impl Document for JoinRequest {
    const KIND: &str = "join";
}

/// A request from the holder of its key, who had a token from one of today's signers.
pub struct ProvenRequest {
    member: Member,
    invite: Invite,
    time_ns: u64,
}

impl ProvenRequest {
    pub fn check(request: &Signed<JoinRequest>, live: &Header) -> Option<Self> {
        let JoinRequest { invite, member, time_ns } = request.claim();
        let signed = Signed::<Invite>::parse(invite.as_bytes())?;
        let invite = signed.claim();
        let holds = invite.id == live.id
            && live.signers.keys.values().any(|key| signed.is_signed_by(key))
            && request.is_signed_by(&invite.key)
            && request.is_signed_by(&member.key);
        let member = invite.admit(member).ok().filter(|_| holds)?;
        Some(Self { member, invite: invite.clone(), time_ns: *time_ns })
    }

    pub fn member(&self) -> &Member {
        &self.member
    }

    pub fn invite(&self) -> &Invite {
        &self.invite
    }

    pub fn time_ns(&self) -> u64 {
        self.time_ns
    }

    /// Whether the signer who invited it chose its name's pattern and all its labels.
    pub fn is_as_invited(&self) -> bool {
        self.invite.pattern.is_some() && self.member.labels == self.invite.labels
    }
}
