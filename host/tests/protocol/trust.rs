//! Which messages and replies count.

use std::time::Duration;

use remaphore::protocol::peers::Peers;
use remaphore::protocol::replay::ReplayWindow;
use remaphore::protocol::reply::{Answer, CappedOutput, Request, VerifiedReply};
use remaphore::protocol::trust::{Trust, Verified};
use remaphore::protocol::wire::{Body, MAX_NAME_BYTES, check_name};

use super::{key, peers, ping};

const SECOND: u64 = 1_000_000_000;
const NOW: u64 = 100 * SECOND;

fn trust(peers: &Peers) -> Trust<'_> {
    Trust { peers, allow_skew: Duration::from_secs(5), arrival_ns: NOW }
}

fn verify(peers: &Peers, body: Body<'_>, window: &mut ReplayWindow) -> Result<Verified, String> {
    trust(peers).verify(body.sign(&key(1)), window).map_err(|refusal| format!("{}: {refusal}", refusal.kind()))
}

/// Why a message with this verb and time is refused, if it is.
fn refusal(peers: &Peers, verb: &str, time_ns: u64) -> Option<String> {
    verify(peers, Body { verb, time_ns, ..ping() }, &mut ReplayWindow::default()).err()
}

#[test]
fn a_peer_may_say_only_its_verbs() {
    let admin = peers(&[("admin", 1, "ping")]);
    assert_eq!(refusal(&admin, "ping", NOW), None);
    assert_eq!(refusal(&admin, "stop", NOW).unwrap(), "verb: verb not allowed: `stop` is not in [ping]");
    assert_eq!(refusal(&peers(&[("admin", 1, "*")]), "stop", NOW), None);
}

#[test]
fn narrowed_peers_keep_only_what_both_configs_allow() {
    let old = peers(&[("admin", 1, "ping stop"), ("gone", 2, "*")]);
    let narrowed = old.narrowed_to(&peers(&[("admin", 1, "ping start"), ("new", 3, "*")]));
    let lines: Vec<_> = narrowed.lines().iter().map(ToString::to_string).collect();
    assert_eq!(lines, [format!("admin {} [ping]", key(1).public())]);
}

#[test]
fn the_skew_is_allowed_to_the_nanosecond_on_both_sides() {
    let at = |time_ns| refusal(&peers(&[("admin", 1, "*")]), "ping", time_ns);
    assert_eq!([at(NOW - 5 * SECOND), at(NOW + 5 * SECOND)], [None, None]);
    assert_eq!(at(NOW + 5 * SECOND + 1).unwrap(), "skew: clock 5 s ahead (allow_skew is 5s)");
    assert_eq!(at(NOW - 7_240_000_000).unwrap(), "skew: clock 7.2 s behind (allow_skew is 5s)");
}

#[test]
fn a_restored_window_refuses_what_was_taken_and_nothing_else() {
    let (admin, body) = (peers(&[("admin", 1, "*")]), Body { time_ns: NOW, ..ping() });
    let mut restored = ReplayWindow::default();
    restored.restore(verify(&admin, body, &mut ReplayWindow::default()).unwrap().replay_record());
    assert!(verify(&admin, body, &mut restored).err().unwrap().starts_with("replay: "));
    assert_eq!(verify(&admin, Body { payload: b"at the same time", ..body }, &mut restored).err(), None);
}

#[test]
fn a_reply_counts_only_for_its_own_request() {
    let (node, request) = (peers(&[("node", 1, "")]), Request { digest: [7; 32], time_ns: NOW });
    let refusal = |bytes: Vec<u8>, must_be_bound| {
        let checked = VerifiedReply::check_all(&[(&bytes, &request)], must_be_bound, trust(&node)).remove(0);
        checked.err().map(|refusal| refusal.to_string())
    };
    let bound_to = |digest| Answer::NoData.sign(digest, &key(1), NOW, 999);
    let unbound = |verb| Body { pattern: "", verb, time_ns: NOW, ..ping() }.sign(&key(1));
    assert_eq!(refusal(bound_to(&[7; 32]), true), None);
    assert_eq!(refusal(bound_to(&[8; 32]), false).unwrap(), "it answers another request");
    assert_eq!(refusal(unbound("reply"), false), None);
    assert!(refusal(unbound("reply"), true).unwrap().starts_with("it is not bound to the request"));
    assert_eq!(refusal(unbound("ping"), false).unwrap(), "it is not a reply");
}

#[test]
fn a_capped_output_counts_what_it_does_not_keep() {
    let mut output = CappedOutput::default();
    output.push(b"abc", 4);
    assert!(output.is_whole());
    output.push(b"def", 4);
    assert_eq!((&output.kept[..], output.total, output.is_whole()), (&b"abcd"[..], 6, false));
}

#[test]
fn a_name_may_be_as_long_as_its_limit() {
    assert_eq!(check_name("verb", &"v".repeat(MAX_NAME_BYTES)), Ok(()));
    let longer = check_name("verb", &"v".repeat(MAX_NAME_BYTES + 1));
    assert_eq!(longer.unwrap_err(), "the verb has 4097 bytes, and the limit is 4096");
}
