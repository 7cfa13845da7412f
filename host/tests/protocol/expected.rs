use remaphore::protocol::choice::Choice;
use remaphore::protocol::expected::NodeStatus::{self, Failed, Silent, Succeeded, Unhandled};
use remaphore::protocol::expected::{CountBy, ExpectedNodes, Node};
use remaphore::protocol::peers::Peers;
use remaphore::protocol::reply::VerifiedReply;

use crate::{key, peers};

/// `web.a` has two keys, and `web.b` shares one with `web.c`.
fn fleet() -> Peers {
    peers(&[("web.a", 1, ""), ("db.a", 4, ""), ("web.b", 3, ""), ("web.a", 2, ""), ("web.c", 3, "")])
}

fn select(peers: &Peers, pattern: &str, count_by: CountBy) -> Vec<Node> {
    Choice::new(Some(pattern.into()), &[], Vec::new()).unwrap().choose(peers, None, count_by, "no peer").unwrap()
}

/// For replies from the keys with these seeds: whom each is credited to, and each node's status afterwards.
fn after(expect: CountBy, verb: &str, replies: &[(u8, &str)]) -> (Vec<String>, Vec<NodeStatus>) {
    let peers = fleet();
    let mut expected = ExpectedNodes::new(select(&peers, "web.*", expect), expect, verb);
    let credit = |&(seed, payload): &(u8, &str)| {
        let peer = peers.find(key(seed).public().as_str()).unwrap().clone();
        let node = expected.record(&VerifiedReply { peer, time_ns: 0, payload: payload.into(), digest: [0; 32] });
        node.map_or("nobody", |node| node.destination()).to_owned()
    };
    let credited = replies.iter().map(credit).collect();
    let waiting = expected.waiting();
    let statuses: Vec<_> = expected.into_nodes().iter().map(|node| node.status).collect();
    assert_eq!(waiting, statuses.iter().filter(|status| matches!(status, Silent | Unhandled)).count());
    (credited, statuses)
}

#[test]
fn a_pattern_selects_lines_or_destinations_in_the_order_of_the_config() {
    let selected = |expect| {
        Vec::from_iter(
            select(&fleet(), "web.*", expect).iter().map(|node| format!("{} {}", node.destination(), node.key())),
        )
    };
    let [a, b, again, c] =
        [("a", 1), ("b", 3), ("a", 2), ("c", 3)].map(|(name, seed)| format!("web.{name} {}", key(seed).public()));
    assert_eq!(selected(CountBy::EachLine), [&*a, &b, &again, &c]);
    assert_eq!(selected(CountBy::EachDestination), [a, b, c]);
}

#[test]
fn either_key_answers_for_a_destination_and_not_for_the_other_line() {
    assert_eq!(after(CountBy::EachDestination, "go", &[(2, "0,")]).1, [Succeeded, Silent, Silent]);
    assert_eq!(after(CountBy::EachLine, "go", &[(2, "0,")]).1, [Silent, Silent, Succeeded, Silent]);
}

#[test]
fn a_shared_key_is_credited_in_order_and_an_unselected_peer_to_nobody() {
    let replies = [(3, "NO_DATA"), (3, "0,"), (4, "0,"), (3, "0,"), (3, "7,")];
    let (credited, statuses) = after(CountBy::EachDestination, "go", &replies);
    assert_eq!(credited, ["web.b", "web.b", "nobody", "web.c", "web.c"]);
    assert_eq!(statuses, [Silent, Succeeded, Failed]);
}

#[test]
fn a_failure_stands_and_no_data_answers_only_a_ping_or_a_plain_request() {
    for (expect, verb, payloads, status) in [
        (CountBy::EachDestination, "go", &["NO_DATA"][..], Unhandled),
        (CountBy::EachDestination, "ping", &["NO_DATA"], Succeeded),
        (CountBy::EachLine, "go", &["NO_DATA"], Succeeded),
        (CountBy::EachDestination, "go", &["NO_DATA", "0,"], Succeeded),
        (CountBy::EachDestination, "go", &["0,", "NO_DATA"], Succeeded),
        (CountBy::EachDestination, "go", &["0,", "-2,no"], Failed),
        (CountBy::EachDestination, "ping", &["1,", "0,", "NO_DATA"], Failed),
        (CountBy::EachDestination, "go", &["no status"], Failed),
    ] {
        let replies: Vec<_> = payloads.iter().map(|payload| (1, *payload)).collect();
        assert_eq!(after(expect, verb, &replies).1[0], status, "{verb} {payloads:?}");
    }
}
