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

    /// Runs `round` for each side in turn, and changes who goes first, so that a drift of the machine
    /// hits both alike. A round gives one sample of each of its `N` measures.
    pub fn alternate<const N: usize>(&self, mut round: impl FnMut(Side) -> [f64; N]) -> [Samples; N] {
        let mut measures = std::array::from_fn(|_| Samples::default());
        let mut sides = self.sides.clone();
        for _ in 0..self.rounds {
            for &side in &sides {
                for (samples, sample) in measures.iter_mut().zip(round(side)) {
                    side.pick(&mut samples.ours, &mut samples.baseline).push(sample);
                }
            }
            sides.reverse();
        }
        measures
    }

    /// Two cases of our own in turn. The second is the baseline.
    pub fn against<T, const N: usize>(&self, cases: [T; 2], mut round: impl FnMut(&T) -> [f64; N]) -> [Samples; N] {
        Self { sides: vec![Side::Ours, Side::Original], ..*self }.alternate(|side| round(&cases[side.pick(0, 1)]))
    }

    /// The same number of rounds, for what the original has no counterpart of.
    pub fn repeat<const N: usize>(&self, mut round: impl FnMut() -> [f64; N]) -> [Samples; N] {
        Self { sides: vec![Side::Ours], ..*self }.alternate(|_| round())
    }
}
