//! `builtin:quorum` refuses a message until enough peers have sent the same one, then accepts it once.

mod ballot;

use std::time::{Duration, SystemTime};

use remaphore_sdk::{Message, Policy, Result, Verdict, state};
use sha2::{Digest, Sha256};

use crate::ballot::Ballot;

/// Keeps a ballot within the size of one value of state.
const MOST_PEERS: usize = 5000;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Quorum {
    peers: usize,
    #[serde(with = "humantime_serde")]
    window: Duration,
}

/// One key for each verb, id and payload. Their lengths keep `ab`,`c` apart from `a`,`bc`.
fn key(message: &Message) -> String {
    let mut hash = Sha256::new();
    for part in [message.verb().as_bytes(), message.id(), message.payload()] {
        hash.update((part.len() as u64).to_le_bytes());
        hash.update(part);
    }
    hex::encode(hash.finalize())
}

impl Policy for Quorum {
    fn check(&self) -> Result<()> {
        if !(1..=MOST_PEERS).contains(&self.peers) {
            return Err(format!("peers must be from 1 to {MOST_PEERS}").into());
        }
        if self.window.is_zero() {
            return Err("window must be longer than 0, such as \"5m\"".into());
        }
        Ok(())
    }

    fn matches(&mut self, message: &Message) -> Result<Verdict> {
        let key = key(message);
        loop {
            let stored = state::get(&key)?;
            let mut votes = match stored.as_deref().map(serde_json::from_slice).transpose()? {
                // Left as it is, so that late votes do not put off its expiry.
                Some(Ballot::Accepted) => return Ok(Verdict::Refuse("already accepted: use a new id".into())),
                Some(Ballot::Open(votes)) => votes,
                None => ballot::Votes::default(),
            };
            // This node's clock: a sender could date its vote ahead.
            let now = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH)?;
            votes.cast(message.sender_destination(), message.sender_key(), now, self.window);
            let (verdict, ballot) = if votes.count() >= self.peers {
                (Verdict::Accept, Ballot::Accepted)
            } else {
                (
                    Verdict::Refuse(format!("{} of {} peers have sent this", votes.count(), self.peers)),
                    Ballot::Open(votes),
                )
            };
            // Of two instances that read the same ballot only one can replace it, so only one accepts.
            if state::compare_and_swap(&key, stored.as_deref(), Some(&serde_json::to_vec(&ballot)?), Some(self.window))?
            {
                return Ok(verdict);
            }
        }
    }
}

remaphore_sdk::policy!(Quorum);

#[cfg(test)]
mod tests {
    use remaphore_sdk::Reply;
    use remaphore_sdk::testing::{Answer, Host, Incoming};

    use super::*;

    const WINDOW: Duration = Duration::from_secs(5400);

    fn host(peers: usize) -> Host {
        Host::new().settings(&format!("peers = {peers}\nwindow = '1h30m'")).grant_state()
    }

    fn vote(host: &Host, sender: &str) -> Answer {
        host.deliver::<Quorum>(
            Incoming::new("deploy").id("7").payload("web").sender_destination(sender).sender_key(sender),
        )
    }

    fn waiting(count: usize, peers: usize) -> Answer {
        Answer::Refused(format!("{count} of {peers} peers have sent this"))
    }

    #[test]
    fn each_destination_counts_once() {
        let host = host(3);
        let answers = ["a", "a", "b", "a", "c"].map(|sender| vote(&host, sender));
        assert_eq!(
            answers,
            [waiting(1, 3), waiting(1, 3), waiting(2, 3), waiting(2, 3), Answer::Replied(Reply::ok(""))]
        );
    }

    #[test]
    fn it_accepts_once_and_after_the_window_starts_from_nothing() {
        let host = host(2);
        vote(&host, "a");
        assert_eq!(vote(&host, "b"), Answer::Replied(Reply::ok("")));
        host.advance(WINDOW / 2);
        for sender in ["a", "b", "c"] {
            assert_eq!(vote(&host, sender), Answer::Refused("already accepted: use a new id".into()));
        }
        host.advance(WINDOW / 2);
        assert_eq!(vote(&host, "c"), waiting(1, 2));
    }

    #[test]
    fn an_abandoned_ballot_expires() {
        let host = host(2);
        vote(&host, "a");
        host.advance(WINDOW);
        assert_eq!(vote(&host, "b"), waiting(1, 2));
    }

    #[test]
    fn verb_id_and_payload_must_all_agree() {
        let host = host(2);
        vote(&host, "a");
        for (verb, id, payload) in
            [("undo", "7", "web"), ("deploy", "8", "web"), ("deploy", "7", "db"), ("deploy", "7w", "eb")]
        {
            let other = Incoming::new(verb).id(id).payload(payload).sender_destination("b").sender_key("b");
            assert_eq!(host.deliver::<Quorum>(other), waiting(1, 2));
        }
    }

    #[test]
    fn without_state_it_fails_closed() {
        assert!(matches!(vote(&Host::new().settings("peers = 1\nwindow = '1m'"), "a"), Answer::Failed(_)));
    }

    #[test]
    fn mistakes_in_the_settings_stop_the_start() {
        for (settings, cause) in [
            ("window = '1m'", "missing field `peers`"),
            ("peers = 0\nwindow = '1m'", "peers must be from 1"),
            ("peers = 2\nwindow = '0s'", "window must be longer"),
            ("peers = 2\nwindow = '60'", "window: invalid value"),
            ("peers = 2\nwindow = '1m'\nvotes = 2", "unknown field `votes`"),
        ] {
            let error = Host::new().settings(settings).check::<Quorum>().unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
