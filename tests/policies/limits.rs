//! Limits that hold, on every call, after which the listener serves on.

use harness::{Fleet, Run, paths, takes_seconds};

use crate::{ListeningNode, assemble, write_probe};

#[test]
fn a_loop_or_a_sleep_meets_the_time_limit_as_configured() {
    let fleet = Fleet::new();
    let quick = write_probe(&fleet, "quick", "verbs = ['go', 'early']\nlimits.time = '0.9s'");
    let node = ListeningNode::start(&fleet, &["--policy", &quick, "--policy", "builtin:echo"]);
    for _ in 0..2 {
        let orders = [
            ("go", "spin"),
            ("early", "spin"),
            ("go", "sleep"),
            ("early", "sleep"),
            ("go", "print"),
            ("go", "chatter"),
        ];
        for request in orders.map(|(verb, order)| node.post(verb, order)) {
            assert_eq!(node.reply(&request), "-1,policy quick: went over its time limit of 0.9s");
        }
        assert_eq!(node.ask("other", "next"), "0,next");
    }
}

#[test]
fn the_default_time_limit_is_in_force() {
    let fleet = Fleet::new();
    let node = ListeningNode::start(&fleet, &["--policy", &paths::guest("probe")]);
    takes_seconds(10, || node.fails("sleep", "went over its time limit of 10s"));
}

#[test]
fn memory_stack_and_handles_are_bounded() {
    let fleet = Fleet::new();
    fleet.write("logs/app.log", "");
    let node = ListeningNode::with_probe(
        &fleet,
        &format!("limits.memory = '16 MiB'\ngrants.read = ['{}']", fleet.path("logs")),
    );
    assert_eq!(node.order("file read 0:app.log"), "0,");
    let descriptors = node.listener.usage().fds;
    for verb in ["go", "early", "go"] {
        for (order, limit) in [
            ("grow", "its memory limit of 16 MiB"),
            ("recurse", "its stack limit of 1MiB"),
            ("hoard", "its limit of 512 handles"),
            ("file hoard 0:app.log", "its limit of 512 handles"),
        ] {
            assert_eq!(node.ask(verb, order), format!("-1,policy probe: went over {limit}"));
        }
        node.fails("random 4000000000", "exceeds limit 1048576");
        assert_eq!(node.order("grow 8 ; hoard 200"), "0,done");
    }
    assert_eq!(node.listener.usage().fds, descriptors);
}

#[test]
fn memory_is_summed_over_memories_and_tables() {
    let fleet = Fleet::new();
    let grows = |name: &str, steps: &str| {
        let text = format!(
            r#"(module (memory (export "memory") 1) (memory 1) (memory 1) (table 0 funcref) (func (export "_start") {steps}))"#
        );
        let manifest = format!(
            "module = '{}'\nverbs = ['{name}']\nlimits.memory = '3MiB'",
            assemble(&fleet, &format!("{name}.wasm"), &text)
        );
        fleet.write(&format!("all/{name}.toml"), manifest);
    };
    let mebibyte = |memory: u32| format!("(drop (memory.grow {memory} (i32.const 16)))");
    grows("two", &(mebibyte(0) + &mebibyte(1)));
    grows("three", &(mebibyte(0) + &mebibyte(1) + &mebibyte(2)));
    grows("table", &(mebibyte(0) + &mebibyte(1) + "(drop (table.grow (ref.null func) (i32.const 131072)))"));
    let node = ListeningNode::start(&fleet, &["--policy", "all"]);
    assert_eq!(node.ask("two", ""), "0,");
    for name in ["three", "table"] {
        assert_eq!(node.ask(name, ""), format!("-1,policy {name}: went over its memory limit of 3MiB"));
    }
}

#[test]
fn logging_is_cut_off_and_counted() {
    let fleet = Fleet::new();
    let node = ListeningNode::with_probe(&fleet, "limits.time = '100s'");
    for order in ["chatter 5000", "print 5000"] {
        assert_eq!(node.order(order), "0,done");
    }
    node.listener.wait_log_count("logged too much", 2);
    let log = node.listener.log();
    assert_eq!([log.matches("probe: logged ").count(), log.matches("probe: printed ").count()], [200, 200]);
}

#[test]
fn a_reply_too_large_for_the_server_is_cut() {
    let fleet = Fleet::new();
    let reply = ListeningNode::with_probe(&fleet, "").order("fill 30000000");
    let end = &reply[reply.len() - 100..];
    assert!(reply.starts_with("0,xxx") && end.contains("truncated") && end.contains("30000000"), "{end}");
}

#[test]
fn while_four_spin_a_fifth_is_answered() {
    let fleet = Fleet::new();
    let node = ListeningNode::with_probe(&fleet, "limits.time = '1h'");
    for _ in 0..4 {
        node.post("go", "spin");
    }
    assert_eq!(node.order("echo fifth"), "0,fifth");
    assert!(node.tap.heard().is_empty());
}

#[test]
fn past_its_concurrency_a_message_waits() {
    let fleet = Fleet::new();
    let manifest = write_probe(&fleet, "probe", "limits = { time = '1h', concurrency = 2 }");
    let node = ListeningNode::start(&fleet, &["--policy", &manifest, "--queue-timeout", "1s"]);
    let requests = [(); 3].map(|()| node.post("go", "sleep"));
    let turned_away = node.tap.next();
    assert!(requests.iter().any(|request| harness::reply_subject(request) == turned_away.subject));
    assert_eq!(turned_away.message().text(), "-3,busy: it waited longer than --queue-timeout");
    node.listener.stop();
    assert!(node.tap.collect(2).iter().all(|heard| heard.message().text().contains("was ended")));
}

#[test]
fn a_host_that_limits_address_space_still_runs_policies() {
    let fleet = Fleet::new();
    let manifest = write_probe(&fleet, "probe", "limits.memory = '32MiB'");
    let run = Run::new("/bin/sh").args(&["-c", "ulimit -v 1500000 && exec \"$@\"", "sh"]).arg(paths::remaphore());
    let node = ListeningNode::from_run(&fleet, run.args(&["-c", &fleet.node().config_path, "--policy", &manifest]));
    for request in [(); 16].map(|()| node.post("go", "grow 4 ; sleep 100")) {
        assert_eq!(node.reply(&request), "0,done");
    }
    node.fails("grow", "went over its memory limit of 32MiB");
}
