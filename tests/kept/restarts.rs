//! What the next listener on a state folder takes.

use std::collections::BTreeSet;

use harness::store::KEPT;
use harness::{Message, Process, Signal, now_ns, wait_until};

use crate::site::{SECOND, Site, outlive_a_second, words};

#[test]
fn it_takes_only_what_came_meanwhile() {
    let site = Site::of(1);
    let listener = site.record("");
    site.keep("a");
    site.wait_ran("a");
    listener.stop();
    site.keep("b");
    let _listener = site.record("");
    assert_eq!(site.ran_in_all(), ["a", "b"]);
}

#[test]
fn it_knows_the_plain_copies_that_were_taken_without_since() {
    let site = Site::of(2);
    let listener = site.listen(&["--state-dir", "state1", &site.recorder()]);
    for (flags, payload) in [("", "all"), ("--except net.web2", "chosen")] {
        site.keep(&format!("{flags} {payload}"));
        site.wait_ran(payload);
    }
    listener.stop();
    let _listener = site.record("");
    assert_eq!(site.ran_in_all(), ["all", "chosen"]);
}

#[test]
fn a_longer_since_runs_nothing_again() {
    let mut site = Site::prepared(1);
    site.nodes[0].edit(|config| config.set("allow_skew", "1s"));
    let listener = site.listen(&words(&format!("--since 1s --state-dir state1 {}", site.recorder())));
    let tap = site.tap();
    for payload in ["a", "b"] {
        outlive_a_second();
        // A late start of the script must not make it too old.
        let message = Message::new("ping").payload(payload).at(now_ns() + SECOND * 9 / 10);
        tap.publish("remaphore.all", message.sign(&site.admin.key));
        site.store().put_all(KEPT, [site.sealed(message).entry(&site.admin.key)]);
        site.wait_ran(payload);
        outlive_a_second();
    }
    listener.stop();
    let _listener = site.record("");
    assert_eq!(site.ran_in_all(), ["a", "b"]);
}

/// One job runs, and a message and a job wait behind it. Gives the ids of the two jobs.
fn busy(site: &Site, flags: &str) -> (Process, [String; 2]) {
    let listener = site.record(&format!("--metrics 127.0.0.1:0 {flags}"));
    let running = site.detach("hold");
    site.wait_ran("hold");
    site.keep("message");
    let waiting = site.detach("job");
    wait_until("the queue", || listener.metric("remaphore_queued_messages") == 3);
    (listener, [running, waiting])
}

#[test]
fn after_kill_9_the_waiting_run_and_the_interrupted_is_reported() {
    let site = Site::of(1);
    let (listener, [running, waiting]) = busy(&site, "");
    drop(listener);
    let listener = site.record("");
    assert!(listener.wait_log("interrupted").contains(&running));
    site.outcome(&running).exits(4).prints("net.web1,-1,interrupted: the listener died while it ran");
    site.outcome(&waiting).exits(0);
    assert_eq!(site.ran_in_all(), ["hold", "message", "job"]);
    listener.stop();
    site.record("").stop().never_shows(&running);
}

#[test]
fn an_interrupted_message_is_reported_once_and_not_run_again() {
    let site = Site::of(1);
    site.keep("-v upgrade hold");
    let listener = site.record("");
    site.wait_ran("hold");
    drop(listener);
    let listener = site.record("");
    assert!(listener.wait_log("interrupted").contains("upgrade from ops.admin (kept"));
    assert_eq!(site.ran_in_all(), ["hold"]);
    listener.stop();
    site.record("").stop().never_shows("interrupted");
}

#[test]
fn a_graceful_stop_finishes_what_runs_and_leaves_the_waiting_to_the_next() {
    let site = Site::of(1);
    let (listener, [running, waiting]) = busy(&site, "--stop-timeout 100s");
    listener.signal(Signal::TERM);
    listener.wait_log("stopping");
    site.release();
    listener.wait();
    assert_eq!(site.ran(), ["hold"]);
    site.control(&format!("job show {running}")).exits(0);
    site.control(&format!("job show {waiting}")).exits(4).says("1 of 1 silent");
    let listener = site.record("");
    site.outcome(&waiting).exits(0);
    assert_eq!(site.ran_in_all(), ["hold", "message", "job"]);
    listener.stop().never_shows("interrupted");
}

#[test]
fn kill_9_at_any_moment_leaves_each_message_run_once_or_reported() {
    let site = Site::prepared(1);
    let sealed = |number: u32| site.sealed(Message::new(&format!("v{number}")).payload(number.to_string()));
    site.store().put_all(KEPT, (0..120).map(|number| sealed(number).entry(&site.admin.key)));
    let mut log = String::new();
    for round in 0..6 {
        let (before, listener) = (site.ran().len(), site.record(""));
        wait_until("some scripts", || site.ran().len() > before + round || site.ran().contains(&"119".into()));
        log += &listener.log();
    }
    let listener = site.record("");
    let ran = site.ran_in_all();
    log += &listener.log();
    assert_eq!(BTreeSet::from_iter(&ran).len(), ran.len(), "{ran:?}");
    for number in (0..120).filter(|number| !ran.contains(&number.to_string())) {
        let is_report = |line: &str| line.contains(&format!("v{number} from")) && line.contains("interrupted");
        assert!(log.lines().any(is_report), "{number} was lost: {log}");
    }
}

#[test]
fn a_message_does_not_outgrow_since_behind_a_backlog() {
    let site = Site::prepared(1);
    let _listener = site.listen(&["--since", "3s", "--state-dir", "state", "--jobs", "1", &site.recorder()]);
    site.keep("hold");
    site.wait_ran("hold");
    // More than a listener reads ahead. None can be a script's argument, so each only fails.
    let large = site.write("large", vec![0; 900_000]);
    (0..7).for_each(|_| site.keep(&format!("--payload-file {large}")));
    site.keep("last");
    (0..4).for_each(|_| outlive_a_second());
    site.release();
    site.wait_ran("last");
}
