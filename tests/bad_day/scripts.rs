//! Scripts that leave children behind, say too much, or cannot start.

use std::os::unix::process::CommandExt;

use harness::{Fleet, Message, is_running, wait_until};

use crate::MIB;

#[test]
fn a_background_child_delays_no_reply_and_outlives_the_listener() {
    let fleet = Fleet::new();
    // It writes long after everyone has stopped reading, which must not kill it.
    let child = "(until [ -e released ]; do sleep 0.02; done; seq 100000 && echo alive > late) &";
    let listener = fleet.listen(&["-o", &fleet.script(&format!("{child}\necho started"))]);
    assert_eq!(fleet.ask(&[]).exits(0).out(), "net.web1,0,started\n");
    listener.wait().exits(0);
    fleet.release();
    assert_eq!(fleet.wait_file("late"), "alive");
}

#[test]
fn stopping_the_listener_spares_what_a_finished_script_left() {
    let fleet = Fleet::new();
    let listener = fleet.listen(&[&fleet.script("sleep 600 & echo $!")]);
    let child = fleet.tap().request(&fleet.signed("")).text()[2..].trim().parse().unwrap();
    listener.stop();
    assert!(is_running(child));
}

#[test]
fn a_background_child_that_never_stops_writing_delays_no_reply() {
    let fleet = Fleet::new();
    let _listener = fleet.listen(&[&fleet.script("echo started; yes & exit 5")]);
    assert!(fleet.tap().request(&fleet.signed("")).text().starts_with("5,started\n"));
}

#[test]
fn scripts_leave_no_zombie_and_no_descriptor() {
    // Process 1 of a container inherits every orphan, and so does a subreaper.
    for inherits_orphans in [false, true] {
        let fleet = Fleet::new();
        let adopt = move || Ok(rustix::process::set_child_subreaper(inherits_orphans.then(rustix::process::getpid))?);
        let run = fleet.node().command(&["--jobs", "4", &fleet.script("eval \"$2\"")]);
        // SAFETY: `adopt` only makes system calls.
        let listener = run.with(|command| unsafe { command.pre_exec(adopt) }).ready();
        let (tap, before) = (fleet.tap(), listener.usage().fds);
        let cases = [("exit 7", "7,"), ("kill -9 $$", "-1,"), ("sleep 0.1 &", "0,"), ("exec >&- 2>&-; exit 9", "9,")];
        let requests: Vec<_> = cases.repeat(10).into_iter().map(|(line, reply)| (fleet.signed(line), reply)).collect();
        requests.iter().for_each(|(request, _)| tap.post(request));
        for (request, reply) in &requests {
            assert_eq!(tap.reply_to(request).text(), *reply);
        }
        wait_until("every child to be reaped", || listener.children().is_empty());
        wait_until("every pipe to be closed", || listener.usage().fds <= before);
    }
}

#[test]
fn gigabytes_of_output_take_little_memory_and_keep_the_status() {
    let fleet = Fleet::new();
    let listener = fleet.listen(&[&fleet.script("echo first; dd if=/dev/zero bs=1M count=4200 2>/dev/null; exit 42")]);
    let before = listener.usage().peak_rss;
    let reply = fleet.tap().request(&fleet.signed("")).text();
    assert!(reply.starts_with("42,first\n"));
    assert!(reply.ends_with(&format!("[truncated: the whole output had {} bytes]", 4200 * MIB + 6)));
    assert!(listener.usage().peak_rss < before + 16 * MIB, "{:?}", listener.usage());
}

#[test]
fn a_payload_that_cannot_be_an_argument_is_answered_with_the_reason() {
    let fleet = Fleet::new();
    let listener = fleet.listen(&[&fleet.script("echo ${#2}")]);
    let tap = fleet.tap();
    for (request, reason) in [
        (fleet.signed("a\0b"), "NUL byte"),
        (Message::new("a\0b").asking().sign(&fleet.admin.key), "NUL byte"),
        (fleet.signed("x".repeat(1_000_000)), "the payload of 1000000 bytes is over the kernel's limit"),
    ] {
        let reply = tap.request(&request).text();
        assert!(reply.starts_with("-1,") && reply.contains(reason), "{reply}");
        listener.wait_log(reason);
    }
    assert_eq!(tap.request(&fleet.signed("x".repeat(100_000))).text(), "0,100000\n");
}

#[test]
fn a_script_that_cannot_run_is_warned_of_at_the_start() {
    let fleet = Fleet::new();
    let tap = fleet.tap();
    for (script, cause) in [
        (fleet.path("missing"), "No such file"),
        ("no-such-program".into(), "on PATH"),
        (fleet.write("plain", "#!/bin/sh\n"), "Permission denied"),
        (fleet.mkdir("folder"), "is a directory"),
        (fleet.executable("windows", "#!/bin/sh\r\necho\r\n"), "CRLF"),
        (fleet.executable("marked", "\u{feff}#!/bin/sh\n"), "byte-order mark"),
        (fleet.executable("bare", "echo hello\n"), "#!/bin/sh"),
        (fleet.executable("orphan", "#! /no/such/shell -e\n"), "its interpreter /no/such/shell"),
    ] {
        let listener = fleet.listen(&[&script]);
        let log = listener.log();
        assert!(log.contains(&format!("the script {script} cannot run")) && log.contains(cause), "{log}");
        assert_eq!(tap.request(&fleet.signed("")).text(), "-1,");
        assert!(listener.wait_log("cannot start the script").contains(cause));
    }
}

#[test]
fn a_script_that_comes_after_the_start_runs() {
    let fleet = Fleet::new();
    let _listener = fleet.listen(&[&fleet.path("later")]);
    std::fs::rename(fleet.script("echo here"), fleet.path("later")).unwrap();
    assert_eq!(fleet.ask(&[]).out(), "net.web1,0,here\n");
}

#[test]
fn a_script_inherits_no_input_and_no_descriptor() {
    let fleet = Fleet::new();
    let script = fleet.script("cat; ls -l /proc/$$/fd | grep -c -e socket -e audit -e redb -e anon_inode");
    let run = fleet.node().command(&["--audit-log", "audit", "--state-dir", "state", &script]);
    let _listener = run.stdin("typed\n").ready();
    assert_eq!(fleet.ask(&[]).out(), "net.web1,1,0\n");
}

#[test]
fn a_prompt_on_the_listeners_terminal_fails_at_once() {
    let (fleet, terminal) = (Fleet::new(), harness::Terminal::open());
    let prompt = fleet.script("head -n 1 /dev/tty 2>/dev/null || { printf 'no terminal'; exit 9; }");
    let manifest =
        format!("module = 'builtin:run'\nsettings.verbs.ask = {{}}\ngrants.commands.ask.argv = ['{prompt}']");
    let listener = fleet.node().command(&["--policy", &fleet.write("run.toml", manifest), &prompt]);
    let _listener = listener.controlled_by(&terminal).ready();
    for verb in ["ping", "ask"] {
        assert_eq!(fleet.ask(&["-v", verb]).out(), "net.web1,9,no terminal\n");
    }
}
