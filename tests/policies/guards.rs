//! Guards: in front of everything, or of one policy.

use harness::{Fleet, paths};

use crate::{ListeningNode, write_probe};

#[test]
fn anything_but_an_accept_stops_the_message() {
    let fleet = Fleet::new();
    let guard = write_probe(&fleet, "gate", "verbs = ['go', 'skip', 'refuse', 'early']\nlimits.time = '2s'");
    let node = ListeningNode::start(&fleet, &["--guard", "builtin:echo", "--guard", &guard, &fleet.recorder()]);
    assert_eq!(node.ask("refuse", "1"), "-2,no");
    assert_eq!(node.ask("skip", "2"), "-2,guard gate does not take this message");
    assert_eq!(node.ask("unlisted", "3"), "-2,guard gate does not take this message");
    assert_eq!(node.ask("early", "error broken"), "-1,guard gate: broken");
    assert_eq!(node.ask("early", "spin"), "-1,guard gate: went over its time limit of 2s");
    // Its `handle`, which would trap on this, is never called.
    assert_eq!(node.order("trap"), "0,");
    assert_eq!(fleet.ran(), ["trap"]);
}

#[test]
fn with_nothing_behind_it_a_guard_releases_a_wait_only_by_accepting() {
    let fleet = Fleet::new();
    let node = ListeningNode::start(&fleet, &["-o", "--guard", &paths::guest("probe")]);
    assert_eq!(node.ask("skip", ""), "-2,guard probe does not take this message");
    assert_eq!(node.ask("refuse", ""), "-2,no");
    assert!(node.ask("early", "trap").starts_with("-1,guard probe: wasm trap"));
    assert_eq!(node.order(""), "NO_DATA");
    node.listener.wait().exits(0);
}

#[test]
fn a_manifests_guard_stands_only_before_that_policys_verbs() {
    let fleet = Fleet::new();
    write_probe(&fleet, "guards/never", "settings = { judge = 'echo refuse', tag = 'never:' }");
    let guarded = write_probe(&fleet, "guarded", "verbs = ['deploy']\nguards = ['guards/never.toml']");
    let node = ListeningNode::start(&fleet, &["--policy", &guarded, "--policy", "builtin:echo"]);
    assert_eq!(node.ask("deploy", "echo ran"), "-2,never:no");
    assert_eq!(node.ask("other", "free"), "0,free");
}

#[test]
fn a_guard_that_two_policies_share_is_asked_once_and_in_order() {
    let fleet = Fleet::new();
    write_probe(&fleet, "counter", "grants.state = true\nsettings.judge = 'count asked ; log asked'");
    let first = write_probe(&fleet, "first", "guards = ['counter.toml']\nsettings.judge = 'echo skip'");
    let second = write_probe(&fleet, "second", "guards = ['counter.toml']");
    let node = ListeningNode::start(&fleet, &["--policy", &first, "--policy", &second]);
    assert_eq!(node.order("echo through"), "0,through");
    assert_eq!(node.listener.log().matches("policy counter: asked").count(), 1);
}

#[test]
fn a_guard_may_have_no_grant_with_an_effect() {
    let fleet = Fleet::new();
    let write = format!("write = ['{}']", fleet.mkdir("drop"));
    for grant in [&write, "http = ['http://127.0.0.1:1']", "send = ['ping']", "commands.x.argv = ['/bin/true']"] {
        let guard = write_probe(&fleet, "guard", &format!("[grants]\n{grant}"));
        let behind = write_probe(&fleet, "behind", "guards = ['guard.toml']");
        for args in [["--guard", &guard], ["--policy", &behind]] {
            fleet
                .node()
                .command(&args)
                .run()
                .exits(2)
                .says("guard.toml:3: a guard may be granted only read, env and state");
        }
    }
}

#[test]
fn a_guard_in_a_folder_of_policies_is_only_a_guard() {
    let fleet = Fleet::new();
    let guard = write_probe(&fleet, "all/a-guard", "settings.tag = 'guard:'");
    fleet.write("all/upgrade.toml", "module = 'builtin:echo'\nguards = ['a-guard.toml']");
    let node = ListeningNode::start(&fleet, &["--policy", "all"]);
    assert_eq!([node.order("echo 1"), node.ask("refuse", "")], ["0,echo 1", "-2,guard:no"]);

    let both = fleet.node().command(&["--policy", &guard, "--policy", "all/upgrade.toml"]);
    both.run().exits(2).says("it guards upgrade, and as a policy it would answer before upgrade could run");

    fleet.write("all/upgrade.toml", "module = 'builtin:echo'");
    node.listener.reload_says("a-guard.toml: it was a guard");
    assert_eq!(node.order("echo 1"), "0,echo 1");
    drop(node);
    assert_eq!(ListeningNode::start(&fleet, &["--guard", &guard, "--policy", "all"]).order("echo 2"), "0,echo 2");
    fleet
        .node()
        .command(&["--guard", "all", "--policy", "all"])
        .run()
        .exits(2)
        .says("the folder all holds only guards");
}

#[test]
fn a_quorum_that_guards_nothing_cannot_answer_for_what_it_should_guard() {
    let fleet = Fleet::new();
    let quorum = fleet.write(
        "all/two.toml",
        "module = 'builtin:quorum'\ngrants.state = true\nsettings = { peers = 2, window = '1h' }",
    );
    let guarded = fleet.write("upgrade.toml", "module = 'builtin:echo'\nguards = ['all/two.toml']");
    for flags in [&["--policy", "all"][..], &["--policy", &guarded, "--policy", &quorum]] {
        fleet
            .node()
            .command(flags)
            .run()
            .exits(2)
            .says("two.toml:1: as a policy, builtin:quorum answers 0 and runs nothing");
    }
    fleet.listen(&["--policy", &quorum, "/bin/true"]).wait_log("answers 0 and runs nothing");
    assert_eq!(ListeningNode::start(&fleet, &["-o", "--policy", &quorum]).order(""), "-2,1 of 2 peers have sent this");
}
