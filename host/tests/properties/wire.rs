use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use remaphore::protocol::keys::{self, PrivateKey};
use remaphore::protocol::peers::{Peer, Peers, Verbs};
use remaphore::protocol::replay::ReplayWindow;
use remaphore::protocol::reply::{Answer, ReplyStatus, Request, VerifiedReply};
use remaphore::protocol::trust::{Refusal, Trust};
use remaphore::protocol::wire::{self, Body, Id};

use crate::Damage;

/// What makes another spelling of the same value.
pub const RESPELLINGS: &[&str] = &[",", "0", "00", "1", "+", "-", "A", "F", "Q", "_", " ", "\n", "\0"];

#[derive(Debug)]
pub struct Draft {
    pub seed: [u8; 32],
    pattern: String,
    time_ns: u64,
    id: Vec<u8>,
    verb: String,
    wants_reply: bool,
    payload: Vec<u8>,
}

prop_compose! {
    pub fn draft()(
        seed in any::<[u8; 32]>(),
        pattern in "[^,]{0,8}",
        time_ns in prop_oneof![1..256_u64, 1..=i64::MAX as u64, Just(i64::MAX as u64)],
        id in vec(any::<u8>(), 0..20),
        verb in "[^,]{0,6}",
        wants_reply in any::<bool>(),
        payload in vec(prop_oneof![any::<u8>(), Just(b',')], 0..24),
    ) -> Draft {
        Draft { seed, pattern, time_ns, id, verb, wants_reply, payload }
    }
}

impl Draft {
    pub fn body(&self) -> Body<'_> {
        let Self { pattern, time_ns, id, verb, wants_reply, payload, .. } = self;
        Body { pattern, time_ns: *time_ns, id: Id::named(id), verb, wants_reply: *wants_reply, payload }
    }

    /// The signed message, and the peers of a node that lets its signer say anything.
    fn sign(&self) -> (Vec<u8>, Peers) {
        let key = PrivateKey::from_seed(&self.seed);
        (self.body().sign(&key), trusting(&key))
    }
}

pub fn trusting(key: &PrivateKey) -> Peers {
    let mut peers = Peers::default();
    peers.push(Peer::new("peer".into(), key.public().clone(), Verbs(vec!["*".into()])));
    peers
}

/// With no limit on skew, so that only the signature stands between a change and its acceptance.
pub fn trust(peers: &Peers) -> Trust<'_> {
    Trust { peers, allow_skew: Duration::MAX, arrival_ns: 1 << 60 }
}

fn counts(peers: &Peers, bytes: Vec<u8>) -> bool {
    trust(peers).verify(bytes, &mut ReplayWindow::default()).is_ok()
}

/// Each byte in turn: with one bit or its case changed, left out, doubled, and made the end.
pub fn changes(bytes: &[u8], bit: u8) -> impl Iterator<Item = Vec<u8>> {
    (0..bytes.len()).flat_map(move |at| {
        let with = |middle: &[u8]| [&bytes[..at], middle, &bytes[at + 1..]].concat();
        let byte = bytes[at];
        [with(&[byte ^ (1 << bit)]), with(&[byte ^ 0x20]), with(&[]), with(&[byte, byte]), bytes[..at].to_vec()]
    })
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn a_signature_is_spelled_as_bs58_spells_it(mut signature in any::<[u8; 64]>(), zeros in 0..=64_usize) {
        signature[..zeros].fill(0);
        prop_assert_eq!(keys::encode_signature(&signature), bs58::encode(signature).into_vec());
    }

    #[test]
    fn a_signed_message_comes_back_whole_and_counts_once(draft in draft()) {
        let ((bytes, peers), mut window) = (draft.sign(), ReplayWindow::default());
        prop_assert!(bytes.len() <= Body::overhead(draft.pattern.len(), draft.verb.len()) + draft.payload.len());
        let verified = trust(&peers).verify(bytes.clone(), &mut window).map_err(|refusal| TestCaseError::fail(refusal.to_string()))?;
        prop_assert_eq!(verified.body(), draft.body());
        let is_replay = matches!(trust(&peers).verify(bytes, &mut window), Err(Refusal::Replay { .. }));
        prop_assert!(is_replay);
    }

    #[test]
    fn a_damaged_message_never_counts_and_has_one_spelling(draft in draft(), damage in Damage::with(RESPELLINGS)) {
        let (bytes, peers) = draft.sign();
        let damaged = damage.apply(&bytes);
        prop_assert_eq!(counts(&peers, damaged.clone()), damaged == bytes);
        let signed = wire::parse(&bytes).unwrap().signed;
        if let Ok(message) = wire::parse(&[b"key,signature,", &damage.apply(signed)[..]].concat()) {
            let again = message.body.sign(&PrivateKey::from_seed(&draft.seed));
            prop_assert_eq!(wire::parse(&again).unwrap().signed, message.signed);
        }
    }

    #[test]
    fn skew_is_judged_exactly_at_any_time(draft in draft(), arrival_ns in 0..=i64::MAX as u64, slack in -1..=1_i64) {
        let (bytes, peers) = draft.sign();
        let apart = draft.time_ns.abs_diff(arrival_ns);
        let allowed = apart.saturating_add_signed(slack);
        let trust = Trust { peers: &peers, allow_skew: Duration::from_nanos(allowed), arrival_ns };
        match trust.verify(bytes, &mut ReplayWindow::default()) {
            Ok(_) => prop_assert!(apart <= allowed),
            Err(refusal) => {
                let side = if draft.time_ns > arrival_ns { "ahead" } else { "behind" };
                prop_assert!(apart > allowed && refusal.to_string().contains(side), "{}", refusal);
            }
        }
    }

    #[test]
    fn a_reply_fits_its_limit_and_answers_only_its_request(
        seed in any::<[u8; 32]>(),
        digest in any::<[u8; 32]>(),
        status in -3..=255,
        output in vec(any::<u8>(), 0..400),
        limit in 400..700_usize,
    ) {
        let key = PrivateKey::from_seed(&seed);
        let (bytes, peers) = (Answer::Status(status, output.clone().into()).sign(&digest, &key, 5, limit), trusting(&key));
        let check = |digest| VerifiedReply::check_all(&[(&bytes, &Request { digest, time_ns: 1 })], true, trust(&peers)).remove(0).ok();
        prop_assert!(bytes.len() <= limit && check(wire::digest(&digest)).is_none());
        let reply = check(digest).unwrap();
        let (read_status, read) = reply.read();
        prop_assert_eq!(read_status, ReplyStatus::Code(status));
        let note = format!("\n[truncated: the whole output had {} bytes]", output.len());
        match read.strip_suffix(note.as_bytes()) {
            Some(start) => prop_assert!(output.starts_with(start) && output.len() + 300 > limit),
            None => prop_assert_eq!(read, output),
        }
    }
}

proptest! {
    // Each case checks some thousand signatures.
    #![proptest_config(crate::seeded(16))]

    #[test]
    fn no_changed_byte_of_a_message_is_accepted(draft in draft(), bit in 0..8_u8) {
        let (bytes, peers) = draft.sign();
        prop_assert!(counts(&peers, bytes.clone()));
        for changed in changes(&bytes, bit) {
            prop_assert!(!counts(&peers, changed.clone()), "{}", changed.escape_ascii());
        }
    }

    #[test]
    fn no_changed_byte_of_a_reply_is_accepted(seed in any::<[u8; 32]>(), output in ".{0,8}", bit in 0..8_u8) {
        let (key, request) = (PrivateKey::from_seed(&seed), Request { digest: wire::digest(&seed), time_ns: 1 });
        let (bytes, peers) = (Answer::Status(0, output.into()).sign(&request.digest, &key, 5, 1000), trusting(&key));
        let counts = |bytes: &[u8]| VerifiedReply::check_all(&[(bytes, &request)], false, trust(&peers))[0].is_ok();
        prop_assert!(counts(&bytes));
        for changed in changes(&bytes, bit) {
            prop_assert!(!counts(&changed), "{}", changed.escape_ascii());
        }
    }
}
