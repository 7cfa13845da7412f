use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use remaphore::protocol::{
    Cancel, Envelope, Job, JobId, KeptKind, PrivateKey, Refusal, ReplayWindow, Taker, Trust, Verified, wire,
};

use crate::Damage;
use crate::wire::{Draft, RESPELLINGS, changes, draft, trust, trusting};

const TAKER: Taker = Taker { name: "web1", since: Duration::MAX };
const ARRIVAL_NS: u64 = 1 << 60;

#[derive(Debug)]
struct Kept {
    draft: Draft,
    subject: String,
    expires_ns: u64,
    kind: KeptKind,
    nodes: String,
}

prop_compose! {
    fn kept()(
        draft in draft(),
        subject in "[a-z.,]{1,12}",
        expires_ns in ARRIVAL_NS + 1..=i64::MAX as u64,
        kind in prop_oneof![
            any::<Option<[u8; 16]>>().prop_map(KeptKind::Message),
            Just(KeptKind::Job),
            any::<[u8; 12]>().prop_map(|id| KeptKind::Retry(JobId(id))),
        ],
        others in vec("[a-v.]{1,6}", 0..3),
        twin in any::<[u8; 16]>(),
        round in any::<u32>(),
    ) -> Kept {
        let mark = match kind {
            KeptKind::Message(Some(_)) => None,
            KeptKind::Message(None) => Some(hex::encode(twin)),
            KeptKind::Job => Some(String::new()),
            KeptKind::Retry(_) => Some(round.to_string()),
        };
        let names = others.iter().map(String::as_str).chain([TAKER.name]);
        let nodes = Envelope::list(names.filter_map(|name| Some((name, mark.clone()?))));
        Kept { draft, subject, expires_ns, kind, nodes }
    }
}

impl Kept {
    fn key(&self) -> PrivateKey {
        PrivateKey::from_seed(&self.draft.seed)
    }

    fn envelope(&self) -> Envelope<'_> {
        Envelope { subject: &self.subject, expires_ns: self.expires_ns, kind: self.kind, nodes: &self.nodes }
    }

    fn sign(&self) -> Vec<u8> {
        self.draft.body().sign_in(self.envelope(), &self.key())
    }

    fn verify_at(&self, arrival_ns: u64, bytes: Vec<u8>, window: &mut ReplayWindow) -> Result<Verified, Refusal> {
        Trust { arrival_ns, ..trust(&trusting(&self.key())) }.verify_as(TAKER, bytes, window)
    }

    fn counts(&self, bytes: Vec<u8>) -> bool {
        self.verify_at(ARRIVAL_NS, bytes, &mut ReplayWindow::default()).is_ok()
    }
}

/// The key and the signature with their commas, and the signed bytes.
fn split(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes.split_at(bytes.len() - wire::parse(bytes).unwrap().signed.len())
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn an_envelope_comes_back_whole_and_counts_once(kept in kept()) {
        let (bytes, mut window) = (kept.sign(), ReplayWindow::default());
        let message = wire::parse(&bytes).unwrap();
        prop_assert_eq!((message.envelope, message.body), (Some(kept.envelope()), kept.draft.body()));
        prop_assert_eq!(Job::open(&bytes).is_some(), kept.kind == KeptKind::Job);
        let proven = kept.verify_at(ARRIVAL_NS, bytes.clone(), &mut window).ok().and_then(|it| it.kept()).unwrap();
        prop_assert_eq!((proven.expires_ns, proven.round.is_some()), (kept.expires_ns, kept.envelope().is_job()));
        let is_replay = matches!(kept.verify_at(ARRIVAL_NS, bytes, &mut window), Err(Refusal::Replay { .. }));
        prop_assert!(is_replay);
    }

    #[test]
    fn it_counts_until_its_expiry_and_no_longer(kept in kept()) {
        let at = |time_ns| kept.verify_at(time_ns, kept.sign(), &mut ReplayWindow::default()).err().map(|it| it.kind());
        prop_assert_eq!((at(kept.expires_ns - 1), at(kept.expires_ns)), (None, Some("expired")));
    }

    #[test]
    fn a_parser_that_knows_no_envelope_finds_no_time(kept in kept()) {
        let bytes = kept.sign();
        prop_assert_eq!(bytes.split(|byte| *byte == b',').nth(3), Some(&b"kept"[..]));
    }

    #[test]
    fn no_signature_serves_as_another_kind(kept in kept(), job in any::<[u8; 12]>()) {
        let (sealed, plain) = (kept.sign(), kept.draft.body().sign(&kept.key()));
        prop_assert!(kept.counts(plain.clone()) && wire::parse(&plain).unwrap().envelope.is_none());
        prop_assert!(!kept.counts([split(&sealed).0, split(&plain).1].concat()));
        prop_assert!(!kept.counts([split(&plain).0, split(&sealed).1].concat()));
        prop_assert!(Job::open(&plain).is_none() && Cancel::claim(&sealed).is_none());

        let cancel = String::from_utf8(Cancel::sign(JobId(job), &kept.key())).unwrap();
        let (text, signature) = cancel.trim_end().rsplit_once('\n').unwrap();
        prop_assert!(Cancel::holds(cancel.as_bytes(), JobId(job), kept.key().public()));
        let as_message = format!("{},{text}\n", signature.replace(' ', ","));
        prop_assert!(wire::parse(cancel.as_bytes()).is_err() && wire::parse(as_message.as_bytes()).is_err());
    }

    #[test]
    fn a_damaged_envelope_never_counts(kept in kept(), damage in Damage::with(RESPELLINGS)) {
        let bytes = kept.sign();
        let damaged = damage.apply(&bytes);
        prop_assert_eq!(kept.counts(damaged.clone()), damaged == bytes);
        prop_assert!(damaged == bytes || Job::open(&damaged).is_none());
    }

    #[test]
    fn an_expiry_has_one_spelling(kept in kept(), start in "[0+]") {
        let (text, expiry) = (String::from_utf8_lossy(&kept.sign()).into_owned(), kept.expires_ns);
        let respelled = text.replacen(&format!(" {expiry:x} "), &format!(" {start}{expiry:x} "), 1);
        prop_assert_eq!(wire::parse(respelled.as_bytes()).err(), Some("envelope"));
    }

    #[test]
    fn an_envelope_has_one_spelling(kept in kept(), damage in Damage::with(RESPELLINGS)) {
        let damaged = [b"key,signature,", &damage.apply(split(&kept.sign()).1)[..]].concat();
        if let Ok(message) = wire::parse(&damaged) && let Some(envelope) = message.envelope {
            let again = message.body.sign_in(envelope, &kept.key());
            prop_assert_eq!(split(&again).1.escape_ascii().to_string(), message.signed.escape_ascii().to_string());
        }
    }
}

proptest! {
    // Each case checks some thousand signatures.
    #![proptest_config(crate::seeded(8))]

    #[test]
    fn no_changed_byte_of_an_envelope_is_accepted(kept in kept(), bit in 0..8_u8) {
        let bytes = kept.sign();
        prop_assert!(kept.counts(bytes.clone()));
        for changed in changes(&bytes, bit) {
            prop_assert!(!kept.counts(changed.clone()), "{}", changed.escape_ascii());
        }
    }
}
