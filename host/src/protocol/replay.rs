//! The replay window: which signed messages this listener has already taken.
//!
//! Forgetting a message raises its sender's floor to that message's time, and nothing at or under
//! the floor is taken again. So neither a full window nor a step of the clock reopens a replay.

use std::collections::{BTreeSet, HashMap};

use super::wire::Digest;

/// The most messages remembered of one peer.
pub const MAX_PER_PEER: usize = 65_536;
/// Expired messages stay while a peer has no more than this many. The floor then stays low, and a
/// peer whose clock ran ahead together with ours is heard again as soon as both are corrected.
const ALWAYS_KEPT: usize = 64;

/// A message's time, and enough of its digest to tell it from the others of that peer.
pub type SeenMessage = (u64, [u8; 16]);

pub fn entry(time_ns: u64, digest: &Digest) -> SeenMessage {
    (time_ns, std::array::from_fn(|index| digest[index]))
}

/// What a store must keep so that a window can be rebuilt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplayRecord {
    pub key: [u8; 32],
    pub entry: SeenMessage,
    pub floor: u64,
}

#[derive(Default)]
struct PeerWindow {
    seen: BTreeSet<SeenMessage>,
    floor: u64,
}

#[derive(Default)]
pub struct ReplayWindow {
    peers: HashMap<[u8; 32], PeerWindow>,
}

impl ReplayWindow {
    pub fn has(&self, key: &[u8; 32], entry: &SeenMessage) -> bool {
        self.peers.get(key).is_some_and(|peer| entry.0 <= peer.floor || peer.seen.contains(entry))
    }

    /// Remembers a message whose signature holds. Messages before `stale_before` may be forgotten.
    pub fn insert(&mut self, key: &[u8; 32], entry: SeenMessage, stale_before: u64) -> ReplayRecord {
        let peer = self.peers.entry(*key).or_default();
        peer.seen.insert(entry);
        while let Some(&(oldest, _)) = peer.seen.first() {
            let kept = if oldest < stale_before { ALWAYS_KEPT } else { MAX_PER_PEER };
            if peer.seen.len() <= kept {
                break;
            }
            peer.seen.pop_first();
            peer.floor = peer.floor.max(oldest);
        }
        ReplayRecord { key: *key, entry, floor: peer.floor }
    }

    pub fn restore(&mut self, replay_record: ReplayRecord) {
        let peer = self.peers.entry(replay_record.key).or_default();
        peer.seen.insert(replay_record.entry);
        peer.floor = peer.floor.max(replay_record.floor);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: [u8; 32] = [1; 32];
    const B: [u8; 32] = [2; 32];

    #[test]
    fn a_full_window_stays_bounded_and_reopens_nothing() {
        let mut window = ReplayWindow::default();
        window.insert(&B, (5, [0; 16]), 0);
        let last = MAX_PER_PEER as u64 + 1000;
        for time in 1..=last {
            window.insert(&A, (time, [0; 16]), 0);
        }
        assert_eq!(window.peers[&A].seen.len(), MAX_PER_PEER);
        assert!((1..=last).all(|time| window.has(&A, &(time, [0; 16]))));
        assert!(!window.has(&A, &(last + 1, [0; 16])));
        assert!(window.has(&B, &(5, [0; 16])));
        assert!(!window.has(&B, &(4, [0; 16])), "another peer's flood must not raise this floor");
    }

    #[test]
    fn a_clock_that_steps_forward_and_back_reopens_nothing() {
        let mut window = ReplayWindow::default();
        for time in 1..=500 {
            window.insert(&A, (time, [0; 16]), 0);
        }
        window.insert(&A, (1_000_000, [0; 16]), 999_000);
        assert_eq!(window.peers[&A].seen.len(), ALWAYS_KEPT);
        assert!((1..=500).all(|time| window.has(&A, &(time, [0; 16]))));
        assert!(!window.has(&A, &(501, [0; 16])), "the peer is heard again after the step back");
    }
}
