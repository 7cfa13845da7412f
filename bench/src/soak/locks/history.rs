//! From the lines that one lock's commands have written, to what went wrong.

use std::collections::{HashMap, HashSet};

/// One command's life. Times are on the monotonic clock.
struct Stay {
    asked: u64,
    fence: u64,
    entered: u64,
    last_alive: u64,
    is_crowded: bool,
    has_exited: bool,
}

/// Each fault is a list of fences.
#[derive(Default)]
pub struct Verdict {
    pub entries: usize,
    pub exits: usize,
    pub most_at_once: usize,
    /// The longest time from one entry to the next.
    pub longest_gap_ns: u64,
    crowded: Vec<u64>,
    overlapping: Vec<u64>,
    repeated: Vec<u64>,
    not_passed: Vec<u64>,
}

impl Verdict {
    /// A line is `ASKED FENCE TIME EVENT`.
    pub fn of(history: &str, slots: usize) -> Self {
        let stays = stays(history);
        let mut verdict = Self { entries: stays.len(), ..Self::default() };
        verdict.exits = stays.iter().filter(|stay| stay.has_exited).count();
        verdict.longest_gap_ns = stays.windows(2).map(|pair| pair[1].entered - pair[0].entered).max().unwrap_or(0);
        let (mut inside, mut fences) = (Vec::new(), HashSet::new());
        for stay in &stays {
            inside.retain(|&last_alive| last_alive >= stay.entered);
            inside.push(stay.last_alive);
            verdict.most_at_once = verdict.most_at_once.max(inside.len());
            verdict.crowded.extend(stay.is_crowded.then_some(stay.fence));
            verdict.overlapping.extend((inside.len() > slots).then_some(stay.fence));
            verdict.repeated.extend((!fences.insert(stay.fence)).then_some(stay.fence));
        }
        // A command may enter after one with a higher fence only if it already had one of the other slots.
        let mut lowest_later: Vec<&Stay> = Vec::new();
        for stay in stays.iter().rev() {
            let lower = lowest_later.partition_point(|later| later.fence < stay.fence);
            if lower == slots || lowest_later[..lower].iter().any(|later| later.asked > stay.entered) {
                verdict.not_passed.push(stay.fence);
            }
            lowest_later.insert(lower, stay);
            lowest_later.truncate(slots);
        }
        verdict
    }

    pub fn faults(&self) -> [(&'static str, &[u64]); 4] {
        [
            ("Entries beyond the slots, by the kernel's file locks", &self.crowded),
            ("Entries beyond the slots, by the heartbeats", &self.overlapping),
            ("Fences that were given twice", &self.repeated),
            ("Fences that a later grant fell below", &self.not_passed),
        ]
    }
}

/// In the order of their entries.
fn stays(history: &str) -> Vec<Stay> {
    let mut stays = HashMap::new();
    for line in history.lines() {
        let words: Vec<_> = line.split(' ').collect();
        let [asked, fence, time] = [0, 1, 2].map(|at| words[at].parse().unwrap());
        let is_crowded = words[3] == "crowded";
        let first = Stay { asked, fence, entered: time, last_alive: time, is_crowded, has_exited: false };
        let stay = stays.entry(asked).or_insert(first);
        (stay.last_alive, stay.has_exited) = (time, words[3] == "exit");
    }
    let mut stays = Vec::from_iter(stays.into_values());
    stays.sort_by_key(|stay| stay.entered);
    stays
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lines have commas between them. Gives the crowded, the overlapping, the repeated and the not passed.
    fn faults(history: &str, slots: usize) -> [Vec<u64>; 4] {
        Verdict::of(&history.replace(", ", "\n"), slots).faults().map(|(_, fences)| fences.to_vec())
    }

    #[test]
    fn a_good_history_is_counted() {
        let verdict = Verdict::of("1 7 10 entry\n1 7 11 alive\n2 8 15 entry\n2 8 16 exit\n", 1);
        assert_eq!((verdict.entries, verdict.exits, verdict.most_at_once, verdict.longest_gap_ns), (2, 1, 1, 5));
        assert!(verdict.faults().iter().all(|(_, fences)| fences.is_empty()));
    }

    #[test]
    fn a_heartbeat_after_the_next_entry_is_an_overlap() {
        let history = "1 7 10 entry, 2 8 12 entry, 1 7 13 alive, 2 8 14 exit";
        assert_eq!(faults(history, 1), [vec![], vec![8], vec![], vec![]]);
        assert_eq!(faults(history, 2), [[0_u64; 0]; 4]);
    }

    #[test]
    fn a_command_that_finds_no_seat_is_a_fault() {
        assert_eq!(faults("1 7 10 entry, 2 8 12 crowded, 2 8 13 exit", 1), [vec![8], vec![], vec![], vec![]]);
    }

    #[test]
    fn a_fence_must_not_repeat() {
        assert_eq!(faults("1 7 10 entry, 2 7 12 entry", 3), [vec![], vec![], vec![7], vec![]]);
    }

    #[test]
    fn a_lower_fence_may_follow_only_from_another_slot() {
        let not_passed = [vec![], vec![], vec![], vec![9]];
        assert_eq!(faults("1 9 10 entry, 2 7 12 entry", 1), not_passed);
        assert_eq!(faults("1 9 10 entry, 2 7 12 entry", 2), [[0_u64; 0]; 4]);
        assert_eq!(faults("1 9 10 entry, 2 7 12 entry, 3 8 14 entry", 2), not_passed);
        assert_eq!(faults("1 9 10 entry, 11 7 12 entry", 2), not_passed);
    }
}
