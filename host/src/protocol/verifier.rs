//! Checking one peer's signatures. A peer that is heard often gets a table, which halves the time of a check.
//!
//! With or without it, the equation and its tests are those of ed25519-dalek's `verify`. No input here is secret.

use std::iter::successors;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{LazyLock, OnceLock};

use curve25519_dalek::constants::ED25519_BASEPOINT_POINT;
use curve25519_dalek::{EdwardsPoint, Scalar};
use ed25519_dalek::{Signature, Verifier as _, VerifyingKey};
use sha2::{Digest, Sha512};

/// Good signatures before a key gets a table, so that neither a forger nor a short wait makes us build one.
pub const TABLE_AFTER: usize = 128;
/// Each takes 220 kB. Further keys do without.
const MAX_TABLES: usize = 16;
/// A scalar is cut into this many digits of so many bits, from -32 to 31.
const DIGITS: usize = 43;
const BITS: usize = 6;
const HALF: usize = 1 << (BITS - 1);

static TABLES: AtomicUsize = AtomicUsize::new(0);
static BASE: LazyLock<Table> = LazyLock::new(|| Table::of(ED25519_BASEPOINT_POINT));

pub struct Verifier {
    pub(super) key: VerifyingKey,
    good: AtomicUsize,
    /// Of the key's negative.
    table: OnceLock<Table>,
}

impl Verifier {
    pub fn new(key: VerifyingKey) -> Self {
        Self { key, good: AtomicUsize::new(0), table: OnceLock::new() }
    }

    pub fn has_signed(&self, bytes: &[u8], signature: &[u8; 64]) -> bool {
        let signature = Signature::from_bytes(signature);
        let Some(table) = self.table.get() else {
            return self.key.verify(bytes, &signature).inspect(|()| self.count_good()).is_ok();
        };
        let (r, s) = (signature.r_bytes(), Scalar::from_canonical_bytes(*signature.s_bytes()).into_option());
        let hash = Sha512::new().chain_update(r).chain_update(self.key.as_bytes()).chain_update(bytes).finalize();
        let k = Scalar::from_bytes_mod_order_wide(&hash.into());
        s.is_some_and(|s| (BASE.times(&s) + table.times(&k)).compress().as_bytes() == r)
    }

    fn count_good(&self) {
        if self.good.fetch_add(1, Relaxed) + 1 >= TABLE_AFTER && TABLES.load(Relaxed) < MAX_TABLES {
            self.table.get_or_init(|| {
                TABLES.fetch_add(1, Relaxed);
                Table::of(-self.key.to_edwards())
            });
        }
    }
}

impl Drop for Verifier {
    fn drop(&mut self) {
        TABLES.fetch_sub(self.table.get().is_some().into(), Relaxed);
    }
}

/// For each place of a digit, the point times that place's weight, times 1 to 32.
struct Table(Box<[EdwardsPoint]>);

impl Table {
    fn of(mut point: EdwardsPoint) -> Self {
        let mut multiples = Vec::with_capacity(DIGITS * HALF);
        for _ in 0..DIGITS {
            multiples.extend(successors(Some(point), |multiple| Some(multiple + point)).take(HALF));
            point = multiples[multiples.len() - 1] + multiples[multiples.len() - 1];
        }
        Self(multiples.into())
    }

    /// A scalar is below 2²⁵³, so the last digit carries nothing.
    fn times(&self, scalar: &Scalar) -> EdwardsPoint {
        let byte = |place| usize::from(scalar.as_bytes().get(place).copied().unwrap_or(0));
        let (mut sum, mut carry) = (EdwardsPoint::default(), 0);
        for (place, multiples) in self.0.chunks(HALF).enumerate() {
            let (first, shift) = (place * BITS / 8, place * BITS % 8);
            let digit = ((byte(first) | byte(first + 1) << 8) >> shift) % (2 * HALF) + carry;
            carry = usize::from(digit >= HALF);
            match digit % (2 * HALF) {
                0 => {}
                digit @ ..HALF => sum += &multiples[digit - 1],
                digit => sum -= &multiples[2 * HALF - digit - 1],
            }
        }
        sum
    }
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::EIGHT_TORSION;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn scalar() -> impl Strategy<Value = Scalar> {
        let edge = prop::sample::select(vec![0, 0x08, 0x20, 0x1f, 0x7d, 0x82, 0xdf, 0xf7, 0xff]);
        let bytes = prop_oneof![any::<[u8; 32]>(), prop::array::uniform32(edge)];
        prop_oneof![1 => Just(-Scalar::ONE), 1 => Just(Scalar::ZERO), 20 => bytes.prop_map(Scalar::from_bytes_mod_order)]
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_table_multiplies(scalar in scalar()) {
            prop_assert_eq!(BASE.times(&scalar), EdwardsPoint::mul_base(&scalar));
        }

        /// Also for keys and signatures with a part of small order, over which implementations differ.
        #[test]
        fn a_table_changes_no_verdict(secret in scalar(), nonce in scalar(), small in [0..8_usize, 0..8], bit in 0..512_usize) {
            let point = EdwardsPoint::mul_base(&secret) + EIGHT_TORSION[small[0]];
            let verifier = Verifier::new(VerifyingKey::from(point));
            TABLES.fetch_add(1, Relaxed);
            verifier.table.get_or_init(|| Table::of(-point));
            for (bytes, small) in [(b"one", 0), (b"two", small[1])] {
                let r = (EdwardsPoint::mul_base(&nonce) + EIGHT_TORSION[small]).compress().to_bytes();
                let hash = Sha512::digest([&r[..], verifier.key.as_bytes(), bytes].concat());
                let s = nonce + Scalar::from_bytes_mod_order_wide(&hash.into()) * secret;
                let made = Signature::from_components(r, s.to_bytes()).to_bytes();
                let (mut flipped, mut unreduced, mut carry) = (made, made, 1);
                flipped[bit / 8] ^= 1 << (bit % 8);
                for (byte, order) in unreduced[32..].iter_mut().zip((-Scalar::ONE).to_bytes()) {
                    let sum = u16::from(*byte) + u16::from(order) + carry;
                    (*byte, carry) = (sum as u8, sum >> 8);
                }
                for signature in [made, flipped, unreduced] {
                    let expected = verifier.key.verify(bytes, &Signature::from_bytes(&signature)).is_ok();
                    prop_assert_eq!(verifier.has_signed(bytes, &signature), expected);
                }
                prop_assert!(!point.is_torsion_free() || small != 0 || verifier.has_signed(bytes, &made));
            }
        }
    }

    #[test]
    fn only_good_signatures_earn_a_table() {
        let key = ed25519_dalek::SigningKey::from_bytes(&[1; 32]);
        let (verifier, signature) = (Verifier::new(key.verifying_key()), ed25519_dalek::Signer::sign(&key, b"good"));
        for (bytes, is_good) in [(b"evil", false), (b"good", true), (b"good", true)] {
            (0..TABLE_AFTER).for_each(|_| assert_eq!(verifier.has_signed(bytes, &signature.to_bytes()), is_good));
            assert_eq!(verifier.table.get().is_some(), is_good);
        }
    }
}
