//! Any bytes off the broker: no panic, one spelling per message, and nothing counts unless signed.

#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use remaphore_fuzz::protocol::filter::{Filter, Fit};
use remaphore_fuzz::protocol::keys::PrivateKey;
use remaphore_fuzz::protocol::notice::{self, VerifiedNotice};
use remaphore_fuzz::protocol::peers::{Peer, Peers, Verbs};
use remaphore_fuzz::protocol::replay::ReplayWindow;
use remaphore_fuzz::protocol::reply::{Request, VerifiedReply};
use remaphore_fuzz::protocol::trust::{Refusal, Taker, Trust};
use remaphore_fuzz::protocol::{Cancel, Job, JobId, KeptKind, Unverified, destination, wire};
use remaphore_fuzz::text::escape;

static KEY: LazyLock<PrivateKey> = LazyLock::new(|| PrivateKey::from_seed(&[7; 32]));
static PEERS: LazyLock<Peers> = LazyLock::new(|| {
    let mut peers = Peers::default();
    peers.push(Peer::new("a.web1".into(), KEY.public().clone(), Verbs(vec!["ping".into(), "reply".into()])));
    peers
});

const TAKER: Taker = Taker { name: "a.web1", since: Duration::from_secs(1 << 32) };

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let trust = Trust { peers: &PEERS, allow_skew: Duration::from_secs(1 << 32), arrival_ns: 1 << 60 };
    let request = Request { digest: [0; 32], time_ns: 1 << 60 };
    let mut window = ReplayWindow::default();

    // The fuzzer cannot sign, so its bytes never count, under its own key or under the peer's.
    let after_key = bytes.splitn(2, |byte| *byte == b',').last().unwrap_or_default();
    for forged in [bytes.to_vec(), [KEY.public().as_str().as_bytes(), after_key].join(&b',')] {
        assert!(VerifiedReply::check_all(&[(&forged, &request)], false, trust)[0].is_err());
        assert!(Job::open(&forged).is_none(), "a forged job counts");
        let refusal = trust.verify_as(TAKER, forged, &mut window).err().expect("a forged message counts");
        assert!(!escape::line(refusal.to_string()).contains(char::is_control));
    }

    check_as_notice(bytes, &request);
    check_as_cancel(bytes);
    let hints = wire::Hints::parse(&String::from_utf8_lossy(bytes));
    assert_eq!(wire::Hints::parse(&hints.text().unwrap_or_default()), hints);

    let Ok(message) = wire::parse(bytes) else { return };
    let body = message.body;
    if Filter::default().fit("a.web1", &message, false) == Fit::Wanted {
        assert_eq!(destination::flaw(message.pattern_for("a.web1")), None);
    }
    if message.envelope.is_some() {
        return check_as_kept(&message, trust, &request);
    }
    let signed = body.sign(&KEY);
    assert_eq!(wire::parse(&signed).unwrap().signed, message.signed, "a second spelling was accepted");
    if let Ok(reply) = VerifiedReply::check_all(&[(&signed, &request)], false, trust).remove(0) {
        assert!(body.payload.ends_with(reply.read().1));
    }
    match trust.verify(signed.clone(), &mut window) {
        Ok(verified) => assert_eq!(verified.body(), body),
        Err(refusal) => assert!(matches!(refusal, Refusal::Skew { .. } | Refusal::Verb { .. }), "{refusal}"),
    }
    assert!(trust.verify(signed, &mut window).is_err(), "a replay counts");
});

/// `$K` stands for the peer's key.
fn check_as_notice(bytes: &[u8], request: &Request) {
    let forged = String::from_utf8_lossy(bytes).replace("$K", KEY.public().as_str());
    let refusal =
        VerifiedNotice::check(forged.as_bytes(), &request.digest, &PEERS).err().expect("a forged notice counts");
    assert!(!escape::line(refusal.to_string()).contains(char::is_control));

    let signed = sign_document(&forged);
    if VerifiedNotice::check(signed.as_bytes(), &request.digest, &PEERS).is_ok() {
        assert!(
            notice::is_notice(signed.as_bytes()) && wire::parse(signed.as_bytes()).is_err(),
            "a notice is a message"
        );
        assert!(VerifiedNotice::check(signed.as_bytes(), &[1; 32], &PEERS).is_err(), "a notice fits two requests");
    }
}

fn sign_document(text: &str) -> String {
    let text: String = text.split_inclusive('\n').take(2).collect();
    format!("{text}{} {}\n", KEY.public(), bs58::encode(KEY.sign(text.as_bytes())).into_string())
}

fn check_as_cancel(bytes: &[u8]) {
    let forged = String::from_utf8_lossy(bytes).replace("$K", KEY.public().as_str());
    if let Some(job) = Cancel::claim(forged.as_bytes()) {
        assert!(!Cancel::holds(forged.as_bytes(), job, KEY.public()), "a forged cancellation counts");
    }
    let signed = sign_document(&forged).into_bytes();
    if let Some(job) = Cancel::claim(&signed) {
        assert!(wire::parse(&signed).is_err() && !notice::is_notice(&signed), "a cancellation is something else too");
        let other = JobId(job.0.map(|byte| !byte));
        assert!(!Cancel::holds(&signed, other, KEY.public()), "a cancellation fits two jobs");
    }
}

fn check_as_kept(message: &Unverified<'_>, trust: Trust<'_>, request: &Request) {
    let (envelope, mut window) = (message.envelope.unwrap(), ReplayWindow::default());
    let signed = message.body.sign_in(envelope, &KEY);
    let again = wire::parse(&signed).unwrap();
    assert_eq!((again.envelope, again.body), (Some(envelope), message.body));
    assert_eq!(again.signed, message.signed, "a second spelling was accepted");
    assert!(VerifiedReply::check_all(&[(&signed, request)], false, trust)[0].is_err(), "a kept message is a reply");

    let job = Job::open(&signed);
    assert_eq!(job.is_some(), envelope.kind == KeptKind::Job);
    if let Some(mut job) = job {
        let first = job.round(TAKER.name);
        job.add_retry(&job.sign_retry(&[(TAKER.name, false)], 1, &KEY));
        assert_eq!(job.round(TAKER.name), first, "a silent node is asked for a new round");
    }
    if let Ok(verified) = trust.verify_as(TAKER, signed.clone(), &mut window) {
        assert!(verified.kept().is_some_and(|kept| kept.expires_ns > trust.arrival_ns), "an expired message counts");
    }
    assert!(trust.verify_as(TAKER, signed, &mut window).is_err(), "a replay counts");
}
