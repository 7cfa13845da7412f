//! The sender's side of the account: which replies are owed, and whether those that came are right.

use std::collections::{BTreeMap, HashMap, HashSet};

use harness::{Heard, Key};

use super::workload::{self, MessageKind, TIME_LIMITS};
use crate::requests;

pub struct ExpectedReplies {
    signer: Key,
    /// Serial numbers, by reply subject.
    pub owed: HashMap<String, usize>,
    /// The same for replies that may have gone down with a broker, or may still come.
    pub excused: HashMap<String, usize>,
    pub answered: BTreeMap<MessageKind, usize>,
    pub counts: HashSet<usize>,
    /// The spellings of the time limit that a reply may have now.
    pub time_limits: Vec<&'static str>,
}

impl ExpectedReplies {
    pub fn new(signer: Key) -> Self {
        let (owed, excused, answered, counts) = Default::default();
        Self { signer, owed, excused, answered, counts, time_limits: vec![TIME_LIMITS[0]] }
    }

    pub fn credit(&mut self, heard: &Heard) {
        let (serial, time_limits) = match self.owed.remove(&heard.subject) {
            Some(serial) => (serial, &self.time_limits[..]),
            None => {
                (self.excused.remove(&heard.subject).expect("a reply came twice, or to no request"), &TIME_LIMITS[..])
            }
        };
        let (kind, reply) = (MessageKind::of(serial), requests::open(heard, &self.signer));
        assert!(workload::is_right(serial, &reply, time_limits), "message {serial} ({kind:?}) got the reply {reply:?}");
        if kind == MessageKind::Count {
            assert!(self.counts.insert(workload::counted(&reply).unwrap()), "two messages got the count {reply:?}");
        }
        *self.answered.entry(kind).or_default() += 1;
    }

    pub fn excuse(&mut self, has_run: impl Fn(usize) -> bool) {
        self.excused.extend(self.owed.extract_if(|_, serial| has_run(*serial)));
    }
}
