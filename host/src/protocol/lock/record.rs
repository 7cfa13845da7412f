//! A lock's holders, and each way in which they change.

use serde::{Deserialize, Serialize};

use super::claim::{Claim, Freeing, LockName, MAX_SLOTS};
use crate::protocol::fleet::{Document, Signed};
use crate::protocol::keys::PrivateKey;

/// How many of the latest freeings a record keeps.
const MAX_FREEINGS: usize = 8;
const MAX_BYTES: usize = 256 << 10;
/// Above any time in microseconds, and exact in a shell and in JSON.
const MAX_FENCE: u64 = 1 << 53;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Hold {
    pub holder: String,
    /// That of the claim that last took or renewed it.
    pub id: String,
    pub fence: u64,
    pub lease_ns: Option<u64>,
    /// The broker's time of the last renewal. None in the write that renews it, whose time is not yet known.
    pub renewed_ns: Option<u64>,
    /// Whether someone has freed it. It then stays until its lease ends, and cannot be renewed.
    pub is_freed: bool,
    /// The holder's signed [`Claim`].
    pub claim: String,
}

impl Hold {
    /// By the broker's clock.
    pub fn expires_ns(&self) -> Option<u64> {
        Some(self.renewed_ns?.saturating_add(self.lease_ns?))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Record {
    pub lock: LockName,
    pub slots: u32,
    /// That of the last grant.
    pub fence: u64,
    pub holds: Vec<Hold>,
    /// Signed [`Freeing`]s, oldest first.
    pub freeings: Vec<String>,
}

impl Document for Record {
    const KIND: &str = "lock";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    Full,
    /// Its holders say that it has this many slots.
    Disagrees(u32),
}

impl Record {
    pub fn empty(lock: LockName) -> Self {
        Self { lock, slots: 1, fence: 0, holds: Vec::new(), freeings: Vec::new() }
    }

    /// Any key may have signed it: to pass over a stranger's hold would be to run beside it.
    pub fn open(bytes: &[u8]) -> Option<Self> {
        let record = Signed::<Self>::parse(Some(bytes).filter(|bytes| bytes.len() <= MAX_BYTES)?)?;
        let Self { slots, holds, fence, .. } = record.claim();
        let is_sound = (1..=MAX_SLOTS).contains(slots) && holds.len() <= *slots as usize && *fence < MAX_FENCE;
        (is_sound && record.signer().is_some()).then(|| record.claim().clone())
    }

    pub fn sign(&self, key: &PrivateKey) -> Vec<u8> {
        Signed::new(self.clone()).sign(key).encode().into_bytes()
    }

    /// As it stood when the broker stored it, at `stored_ns`. This is the only way in which a lease ends.
    pub fn stored_at(mut self, stored_ns: u64) -> Self {
        self.holds.iter_mut().for_each(|hold| _ = hold.renewed_ns.get_or_insert(stored_ns));
        self.holds.retain(|hold| hold.expires_ns().is_none_or(|expiry| expiry > stored_ns));
        self
    }

    pub fn has_room(&self) -> bool {
        self.holds.len() < self.slots as usize
    }

    /// None also for one that was freed.
    pub fn hold_of(&self, holder: &str) -> Option<&Hold> {
        self.holds.iter().find(|hold| hold.holder == holder && !hold.is_freed)
    }

    pub fn next_expiry_ns(&self) -> Option<u64> {
        self.holds.iter().filter_map(Hold::expires_ns).min()
    }

    /// Gives `claim` a slot, or renews the one that it has. `sign` makes the proof of a new hold.
    pub fn with_hold(&self, claim: &Claim, now_ns: u64, sign: impl FnOnce(Claim) -> String) -> Result<Self, Denial> {
        if !self.holds.is_empty() && self.slots != claim.slots {
            return Err(Denial::Disagrees(self.slots));
        }
        if let Some(renewed) = self.renewed(claim) {
            return Ok(renewed);
        }
        let mut next = Self { slots: claim.slots, ..self.clone() };
        if !next.has_room() || next.holds.iter().any(|hold| hold.holder == claim.holder) {
            return Err(Denial::Full);
        }
        next.fence = (self.fence + 1).max(now_ns / 1000);
        // Nobody would see that hold, since no such record is valid.
        if next.fence >= MAX_FENCE {
            return Err(Denial::Full);
        }
        let (Claim { holder, id, lease_ns, .. }, fence) = (claim.clone(), next.fence);
        let claim = sign(Claim { time_ns: now_ns, fence: Some(fence), ..claim.clone() });
        next.holds.push(Hold { holder, id, fence, lease_ns, renewed_ns: None, is_freed: false, claim });
        Ok(next)
    }

    /// None if the slot is lost.
    pub fn renewed(&self, claim: &Claim) -> Option<Self> {
        let mut next = self.clone();
        let hold = next.holds.iter_mut().find(|hold| hold.holder == claim.holder && !hold.is_freed)?;
        (hold.renewed_ns, hold.lease_ns, hold.id) = (None, claim.lease_ns, claim.id.clone());
        Some(next)
    }

    pub fn without(&self, is_it: impl Fn(&Hold) -> bool) -> Self {
        let mut next = self.clone();
        next.holds.retain(|hold| !is_it(hold));
        next
    }

    /// A hold with no lease goes at once. One with a lease may have work running, so it stays until that ends.
    pub fn freed(&self, freeing: Signed<Freeing>) -> Self {
        let mut next = self.clone();
        next.holds.iter_mut().for_each(|hold| hold.is_freed |= hold.fence == freeing.claim().fence);
        next.holds.retain(|hold| !hold.is_freed || hold.lease_ns.is_some());
        next.freeings.push(freeing.encode());
        next.freeings.drain(..next.freeings.len().saturating_sub(MAX_FREEINGS));
        next
    }
}
