//! The verdict table, the chain that ends in the script, and what a policy gets with no manifest.

use harness::{Fleet, Message, paths};

use crate::{Served, probe};

#[test]
fn each_verdict_has_its_reply_and_only_a_skip_reaches_the_script() {
    let fleet = Fleet::new();
    let served = Served::start(&fleet, &["--policy", &paths::guest("probe"), &fleet.recorder()]);
    assert_eq!(served.order("echo hi"), "0,hi");
    assert_eq!(served.order("status 255"), "255,as ordered");
    assert_eq!(served.ask("refuse", "refused"), "-2,no");
    for verb in ["early", "go"] {
        assert_eq!(served.ask(verb, "error broken"), "-1,policy probe: broken");
        assert!(served.ask(verb, "trap").starts_with("-1,policy probe: wasm trap"));
        assert_eq!(served.ask(verb, "exit"), "-1,policy probe: exited with status 1 instead of returning");
    }
    assert_eq!(served.ask("skip", "skipped"), "0,");
    assert_eq!(fleet.ran(), ["skipped"]);
    served.listener.wait_log("go from ops.admin: handled by policy probe, status 255");
    served.listener.wait_log("refuse from ops.admin: refused by policy probe: no");
}

#[test]
fn the_first_policy_to_accept_answers() {
    let fleet = Fleet::new();
    probe(&fleet, "all/30-rest", "settings.tag = 'rest:'");
    probe(&fleet, "all/10-never", "settings.judge = 'echo skip'");
    // If another verb made an instance, this one would trap.
    probe(&fleet, "all/15-broken", "verbs = ['broken']\nsettings.judge = 'trap'");
    probe(&fleet, "all/20-deploy", "verbs = ['deploy']\nsettings.tag = 'deploy:'");
    fleet.write("all/README", "not a manifest");
    fleet.write("all/.#30-rest.toml", "an editor's lock");
    let served = Served::start(&fleet, &["--policy", &fleet.path("all"), "--policy", "builtin:echo"]);
    assert_eq!(served.ask("deploy", "echo a"), "0,deploy:a");
    assert_eq!(served.ask("other", "echo a"), "0,rest:a");
    assert_eq!(served.ask("skip", "echo a"), "0,echo a");
    assert!(served.ask("broken", "").starts_with("-1,policy 15-broken: wasm trap"));
}

#[test]
fn a_message_that_all_skip_gets_no_reply() {
    let fleet = Fleet::new();
    let served = Served::probe(&fleet, "limits.concurrency = 1");
    served.post("skip", "");
    served.listener.wait_log("skipped by every policy");
    assert_eq!(served.order("echo later"), "0,later");
    assert!(served.tap.heard().is_empty());
}

#[test]
fn each_message_gets_a_fresh_instance_for_both_calls() {
    let fleet = Fleet::new();
    let served = Served::probe(&fleet, "");
    for _ in 0..20 {
        assert_eq!(served.order("calls"), "0,1");
    }
}

#[test]
fn a_policy_sees_every_part_of_the_message() {
    let fleet = Fleet::new();
    let served = Served::probe(&fleet, "");
    let message = Message::new("look").to("net.*").id("seven").payload("message").asking();
    let reply = served.tap.request(&message.sign(&fleet.admin.key)).text();
    assert_eq!(
        reply,
        format!("0,ops.admin {} net.* look seven {} true net.web1", fleet.admin.key.public, message.time_ns)
    );
}

#[test]
fn with_no_manifest_nothing_is_granted() {
    let fleet = Fleet::new();
    let served = Served::start(&fleet, &["--policy", &paths::guest("probe")]);
    assert_eq!(served.order("env"), "0,");
    assert_eq!(served.order("file"), "0,");
    served.fails(&format!("file std-read {}", fleet.node().config_path), "No such file");
    served.fails("get key", "denied state");
    served.fails("run anything", "denied the command `anything`");
    served.fails("send ** ping", "denied sending the verb `ping`");
    served.fails("grow 128", "went over its memory limit of 128MiB");
    assert_eq!(served.order("grow 100"), "0,done");
}

#[test]
fn only_the_listed_variables_are_seen() {
    let fleet = Fleet::new();
    let run = fleet.node().command(&["--policy", &probe(&fleet, "probe", "grants.env = ['REGION', 'UNSET']")]);
    let served = Served::by(&fleet, run.env("REGION", "north").env("REGION_KEY", "secret"));
    assert_eq!(served.order("env"), "0,REGION=north;");
}

#[test]
fn under_o_only_an_accept_ends_the_wait() {
    let fleet = Fleet::new();
    let served = Served::start(&fleet, &["-o", "--policy", &paths::guest("probe")]);
    served.post("skip", "");
    assert_eq!(served.ask("refuse", ""), "-2,no");
    assert_eq!(served.ask("early", "error not yet"), "-1,policy probe: not yet");
    assert_eq!(served.order("status 9"), "9,as ordered");
    served.listener.wait().exits(0);

    let served = Served::start(&fleet, &["-o", "--policy", &paths::guest("probe")]);
    served.fails("error too late", "too late");
    served.listener.wait().exits(3).says("too late");
}

#[test]
fn under_o_a_burst_is_acted_on_once() {
    let fleet = Fleet::new();
    let served = Served::start(&fleet, &["-o", "--policy", &paths::guest("probe")]);
    for number in 0..50 {
        served.tap.queue("remaphore.all", fleet.signed(format!("log acted on {number} ; sleep 50")));
    }
    served.tap.flush();
    let log = served.listener.wait().exits(0).says("acted on 0").stderr;
    assert_eq!(log.matches("acted on").count(), 1, "{log}");
}

#[test]
fn scripts_keep_the_order_of_arrival_behind_policies_of_any_speed() {
    let fleet = Fleet::new();
    let slow = probe(&fleet, "slow", "verbs = ['slow']\nsettings.judge = 'sleep 200 ; echo skip'");
    let served = Served::start(&fleet, &["--policy", &slow, &fleet.recorder()]);
    let requests = [("slow", "1"), ("quick", "2"), ("slow", "3"), ("quick", "4")]
        .map(|(verb, payload)| served.post(verb, payload));
    assert_eq!(requests.map(|request| served.reply(&request)), ["0,"; 4]);
    assert_eq!(fleet.ran(), ["1", "2", "3", "4"]);
}

#[test]
fn a_policys_text_stays_text_in_the_log() {
    let fleet = Fleet::new();
    let served = Served::probe(&fleet, "");
    served.fails("log \x1b[2Jone\nINFO forged ; error \x1b]0;two\x07\nINFO forged", "two");
    served.listener.wait_log("two");
    let log = served.listener.log();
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
