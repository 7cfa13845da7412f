//! `--stop-timeout`.

use harness::{Fleet, Message, Signal, takes_seconds};

#[test]
fn a_script_that_stops_its_own_listener_finishes_and_is_answered() {
    let fleet = Fleet::new();
    let script = fleet.script(&format!(
        "{} x hold; kill $PPID; until [ -e finish ]; do sleep 0.02; done; printf upgraded",
        fleet.recorder()
    ));
    let (listener, tap) = (fleet.listen(&["--stop-timeout", "1h", &script]), fleet.tap());
    let [running, queued] = ["running", "queued"].map(|payload| fleet.signed(payload));
    tap.post(&running);
    tap.post(&queued);
    // Once it has refused what came after it, the second message is in the queue.
    tap.publish("remaphore.all", &queued);
    listener.wait_log("replay");
    fleet.release();
    assert_eq!(tap.reply_to(&queued).text(), "-3,busy: the listener is stopping");
    fleet.write("finish", "");
    assert_eq!(tap.reply_to(&running).text(), "0,upgraded");
    listener.wait().dies_by(Signal::TERM);
}

#[test]
fn a_policy_may_take_longer_than_a_stop_otherwise_does() {
    let fleet = Fleet::new();
    let command = fleet.script("echo > started; sleep 11; printf done");
    let manifest = format!(
        "module = 'builtin:run'\nsettings.verbs.go = {{}}\ngrants.commands.go.argv = ['{command}']\nlimits.time = '1h'"
    );
    let listener = fleet.listen(&["--stop-timeout", "1h", "--policy", &fleet.write("go.toml", manifest)]);
    let (tap, request) = (fleet.tap(), Message::new("go").asking().sign(&fleet.admin.key));
    tap.post(&request);
    fleet.wait_file("started");
    listener.stop().dies_by(Signal::TERM);
    assert_eq!(tap.reply_to(&request).text(), "0,done");
}

#[test]
fn the_timeout_or_a_second_signal_ends_what_still_runs_and_the_reply_says_why() {
    for (timeout, is_repeated) in [("5s", false), ("1h", true)] {
        let fleet = Fleet::new();
        let (listener, tap) = (fleet.listen(&["--stop-timeout", timeout, &fleet.recorder()]), fleet.tap());
        let request = fleet.signed("hold");
        tap.post(&request);
        fleet.wait_file("ran");
        let reply = takes_seconds(if is_repeated { 0 } else { 5 }, || {
            listener.signal(Signal::TERM);
            if is_repeated {
                listener.wait_log("to finish");
                listener.signal(Signal::TERM);
            }
            tap.reply_to(&request).text()
        });
        assert!(reply.ends_with("[ended because the listener is stopping]"), "{reply}");
        listener.wait().dies_by(Signal::TERM);
    }
}
