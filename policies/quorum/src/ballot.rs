//! What the state holds about one message: who has sent it and when, or that it was accepted.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Ballot {
    Open(Votes),
    Accepted,
}

/// Each voter, as its destination, a space and its key, and the time of its latest vote in Unix
/// milliseconds. A vote that release 0.1 stored has no key.
#[derive(Default, Deserialize, Serialize)]
pub struct Votes(BTreeMap<String, u64>);

impl Votes {
    /// Adds or renews a vote, and drops those outside the window that ends now. Neither a second key nor
    /// a new name gives a second vote.
    pub fn cast(&mut self, destination: &str, key: &str, now: Duration, window: Duration) {
        // Either way, so that a clock that was set back does not keep old votes alive.
        self.0.retain(|_, cast| Duration::from_millis(*cast).abs_diff(now) < window);
        self.0.retain(|voter, _| {
            let (their_destination, their_key) = voter.rsplit_once(' ').unzip();
            their_destination.unwrap_or(voter) != destination && their_key != Some(key)
        });
        self.0.insert(format!("{destination} {key}"), now.as_millis().try_into().unwrap_or(u64::MAX));
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vote_replaces_those_of_its_key_and_its_destination() {
        let mut votes: Votes = serde_json::from_str(r#"{"old": 0}"#).unwrap();
        let counts = [("a", "1"), ("renamed", "1"), ("renamed", "2"), ("old", "3"), ("b", "4")].map(|(name, key)| {
            votes.cast(name, key, Duration::ZERO, Duration::MAX);
            votes.count()
        });
        assert_eq!(counts, [2, 2, 2, 2, 3]);
    }

    #[test]
    fn the_window_slides() {
        let mut votes = Votes::default();
        let counts = [("a", 100), ("b", 109), ("c", 110), ("b", 118), ("d", 119), ("e", 125), ("f", 50)].map(
            |(peer, second)| {
                votes.cast(peer, peer, Duration::from_secs(second), Duration::from_secs(10));
                votes.count()
            },
        );
        assert_eq!(counts, [1, 2, 2, 2, 3, 3, 1]);
    }
}
