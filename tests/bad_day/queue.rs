//! Good messages that outrun a slow script.

use harness::{Fleet, Key, Message, takes_seconds, wait_until};

use crate::floods::patient_server;
use crate::{MIB, messages_in_log};

#[test]
fn past_the_queues_bounds_every_request_is_answered_as_busy() {
    let flood = std::env::var("REMAPHORE_FLOOD").map_or(17_000, |size| size.parse::<usize>().unwrap() / 5);
    // The message that holds the script has a place, and some of the bytes.
    for (size, payload, places) in [(flood, 0, 16_383), (100, 1_000_000, 67)] {
        let fleet = Fleet::on(vec![patient_server()], 1);
        let (listener, tap) = (fleet.listen(&["--metrics", "127.0.0.1:0", &fleet.recorder()]), fleet.tap());
        let (idle, publisher, busy) = (listener.usage().rss, fleet.tap(), size - places);
        tap.subscribe("remaphore.*");
        publisher.publish("remaphore.all", fleet.signed("hold"));
        fleet.wait_file("ran");
        (0..size).for_each(|_| publisher.queue("remaphore.all", fleet.signed(vec![b'x'; payload])));
        publisher.flush();
        let mut replies = Vec::new();
        let mut wait_replies = |count| {
            wait_until("the replies", || {
                replies.extend(
                    tap.take()
                        .iter()
                        .filter(|heard| heard.subject != "remaphore.all")
                        .map(|heard| heard.message().text()),
                );
                replies.len() >= count
            });
            std::mem::take(&mut replies)
        };
        assert_eq!(wait_replies(busy), vec!["-3,busy: the queue is full"; busy]);
        assert_eq!(listener.metric("remaphore_queued_messages"), places as u64 + 1);
        assert_eq!(
            listener.metric("remaphore_messages_total{handler=\"none\",policy=\"\",decision=\"busy\"}"),
            busy as u64
        );
        let grown = listener.usage().peak_rss - idle;
        println!("{size} requests with {payload} bytes: {} MiB more", grown / MIB);
        assert!(grown < 256 * MIB, "it grew by {} MiB", grown / MIB);
        let log = listener.stop().stderr;
        // On a slow machine, the time for the last replies can end before the queue is empty.
        let left =
            log.split_once("stopping with ").map_or(0, |(_, rest)| rest.split(' ').next().unwrap().parse().unwrap());
        let logged = messages_in_log(&log, "busy: ", "busy") as usize;
        assert!(logged <= size && logged + left >= size, "{log}");
        assert_eq!(fleet.ran(), ["hold"]);
    }
}

#[test]
fn a_message_that_waits_past_the_queue_timeout_does_not_run() {
    let fleet = Fleet::new();
    let (_listener, tap) = (fleet.listen(&["--queue-timeout", "5s", &fleet.recorder()]), fleet.tap());
    let hold = fleet.signed("hold");
    tap.post(&hold);
    fleet.wait_file("ran");
    let late = takes_seconds(5, || tap.request(&fleet.signed("late")));
    assert_eq!(late.text(), "-3,busy: it waited longer than --queue-timeout");
    fleet.release();
    assert_eq!(tap.reply_to(&hold).text(), "0,", "the timeout is for waiting, and not for running");
    tap.request(&fleet.signed("next"));
    assert_eq!(fleet.ran(), ["hold", "next"]);
}

#[test]
fn a_message_whose_right_is_revoked_while_it_waits_does_not_run() {
    let (mut fleet, removed, narrowed) = (Fleet::new(), Key::generate(), Key::generate());
    fleet.nodes[0].edit(|config| config.peer("ops.removed", &removed, "*").peer("ops.narrowed", &narrowed, "*"));
    let (listener, tap) = (fleet.listen(&["--metrics", "127.0.0.1:0", &fleet.recorder()]), fleet.tap());
    let revoked = [&removed, &narrowed].map(|key| Message::new("ping").payload("revoked").asking().sign(key));
    let kept = fleet.signed("kept");
    [&fleet.signed("hold"), &revoked[0], &revoked[1], &kept].into_iter().for_each(|request| tap.post(request));
    wait_until("all to be queued", || listener.metric("remaphore_queued_messages") == 4);
    fleet.nodes[0].edit(|config| {
        config.remove_peer("ops.removed").remove_peer("ops.narrowed").peer("ops.narrowed", &narrowed, "other")
    });
    listener.reload();
    fleet.release();
    for request in &revoked {
        assert_eq!(tap.reply_to(request).text(), "-3,busy: its sender's right was revoked while it waited");
    }
    tap.reply_to(&kept);
    assert_eq!(fleet.ran(), ["hold", "kept"]);
}

#[test]
fn replies_for_a_server_that_is_away_are_bounded_and_the_rest_counted() {
    let fleet = Fleet::on(vec![patient_server()], 1);
    let script = fleet.script("until [ -e released ]; do sleep 0.02; done; head -c 1000000 /dev/zero");
    let (listener, tap) = (fleet.listen(&["--metrics", "127.0.0.1:0", &script]), fleet.tap());
    let idle = listener.usage().rss;
    (0..300).for_each(|_| tap.publish("remaphore.all", fleet.signed("")));
    wait_until("all to be queued", || listener.metric("remaphore_queued_messages") == 300);
    fleet.servers[0].freeze();
    fleet.release();
    listener.wait_log_count("handled by the script", 300);
    listener.wait_log("cannot send a reply: too much is already waiting for the server");
    assert!(listener.metric("remaphore_unsent_replies_total") > 100);
    assert!(listener.usage().peak_rss < idle + 200 * MIB, "{:?}", listener.usage());
    fleet.servers[0].thaw();
    wait_until("the rest to go out", || listener.metric("remaphore_queued_messages") == 0);
}

#[test]
fn messages_that_wait_for_the_disk_or_a_pipe_take_no_thread_each() {
    let fleet = Fleet::new();
    let listener =
        fleet.listen(&["--json", "--audit-log", "audit", "--state-dir", "state", "--policy", "builtin:echo"]);
    let tap = fleet.tap();
    tap.request(&fleet.signed(""));
    let before = listener.usage().threads;
    (0..500).for_each(|_| tap.queue("remaphore.all", fleet.signed("")));
    tap.flush();
    listener.wait_log_count("handled by policy", 501);
    assert!(listener.usage().threads <= before, "{before} threads became {:?}", listener.usage());
    assert_eq!(listener.out().lines().count(), 501);
}
