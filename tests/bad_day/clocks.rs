//! Clocks that disagree, and one that steps.

use harness::{Fleet, Message, Process, Run, now_ns, wait_until};

const SECOND: u64 = 1_000_000_000;
const DAY: i64 = 86_400;

#[test]
fn a_refusal_for_skew_names_the_peer_the_amount_and_the_side() {
    let fleet = Fleet::new();
    let (listener, tap) = (fleet.listen(&[&fleet.recorder()]), fleet.tap());
    for (side, time) in [("ahead", now_ns() + 3600 * SECOND), ("behind", now_ns() - 3600 * SECOND)] {
        tap.post(&Message::new("ping").at(time).sign(&fleet.admin.key));
        let line = listener.wait_log(side);
        let seconds =
            line.split_once("refused a message from ops.admin: clock ").unwrap().1.split_once(" s ").unwrap().0;
        assert!((seconds.parse::<f64>().unwrap() - 3600.0).abs() < 240.0, "{line}");
    }
    for (payload, time) in [("early", now_ns() + 300 * SECOND), ("late", now_ns() - 300 * SECOND)] {
        tap.request(&Message::new("ping").at(time).payload(payload).asking().sign(&fleet.admin.key));
    }
    assert_eq!(fleet.ran(), ["early", "late"]);
}

#[test]
fn extreme_times_are_refused() {
    let fleet = Fleet::new();
    let (listener, tap) = (fleet.listen(&[&fleet.recorder()]), fleet.tap());
    let times = [
        ("0", "behind"),
        ("1", "behind"),
        ("7fffffffffffffff", "ahead"),
        ("8000000000000000", "malformed time"),
        ("ffffffffffffffff", "malformed time"),
        ("10000000000000000", "malformed time"),
        ("-1", "malformed time"),
        ("-8000000000000000", "malformed time"),
        ("", "malformed time"),
    ];
    for (count, (time, cause)) in (1..).zip(times) {
        tap.post(&fleet.admin.key.sign(format!("**,{time},00,ping,Q,{time}").as_bytes()));
        assert!(listener.wait_log_count("refused a message", count).contains(cause), "{time}");
    }
    tap.request(&fleet.signed("good"));
    assert_eq!(fleet.ran(), ["good"]);
}

#[test]
fn extreme_times_act_once_under_the_longest_durations() {
    let (mut fleet, longest) = (Fleet::new(), "2562047h47m16.854775807s");
    fleet.nodes[0].edit(|config| config.set("allow_skew", longest));
    let flags =
        ["-t", longest, "--queue-timeout", longest, "--script-timeout", longest, "--json", "--state-dir", "state"];
    let listener = fleet.listen(&[&flags[..], &[&fleet.recorder()]].concat());
    let tap = fleet.tap();
    for time in [i64::MAX as u64, 1] {
        let request = Message::new("ping").at(time).payload(time.to_string()).asking().sign(&fleet.admin.key);
        assert_eq!(tap.request(&request).text(), "0,");
        tap.post(&request);
    }
    listener.wait_log_count("replay", 2);
    assert_eq!(fleet.ran(), [i64::MAX.to_string(), "1".into()]);
}

/// A listener whose wall clock is off by the seconds in the file `offset`.
fn listen_with_a_loose_clock(fleet: &Fleet, args: &[&str]) -> Process {
    let (source, library) = (harness::paths::fixture("loose_clock.c"), fleet.path("loose_clock.so"));
    Run::new("cc").args(&["-shared", "-fPIC", "-o", &library]).arg(source).run().exits(0);
    fleet.node().command(args).env("LD_PRELOAD", library).ready()
}

#[test]
fn a_step_of_the_clock_reopens_no_replay() {
    let fleet = Fleet::new();
    let flags = ["--metrics", "127.0.0.1:0", "--state-dir", "state", "-t", "1h"];
    let (listener, tap) = (listen_with_a_loose_clock(&fleet, &flags), fleet.tap());
    let step = |seconds: i64| fleet.write("offset", seconds.to_string());
    let count =
        |listener: &Process, reason| listener.metric(&format!("remaphore_dropped_total{{reason=\"{reason}\"}}"));
    let matched = |listener: &Process| listener.log().matches("matched").count();
    let old: Vec<_> = (0..200).map(|_| fleet.signed("")).collect();
    let send_old = || old.iter().for_each(|request| tap.publish("remaphore.all", request));
    send_old();
    listener.wait_log_count("matched", 200);

    // A day later, the next message makes the listener forget most of the old ones.
    step(DAY);
    tap.request(&Message::new("ping").at(now_ns() + DAY as u64 * SECOND).asking().sign(&fleet.admin.key));
    for (seconds, refused) in [(DAY, 200), (-DAY, 400), (-100_000 * DAY, 600), (200_000 * DAY, 800)] {
        step(seconds);
        send_old();
        wait_until("refusals for skew", || count(&listener, "skew") == refused);
    }
    step(0);
    send_old();
    tap.request(&fleet.signed("the peer is heard again"));
    assert_eq!((count(&listener, "replay"), matched(&listener)), (200, 202));

    drop(listener);
    let listener = fleet.listen(&flags);
    send_old();
    tap.request(&fleet.signed("and after a restart"));
    assert_eq!((count(&listener, "replay"), matched(&listener)), (200, 1));
}
