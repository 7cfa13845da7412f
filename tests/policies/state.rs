//! The grant `state`.

use harness::{Fleet, Message, Signal, wait_until};

use crate::{ListeningNode, write_probe};

#[test]
fn keys_can_be_set_swapped_listed_and_left_to_expire() {
    let fleet = Fleet::new();
    let node = ListeningNode::with_probe(&fleet, "grants.state = true");
    for (order, answer) in [
        ("get a/1", "absent"),
        ("set a/2 two ; set a/1 one ; set b other ; get a/1", "one"),
        ("keys a/", "a/1 a/2"),
        ("swap a/1 - new", "false"),
        ("swap a/1 one new", "true"),
        ("swap a/1 new - ; delete a/2 ; delete a/3 ; keys ", "b"),
        ("set slow kept 3600000 ; set quick gone 1 ; get slow", "kept"),
    ] {
        assert_eq!(node.order(order), format!("0,{answer}"), "{order}");
    }
    wait_until("the key to expire", || node.order("keys ") == "0,b slow");
    node.fails("set c stays ; trap", "wasm trap");
    assert_eq!(node.ask("early", "get c"), "0,stays");
}

#[test]
fn each_policy_has_its_own_within_a_bound() {
    let fleet = Fleet::new();
    let [one, two] = ["a", "ab"].map(|name| {
        write_probe(&fleet, name, &format!("verbs = ['{name}']\ngrants.state = true\nlimits.time = '100s'"))
    });
    let node = ListeningNode::start(
        &fleet,
        &["--policy", &one, "--policy", &two, "--policy", &write_probe(&fleet, "none", "")],
    );
    assert_eq!(node.ask("a", "set bkey mine"), "0,done");
    assert_eq!(node.ask("ab", "keys "), "0,");
    node.fails("get bkey", "denied state");
    assert!(node.ask("a", "store 1 1048577").contains("a value 1048576"));
    assert!(node.ask("a", &format!("set {} long", "k".repeat(1025))).contains("a key may have 1024 bytes"));
    assert!(node.ask("a", "store 17 1048576").contains("the state is full"));
    assert_eq!(node.ask("ab", "store 2 1048576"), "0,done");
}

#[test]
fn updates_are_in_order_by_default_and_atomic_side_by_side() {
    let fleet = Fleet::new();
    for limits in ["", "limits.concurrency = 16"] {
        let node = ListeningNode::with_probe(&fleet, &format!("grants.state = true\n{limits}"));
        let requests: Vec<_> = (0..60).map(|_| node.post("go", "count n")).collect();
        let mut counts: Vec<u32> = requests.iter().map(|request| node.reply(request)[2..].parse().unwrap()).collect();
        if !limits.is_empty() {
            counts.sort();
        }
        assert_eq!(counts, Vec::from_iter(1..=60));
    }
}

#[test]
fn state_survives_a_reload_and_on_disk_a_kill() {
    let fleet = Fleet::new();
    let manifest = write_probe(&fleet, "probe", "grants.state = true");
    for (flags, after_kill) in [(&[][..], "0,1"), (&["--state-dir", "state"], "0,3")] {
        let args = [&["--policy", &manifest], flags].concat();
        let node = ListeningNode::start(&fleet, &args);
        assert_eq!(node.order("count n"), "0,1");
        node.listener.reload();
        assert_eq!(node.order("count n"), "0,2");
        node.listener.signal(Signal::KILL);
        node.listener.wait().dies_by(Signal::KILL);
        assert_eq!(ListeningNode::start(&fleet, &args).order("count n"), after_kill);
    }
}

/// `fixtures/state-1` is a state folder in format version 1, and is never made again. The listener that
/// wrote it had acted on `message`, a `count n` for the policy `probe`, and was then killed.
#[test]
fn a_folder_of_format_version_1_opens_whole() {
    let mut fleet = Fleet::new();
    let stored = |name: &str| std::fs::read(harness::paths::fixture("state-1").join(name)).unwrap();
    let message = stored("message");
    let (sender, _) = Message::parse(&message).unwrap();
    fleet.nodes[0].edit(|config| config.set("allow_skew", "876000h"));
    fleet.ctl(&["peer", "add", &format!("old.sender {sender} [*]")]).exits(0);
    fleet.write("state/state.redb", stored("state.redb"));
    let node = ListeningNode::start(
        &fleet,
        &["--policy", &write_probe(&fleet, "probe", "grants.state = true"), "--state-dir", "state"],
    );
    node.tap.post(&message);
    node.listener.wait_log("from old.sender: replay");
    assert_eq!(node.order("count n"), "0,2");
}
