//! What became of each kept message on one listener.

use std::collections::{BTreeMap, HashSet};

/// What the sender knows about a message.
#[derive(Clone, Copy, PartialEq)]
pub enum Sent {
    Stored,
    /// Stored after the copy was made, and before that was put back.
    RolledBack,
    /// It may or may not be stored.
    Unacknowledged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    Acted,
    ActedBeforeRollback,
    InterruptedAfterActing,
    InterruptedBeforeActing,
    Lost,
    UnacknowledgedActed,
    UnacknowledgedAbsent,
    Twice,
    OutOfOrder,
    Misdelivered,
    Unaccounted,
}

impl Fate {
    pub const ALL: [(Self, &str); 11] = [
        (Self::Acted, "Acted once"),
        (Self::ActedBeforeRollback, "Acted once, though the rollback took it from the store"),
        (Self::InterruptedAfterActing, "Reported as interrupted, and had acted once"),
        (Self::InterruptedBeforeActing, "Reported as interrupted, and had not acted"),
        (Self::Lost, "Lost by the rollback before the listener came to it"),
        (Self::UnacknowledgedActed, "Never acknowledged, and acted once"),
        (Self::UnacknowledgedAbsent, "Never acknowledged, and did not act"),
        (Self::Twice, "Acted twice"),
        (Self::OutOfOrder, "Acted out of order"),
        (Self::Misdelivered, "Acted, though it was for another node"),
        (Self::Unaccounted, "Unaccounted for"),
    ];

    pub fn is_fault(self) -> bool {
        self >= Self::Twice
    }
}

/// What one listener was sent, and what it did.
pub struct Evidence<'a> {
    /// By serial number, which is the order of sending.
    pub sent: BTreeMap<usize, Sent>,
    pub acts: &'a [usize],
    pub interrupted: &'a HashSet<usize>,
    pub keeps_order: bool,
}

impl Evidence<'_> {
    /// The serial numbers with each fate.
    pub fn fates(&self) -> BTreeMap<Fate, Vec<usize>> {
        let (mut acted, mut faults, mut newest) = (HashSet::new(), BTreeMap::new(), 0);
        for &serial in self.acts {
            let fault = match self.sent.get(&serial) {
                _ if !acted.insert(serial) => Some(Fate::Twice),
                None => Some(Fate::Misdelivered),
                // The store may have taken it at any later time.
                Some(Sent::Unacknowledged) => None,
                Some(_) => {
                    newest = serial.max(newest);
                    (self.keeps_order && serial < newest).then_some(Fate::OutOfOrder)
                }
            };
            faults.extend(fault.map(|fault| (serial, fault)));
        }
        // The rollback excuses no message before the last of its own that the listener came to.
        let was_read = |serial| acted.contains(serial) || self.interrupted.contains(serial);
        let last_read = self.sent.iter().rfind(|(serial, sent)| **sent == Sent::RolledBack && was_read(*serial));
        let fate = |serial, sent| match (sent, acted.contains(&serial), self.interrupted.contains(&serial)) {
            (_, true, true) => Fate::InterruptedAfterActing,
            (_, false, true) => Fate::InterruptedBeforeActing,
            (Sent::Stored, true, _) => Fate::Acted,
            (Sent::RolledBack, true, _) => Fate::ActedBeforeRollback,
            (Sent::RolledBack, false, _) if last_read.is_none_or(|(&last, _)| serial > last) => Fate::Lost,
            (Sent::Unacknowledged, true, _) => Fate::UnacknowledgedActed,
            (Sent::Unacknowledged, false, _) => Fate::UnacknowledgedAbsent,
            (Sent::Stored | Sent::RolledBack, false, _) => Fate::Unaccounted,
        };
        let mut each: BTreeMap<_, _> = self.sent.iter().map(|(&serial, &sent)| (serial, fate(serial, sent))).collect();
        each.extend(faults);
        let mut fates: BTreeMap<_, Vec<_>> = BTreeMap::new();
        each.into_iter().for_each(|(serial, fate)| fates.entry(fate).or_default().push(serial));
        fates
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_fault_is_found() {
        let sent = [Sent::Stored, Sent::RolledBack, Sent::RolledBack, Sent::Unacknowledged, Sent::Stored];
        let faults = |acts: &[usize], interrupted: &[usize]| {
            let (sent, interrupted) = ((0..).zip(sent).collect(), &interrupted.iter().copied().collect());
            let fates = Evidence { sent, acts, interrupted, keeps_order: true }.fates();
            Vec::from_iter(fates.into_iter().filter(|(fate, _)| fate.is_fault()))
        };
        assert_eq!(faults(&[0, 1, 4], &[]), []);
        assert_eq!(faults(&[4, 3], &[0, 4]), []);
        assert_eq!(faults(&[0, 3, 3, 4], &[3]), [(Fate::Twice, vec![3])]);
        assert_eq!(faults(&[4, 0], &[]), [(Fate::OutOfOrder, vec![0])]);
        assert_eq!(faults(&[0, 4, 5], &[]), [(Fate::Misdelivered, vec![5])]);
        assert_eq!(faults(&[0, 2], &[]), [(Fate::Unaccounted, vec![1, 4])]);
    }
}
