//! The verdict table, the chain that ends in the script, and what a policy gets with no manifest.

use harness::{Fleet, Message, paths};

use crate::{ListeningNode, write_probe};

#[test]
fn each_verdict_has_its_reply_and_only_a_skip_reaches_the_script() {
    let fleet = Fleet::new();
    let node = ListeningNode::start(&fleet, &["--policy", &paths::guest("probe"), &fleet.recorder()]);
    assert_eq!(node.order("echo hi"), "0,hi");
    assert_eq!(node.order("status 255"), "255,as ordered");
    assert_eq!(node.ask("refuse", "refused"), "-2,no");
    for verb in ["early", "go"] {
        assert_eq!(node.ask(verb, "error broken"), "-1,policy probe: broken");
        assert!(node.ask(verb, "trap").starts_with("-1,policy probe: wasm trap"));
        assert_eq!(node.ask(verb, "exit"), "-1,policy probe: exited with status 1 instead of returning");
    }
    assert_eq!(node.ask("skip", "skipped"), "0,");
    assert_eq!(fleet.ran(), ["skipped"]);
    node.listener.wait_log("go from ops.admin: handled by policy probe, status 255");
    node.listener.wait_log("refuse from ops.admin: refused by policy probe: no");
}

#[test]
fn the_first_policy_to_accept_answers() {
    let fleet = Fleet::new();
    write_probe(&fleet, "all/30-rest", "settings.tag = 'rest:'");
    write_probe(&fleet, "all/10-never", "settings.judge = 'echo skip'");
    // If another verb made an instance, this one would trap.
    write_probe(&fleet, "all/15-broken", "verbs = ['broken']\nsettings.judge = 'trap'");
    write_probe(&fleet, "all/20-deploy", "verbs = ['deploy']\nsettings.tag = 'deploy:'");
    fleet.write("all/README", "not a manifest");
    fleet.write("all/.#30-rest.toml", "an editor's lock");
    let node = ListeningNode::start(&fleet, &["--policy", &fleet.path("all"), "--policy", "builtin:echo"]);
    assert_eq!(node.ask("deploy", "echo a"), "0,deploy:a");
    assert_eq!(node.ask("other", "echo a"), "0,rest:a");
    assert_eq!(node.ask("skip", "echo a"), "0,echo a");
    assert!(node.ask("broken", "").starts_with("-1,policy 15-broken: wasm trap"));
}

#[test]
fn a_message_that_all_skip_gets_no_reply() {
    let fleet = Fleet::new();
    let node = ListeningNode::with_probe(&fleet, "limits.concurrency = 1");
    node.post("skip", "");
    node.listener.wait_log("skipped by every policy");
    assert_eq!(node.order("echo later"), "0,later");
    assert!(node.tap.heard().is_empty());
}

#[test]
fn each_message_gets_a_fresh_instance_for_both_calls() {
    let fleet = Fleet::new();
    let node = ListeningNode::with_probe(&fleet, "");
    for _ in 0..20 {
        assert_eq!(node.order("calls"), "0,1");
    }
}

#[test]
fn a_policy_sees_every_part_of_the_message() {
    let fleet = Fleet::new();
    let node = ListeningNode::with_probe(&fleet, "");
    let message = Message::new("look").to("net.*").id("seven").payload("message").asking();
    let reply = node.tap.request(&message.sign(&fleet.admin.key)).text();
    assert_eq!(
        reply,
        format!("0,ops.admin {} net.* look seven {} true net.web1", fleet.admin.key.public, message.time_ns)
    );
}

#[test]
fn with_no_manifest_nothing_is_granted() {
    let fleet = Fleet::new();
    let node = ListeningNode::start(&fleet, &["--policy", &paths::guest("probe")]);
    assert_eq!(node.order("env"), "0,");
    assert_eq!(node.order("file"), "0,");
    node.fails(&format!("file std-read {}", fleet.node().config_path), "No such file");
    node.fails("get key", "denied state");
    node.fails("run anything", "denied the command `anything`");
    node.fails("send ** ping", "denied sending the verb `ping`");
    node.fails("grow 128", "went over its memory limit of 128MiB");
    assert_eq!(node.order("grow 100"), "0,done");
}

#[test]
fn only_the_listed_variables_are_seen() {
    let fleet = Fleet::new();
    let run = fleet.node().command(&["--policy", &write_probe(&fleet, "probe", "grants.env = ['REGION', 'UNSET']")]);
    let node = ListeningNode::from_run(&fleet, run.env("REGION", "north").env("REGION_KEY", "secret"));
    assert_eq!(node.order("env"), "0,REGION=north;");
}

#[test]
fn under_o_only_an_accept_ends_the_wait() {
    let fleet = Fleet::new();
    let node = ListeningNode::start(&fleet, &["-o", "--policy", &paths::guest("probe")]);
    node.post("skip", "");
    assert_eq!(node.ask("refuse", ""), "-2,no");
    assert_eq!(node.ask("early", "error not yet"), "-1,policy probe: not yet");
    assert_eq!(node.order("status 9"), "9,as ordered");
    node.listener.wait().exits(0);

    let node = ListeningNode::start(&fleet, &["-o", "--policy", &paths::guest("probe")]);
    node.fails("error too late", "too late");
    node.listener.wait().exits(3).says("too late");
}

#[test]
fn under_o_a_burst_is_acted_on_once() {
    let fleet = Fleet::new();
    let node = ListeningNode::start(&fleet, &["-o", "--policy", &paths::guest("probe")]);
    for number in 0..50 {
        node.tap.queue("remaphore.all", fleet.signed(format!("log acted on {number} ; sleep 50")));
    }
    node.tap.flush();
    let log = node.listener.wait().exits(0).says("acted on 0").stderr;
    assert_eq!(log.matches("acted on").count(), 1, "{log}");
}

#[test]
fn scripts_keep_the_order_of_arrival_behind_policies_of_any_speed() {
    let fleet = Fleet::new();
    let slow = write_probe(&fleet, "slow", "verbs = ['slow']\nsettings.judge = 'sleep 200 ; echo skip'");
    let node = ListeningNode::start(&fleet, &["--policy", &slow, &fleet.recorder()]);
    let requests =
        [("slow", "1"), ("quick", "2"), ("slow", "3"), ("quick", "4")].map(|(verb, payload)| node.post(verb, payload));
    assert_eq!(requests.map(|request| node.reply(&request)), ["0,"; 4]);
    assert_eq!(fleet.ran(), ["1", "2", "3", "4"]);
}

#[test]
fn a_policys_text_stays_text_in_the_log() {
    let fleet = Fleet::new();
    let node = ListeningNode::with_probe(&fleet, "");
    node.fails("log \x1b[2Jone\nINFO forged ; error \x1b]0;two\x07\nINFO forged", "two");
    node.listener.wait_log("two");
    let log = node.listener.log();
    assert!(log.contains("one") && !log.contains(['\x1b', '\x07']) && !log.contains("\nINFO forged"), "{log:?}");
}

#[test]
fn a_ping_that_nothing_takes_is_answered_and_is_no_match() {
    let fleet = Fleet::new();
    let wait = fleet.listen(&["-o", "--policy", "builtin:facts"]);
    for flags in [&[][..], &["--strict"]] {
        let asked = fleet.ask(flags).exits(0);
        assert_eq!((asked.out().as_str(), asked.stderr.as_str()), ("net.web1,NO_DATA\n", ""));
    }
    fleet.ask(&["-v", "facts"]).prints("net.web1,0,{");
    wait.wait().exits(0);
}
