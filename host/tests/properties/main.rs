//! Property tests of the parsers and the rules. The seed is fixed, so every run tries the same inputs.
//! `PROPTEST_RNG_SEED` and `PROPTEST_CASES` choose others, and more.

mod choice;
mod config;
mod envelope;
mod fleet_file;
mod fold;
mod lock;
mod manifest;
mod patterns;
mod revisions;
mod saving;
mod selector;
mod unfold;
mod units;
mod wire;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

/// Changes to a valid input. Bytes that are random throughout would never get past its first field.
#[derive(Clone, Debug)]
struct Damage(Vec<(Index, usize, Vec<u8>)>);

impl Damage {
    /// Each change cuts up to 8 bytes, and puts in random ones or one of `words`.
    fn with(words: &'static [&'static str]) -> impl Strategy<Value = Self> {
        let filling = prop_oneof![vec(any::<u8>(), 0..3), select(words).prop_map(Vec::from)];
        vec((any::<Index>(), prop_oneof![Just(0), 0..=8_usize], filling), 1..4).prop_map(Self)
    }

    fn apply(&self, bytes: &[u8]) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        for (place, cut, filling) in &self.0 {
            let start = place.index(bytes.len() + 1);
            bytes.splice(start..bytes.len().min(start + cut), filling.iter().copied());
        }
        bytes
    }
}
