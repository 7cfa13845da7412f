//! How long a holder may go on, by a clock of its own that never stands still or steps.

/// Counted from before the last write that is known to be stored. The broker stamped that write later, so the lease
/// ends here before anyone else can see it as ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lease {
    length_ns: u64,
    from_ns: u64,
}

impl Lease {
    /// Shorter ones would be lost to an ordinary hiccup.
    pub const SHORTEST_NS: u64 = 1_000_000_000;

    /// For a write that was sent at `sent_ns`. None if its answer came too late to start anything.
    pub fn granted(length_ns: u64, sent_ns: u64, now_ns: u64) -> Option<Self> {
        Some(Self { length_ns, from_ns: sent_ns }).filter(|lease| now_ns < lease.at(16))
    }

    /// None if the answer came too late, since the holder's work may already be ending.
    pub fn renewed(self, sent_ns: u64, now_ns: u64) -> Option<Self> {
        (now_ns < self.give_up_at()).then_some(Self { from_ns: sent_ns, ..self })
    }

    pub fn renew_at(self) -> u64 {
        self.at(4)
    }

    pub fn give_up_at(self) -> u64 {
        self.at(23)
    }

    /// When the work is asked to end.
    pub fn end_at(self) -> u64 {
        self.at(24)
    }

    /// When it is killed. The last eighth is for the kill to take effect, and for the servers' clocks to differ.
    pub fn kill_at(self) -> u64 {
        self.at(28)
    }

    /// After so many of the lease's 32 parts.
    fn at(self, parts: u64) -> u64 {
        self.from_ns.saturating_add(self.length_ns / 32 * parts)
    }
}
