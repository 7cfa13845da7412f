//! The order of scripts, `--jobs` and `--script-timeout`.

use harness::{Fleet, takes_seconds, wait_ended, wait_until};

#[test]
fn scripts_run_one_at_a_time_in_order_of_arrival() {
    // Each of these puts work between arrival and the script, which may end in any order.
    for flags in [
        &[][..],
        &["--policy", "builtin:facts"],
        &["--guard", "builtin:echo", "--state-dir", "state", "--audit-log", "audit"],
    ] {
        let fleet = Fleet::new();
        let script = fleet.script("echo \"start $2\" >> ran; echo \"end $2\" >> ran");
        let (_listener, tap) = (fleet.listen(&[flags, &[&script]].concat()), fleet.tap());
        (0..99).for_each(|number| tap.queue("remaphore.all", fleet.signed(number.to_string())));
        tap.request(&fleet.signed("99"));
        assert_eq!(
            fleet.ran(),
            (0..100).flat_map(|number| [format!("start {number}"), format!("end {number}")]).collect::<Vec<_>>()
        );
    }
}

#[test]
fn jobs_is_how_many_run_side_by_side() {
    let fleet = Fleet::new();
    let script = fleet.script("echo $2 >> ran; until [ -e done$2 ]; do sleep 0.02; done; echo $2");
    let (listener, tap) = (fleet.listen(&["--jobs", "3", "--metrics", "127.0.0.1:0", &script]), fleet.tap());
    let requests = ["0", "1", "2", "3", "4"].map(|number| fleet.signed(number));
    requests.iter().for_each(|request| tap.post(request));
    wait_until("three to run", || fleet.ran().len() == 3 && listener.metric("remaphore_queued_messages") == 5);
    assert_eq!(listener.children().len(), 3);
    fleet.write("done1", "");
    assert_eq!(tap.reply_to(&requests[1]).text(), "0,1\n");
    wait_until("the fourth", || fleet.ran().len() == 4);
    assert_eq!((fleet.ran()[3].as_str(), listener.children().len()), ("3", 3));
}

#[test]
fn once_is_once_whatever_jobs_is() {
    let fleet = Fleet::new();
    let (listener, tap) = (fleet.listen(&["-o", "--jobs", "8", &fleet.recorder()]), fleet.tap());
    (0..20).for_each(|number| tap.queue("remaphore.all", fleet.signed(number.to_string())));
    tap.flush();
    listener.wait().exits(0);
    assert_eq!(fleet.ran(), ["0"]);
}

#[test]
fn the_script_timeout_ends_each_group_and_the_next_message_is_served() {
    let fleet = Fleet::new();
    let flags = ["--script-timeout", "5s", "--jobs", "3", &fleet.script("eval \"$2\"")];
    let (listener, tap) = (fleet.listen(&flags), fleet.tap());
    let lines = ["sleep 600 & echo $!; wait", "trap '' TERM; sleep 600 & printf $!; wait", "echo $$; kill -STOP $$"];
    let requests = lines.map(|line| fleet.signed(line));
    // SIGKILL comes 2 s after the SIGTERM that the second ignores.
    let replies = takes_seconds(5 + 2, || {
        requests.iter().for_each(|request| tap.post(request));
        requests.map(|request| tap.reply_to(&request).text())
    });
    for reply in &replies {
        let pid = reply.strip_prefix("-1,").and_then(|rest| rest.strip_suffix("\n[ended by --script-timeout 5s]"));
        wait_ended(pid.expect(reply));
    }
    assert_eq!(tap.request(&fleet.signed("echo fine")).text(), "0,fine\n");
    assert!(listener.children().is_empty());
}
