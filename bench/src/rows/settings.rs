//! How the two sides take turns in a row.

use crate::figures::Samples;
use crate::measured::Side;

const QUICK_DIVISOR: usize = 25;

pub struct RunSettings {
    pub sides: Vec<Side>,
    pub rounds: usize,
    pub quick: bool,
}

impl RunSettings {
    pub fn size(&self, full: usize) -> usize {
        if self.quick { (full / QUICK_DIVISOR).max(2) } else { full }
    }

    /// Runs `round` for each case in turn, and changes who goes first, so that a drift of the machine hits all alike.
    /// A round gives one sample of each of its `N` measures. For each measure, this gives a case's samples.
    pub fn take_turns<T: Copy + PartialEq, const N: usize>(
        &self,
        mut cases: Vec<T>,
        mut round: impl FnMut(T) -> [f64; N],
    ) -> [impl Fn(T) -> Vec<f64>; N] {
        let mut results = Vec::new();
        for _ in 0..self.rounds {
            results.extend(cases.iter().map(|&case| (case, round(case))));
            cases.reverse();
        }
        std::array::from_fn(|measure| {
            let results = results.clone();
            move |case| results.iter().filter(|(of, _)| *of == case).map(|(_, samples)| samples[measure]).collect()
        })
    }

    /// Ours and the original in turn.
    pub fn alternate<const N: usize>(&self, round: impl FnMut(Side) -> [f64; N]) -> [Samples; N] {
        self.take_turns(self.sides.clone(), round)
            .map(|of| Samples { ours: of(Side::Ours), baseline: of(Side::Original) })
    }

    /// Two cases of our own in turn. The second is the baseline.
    pub fn against<T, const N: usize>(&self, cases: [T; 2], mut round: impl FnMut(&T) -> [f64; N]) -> [Samples; N] {
        self.take_turns(vec![0, 1], |case| round(&cases[case])).map(|of| Samples { ours: of(0), baseline: of(1) })
    }

    /// The same number of rounds, for what the original has no counterpart of.
    pub fn repeat<const N: usize>(&self, mut round: impl FnMut() -> [f64; N]) -> [Samples; N] {
        Self { sides: vec![Side::Ours], ..*self }.alternate(|_| round())
    }
}
