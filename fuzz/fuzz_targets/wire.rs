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
use remaphore_fuzz::protocol::trust::{Refusal, Trust};
use remaphore_fuzz::protocol::{destination, wire};
use remaphore_fuzz::text::escape;

static KEY: LazyLock<PrivateKey> = LazyLock::new(|| PrivateKey::from_seed(&[7; 32]));
static PEERS: LazyLock<Peers> = LazyLock::new(|| {
    let mut peers = Peers::default();
    peers.push(Peer::new("a.web1".into(), KEY.public().clone(), Verbs(vec!["ping".into(), "reply".into()])));
    peers
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let trust = Trust { peers: &PEERS, allow_skew: Duration::from_secs(1 << 32), arrival_ns: 1 << 60 };
    let request = Request { digest: [0; 32], time_ns: 1 << 60 };
    let mut window = ReplayWindow::default();

    // The fuzzer cannot sign, so its bytes never count, under its own key or under the peer's.
    let after_key = bytes.splitn(2, |byte| *byte == b',').last().unwrap_or_default();
    for forged in [bytes.to_vec(), [KEY.public().as_str().as_bytes(), after_key].join(&b',')] {
        assert!(VerifiedReply::check_all(&[(&forged, &request)], false, trust)[0].is_err());
        let refusal = trust.verify(forged, &mut window).err().expect("a forged message counts");
        assert!(!escape::line(refusal.to_string()).contains(char::is_control));
    }

    check_as_notice(bytes, &request);
    let hints = wire::Hints::parse(&String::from_utf8_lossy(bytes));
    assert_eq!(wire::Hints::parse(&hints.text().unwrap_or_default()), hints);

    let Ok(message) = wire::parse(bytes) else { return };
    let body = message.body;
    if Filter::default().fit("a.web1", &message, false) == Fit::Wanted {
        assert_eq!(destination::flaw(body.pattern), None);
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

    let text: String = forged.split_inclusive('\n').take(2).collect();
    let signed = format!("{text}{} {}\n", KEY.public(), bs58::encode(KEY.sign(text.as_bytes())).into_string());
    if VerifiedNotice::check(signed.as_bytes(), &request.digest, &PEERS).is_ok() {
        assert!(
            notice::is_notice(signed.as_bytes()) && wire::parse(signed.as_bytes()).is_err(),
            "a notice is a message"
        );
        assert!(VerifiedNotice::check(signed.as_bytes(), &[1; 32], &PEERS).is_err(), "a notice fits two requests");
    }
}
