//! A policy that is busy: its concurrency holds, and it delays only its own messages.

use harness::{Fleet, wait_until};

use crate::{ListeningNode, write_probe};

/// `builtin:run` with no `verbs`. Its verb `slow` runs until the fleet's `release`.
fn slow_manifest(fleet: &Fleet, more: &str) -> String {
    let command = format!("grants.commands.slow.argv = ['{}', 'slow', 'hold']", fleet.recorder());
    fleet.write(
        "all/slow.toml",
        format!("module = 'builtin:run'\nsettings.verbs.slow = {{}}\n{command}\nlimits.time = '1h'\n{more}"),
    )
}

#[test]
fn concurrency_holds_across_reloads_that_may_change_it() {
    let fleet = Fleet::new();
    let manifest = slow_manifest(&fleet, "limits.concurrency = 2");
    let node = ListeningNode::start(&fleet, &["--policy", &manifest, "--queue-timeout", "2s"]);
    let running = [(); 2].map(|()| node.post("slow", ""));
    wait_until("two commands", || fleet.ran().len() == 2);
    for concurrency in [2, 1] {
        slow_manifest(&fleet, &format!("limits.concurrency = {concurrency}"));
        node.listener.reload();
        assert_eq!(node.ask("slow", ""), "-3,busy: it waited longer than --queue-timeout");
    }
    slow_manifest(&fleet, "limits.concurrency = 3");
    node.listener.reload();
    // Either of the two may get the new place.
    (0..2).for_each(|_| _ = node.post("slow", ""));
    assert_eq!(node.tap.next().message().text(), "-3,busy: it waited longer than --queue-timeout");
    assert_eq!(fleet.ran().len(), 3);
    fleet.release();
    running.iter().for_each(|request| assert_eq!(node.reply(request), "0,"));
}

#[test]
fn other_verbs_pass_a_busy_policy_and_the_messages_that_wait_for_it() {
    for verbs in ["", "verbs = ['slow']"] {
        let fleet = Fleet::new();
        let (slow, script) = (slow_manifest(&fleet, verbs), fleet.script("printf script"));
        let ordered = write_probe(&fleet, "ordered", "limits.concurrency = 1");
        let node = ListeningNode::start(&fleet, &["--policy", &slow, "--policy", &ordered, &script]);
        let own = [(); 3].map(|()| node.post("slow", ""));
        assert_eq!(node.order("echo policy"), "0,policy");
        assert_eq!(node.ask("skip", ""), "0,script");
        assert_eq!(fleet.wait_file("ran"), "hold");
        fleet.release();
        own.iter().for_each(|request| assert_eq!(node.reply(request), "0,"));
        assert_eq!(fleet.ran().len(), 3);
    }
}

#[test]
fn with_verbs_even_a_policy_whose_verdict_needs_state_holds_up_no_others() {
    let fleet = Fleet::new();
    let grants = format!("grants = {{ state = true, commands.hold.argv = ['{}', 'slow', 'hold'] }}", fleet.recorder());
    let manifest = write_probe(
        &fleet,
        "probe",
        &format!("verbs = ['go']\nsettings.judge = 'get key'\nlimits.time = '1h'\n{grants}"),
    );
    let node = ListeningNode::start(&fleet, &["--policy", &manifest, &fleet.script("printf script")]);
    (0..2).for_each(|_| _ = node.post("go", "run hold"));
    assert_eq!(node.ask("other", ""), "0,script");
}

#[test]
fn a_verdict_that_needs_state_or_files_waits_for_its_turn() {
    for (judge, change) in
        [("get verdict", "set verdict skip"), ("file std-read DIR/verdict", "file rename 0:later 0:verdict")]
    {
        let fleet = Fleet::new();
        fleet.write("dir/verdict", "accept");
        fleet.write("dir/later", "skip");
        let rest = format!(
            "settings.judge = '{judge}'\nlimits.time = '1h'\n[grants]\nstate = true\nwrite = ['DIR']\ncommands.hold.argv = ['{}', 'slow', 'hold']",
            fleet.recorder()
        );
        let manifest = write_probe(&fleet, "probe", &rest.replace("DIR", &fleet.path("dir")));
        let node = ListeningNode::start(&fleet, &["--policy", &manifest, "--policy", "builtin:echo"]);
        // While it runs, the verdict would be a skip. By the next message's turn it is not.
        let undo = if judge.starts_with("get") { "delete verdict" } else { "file write 0:verdict" };
        let first = node.post("go", &format!("{change} ; run hold ; {undo}"));
        fleet.wait_file("ran");
        let second = node.post("go", "echo in turn");
        // Nothing shows that a preview was given up, so leave the time for one. More time cannot fail the test.
        std::thread::sleep(std::time::Duration::from_millis(300));
        fleet.release();
        assert_eq!([node.reply(&first), node.reply(&second)], ["0,done", "0,in turn"]);
    }
}

#[test]
fn a_message_that_waits_for_a_policy_does_not_run_once_that_is_removed() {
    let fleet = Fleet::new();
    fleet.write("all/facts.toml", "module = 'builtin:facts'");
    let manifest = slow_manifest(&fleet, "");
    let node = ListeningNode::start(&fleet, &["--policy", "all"]);
    let [running, waiting] = [(); 2].map(|()| node.post("slow", ""));
    assert!(node.ask("facts", "").starts_with("0,{"));
    fleet.wait_file("ran");
    std::fs::remove_file(manifest).unwrap();
    node.listener.reload();
    fleet.release();
    assert_eq!(node.reply(&running), "0,");
    assert_eq!(node.reply(&waiting), "-3,busy: the policy slow was removed while it waited");
}
