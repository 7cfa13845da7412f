//! Messages that have passed the cheap filters, and wait for their signatures to be checked.
//!
//! Past a bound the oldest go, so that the message after a flood is always kept.

use std::collections::VecDeque;

const MAX_BYTES: usize = 64 << 20;
/// Counted for each message besides its bytes, so that small ones are bounded in number.
const OVERHEAD: usize = 96;
/// The bound once a forgery has been found: a few seconds of checking.
const MAX_AMONG_FORGERIES: usize = 65_536;
/// The room that an empty backlog keeps.
const IDLE_CAPACITY: usize = 1024;

#[derive(Default)]
pub struct Backlog<T> {
    /// Each with what was noted when it came.
    messages: VecDeque<(T, Vec<u8>)>,
    bytes: usize,
    /// Messages given up, and not yet reported.
    pub lost: u64,
}

impl<T> Backlog<T> {
    pub fn len(&self) -> usize {
        self.messages.len()
    }

    pub fn push(&mut self, noted: T, message: &[u8]) {
        self.bytes += message.len() + OVERHEAD;
        while self.bytes > MAX_BYTES && self.pop().is_some() {
            self.lost += 1;
        }
        self.messages.push_back((noted, message.to_vec()));
    }

    /// What was noted about the next one.
    pub fn front(&self) -> Option<&T> {
        self.messages.front().map(|(noted, _)| noted)
    }

    pub fn pop(&mut self) -> Option<(T, Vec<u8>)> {
        let oldest = self.messages.pop_front()?;
        self.bytes -= oldest.1.len() + OVERHEAD;
        if self.messages.is_empty() {
            self.messages.shrink_to(IDLE_CAPACITY);
        }
        Some(oldest)
    }

    /// Puts the newest `count` messages in the order of their `key`.
    pub fn sort_newest(&mut self, count: usize, key: impl Fn(&[u8]) -> u64) {
        let mut newest = Vec::from(self.messages.split_off(self.len().saturating_sub(count)));
        newest.sort_by_cached_key(|(_, bytes)| key(bytes));
        self.messages.extend(newest);
    }

    /// A long backlog of genuine messages is worth its wait, and one of forgeries is not.
    pub fn found_forgery(&mut self) {
        while self.len() > MAX_AMONG_FORGERIES {
            self.pop();
            self.lost += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn arrivals(backlog: &mut Backlog<u64>) -> Vec<u64> {
        std::iter::from_fn(|| backlog.pop()).map(|(arrival, _)| arrival).collect()
    }

    #[test]
    fn past_64_mib_the_oldest_go_and_are_counted() {
        let (mut backlog, message) = (Backlog::default(), vec![7; (1 << 20) - 96]);
        for lost in [0, 3] {
            (0..64 + lost).for_each(|arrival| backlog.push(arrival, &message));
            assert_eq!((backlog.len(), backlog.lost), (64, lost));
            assert_eq!(backlog.pop(), Some((lost, message.clone())));
            assert_eq!(arrivals(&mut backlog), Vec::from_iter(lost + 1..lost + 64));
        }
    }

    #[test]
    fn a_forgery_cuts_a_long_backlog_to_its_newest() {
        let mut backlog = Backlog::default();
        (0..70_000).for_each(|arrival| backlog.push(arrival, b"x"));
        assert_eq!(backlog.lost, 0);
        backlog.found_forgery();
        assert_eq!(backlog.lost, 70_000 - 65_536);
        assert_eq!(arrivals(&mut backlog), Vec::from_iter(70_000 - 65_536..70_000));
        assert!(backlog.messages.capacity() <= IDLE_CAPACITY);
    }
}
