//! The protocol's rules, case by case, with no server and no clock.

mod expected;
mod filter;
mod keys;
mod trust;

use remaphore::protocol::keys::PrivateKey;
use remaphore::protocol::peers::{Peer, Peers, Verbs};
use remaphore::protocol::wire::{Body, Id};

fn key(seed: u8) -> PrivateKey {
    PrivateKey::from_seed(&[seed; 32])
}

fn verbs(list: &str) -> Verbs {
    Verbs(list.split_whitespace().map(String::from).collect())
}

/// Each with its destination, the seed of its key, and its verbs.
fn peers(lines: &[(&str, u8, &str)]) -> Peers {
    let mut peers = Peers::default();
    for (destination, seed, list) in lines {
        peers.push(Peer::new((*destination).into(), key(*seed).public().clone(), verbs(list)));
    }
    peers
}

fn ping() -> Body<'static> {
    Body { pattern: "**", time_ns: 1, id: Id::named(b"id"), verb: "ping", wants_reply: false, payload: b"" }
}
