//! `lock run`: what passes through to the command, and back.

use harness::store::{LOCKS, WAITERS};
use harness::{Signal, is_running, now_ns};

use crate::site::Site;

#[test]
fn input_output_arguments_and_the_status_pass_through() {
    let site = Site::of(1);
    let bytes = Vec::from_iter((0..=255).cycle().take(300_000));
    let copied = site.shell("cat; echo $WORD >&2").stdin(&bytes).env("WORD", "aside").run().exits(0);
    assert!(copied.stdout == bytes);
    assert_eq!(copied.stderr, "aside\n");
    let printed = site.control(1, "lock run job -- printf [%s] -n -- -c").args(&["a b", ""]).run().exits(0);
    assert_eq!(printed.out(), "[-n][--][-c][a b][]");
    for status in [1, 2, 124, 125, 255] {
        assert_eq!(site.shell(&format!("exit {status}")).run().exits(status).stderr, "");
        assert_eq!(site.states(), [""; 0]);
    }
    for signal in [Signal::TERM, Signal::KILL, Signal::PIPE] {
        site.shell(&format!("kill -{} $$", signal.as_raw())).run().dies_by(signal);
        assert_eq!(site.states(), [""; 0]);
    }
}

#[test]
fn signals_reach_the_command_which_keeps_its_slot() {
    let site = Site::of(1);
    let traps = "for it in HUP INT QUIT TERM USR1 USR2 ALRM WINCH; do trap \"echo got $it\" $it; done";
    let run = site.shell(&format!("ulimit -c 0; {traps}; echo up; until [ -e end ]; do sleep 0.05; done; exit 9"));
    let holder = run.spawn();
    holder.wait_out("up");
    for (signal, name) in [
        (Signal::HUP, "HUP"),
        (Signal::INT, "INT"),
        (Signal::QUIT, "QUIT"),
        (Signal::TERM, "TERM"),
        (Signal::USR1, "USR1"),
        (Signal::USR2, "USR2"),
        (Signal::ALARM, "ALRM"),
        (Signal::WINCH, "WINCH"),
    ] {
        holder.signal(signal);
        holder.wait_out(&format!("got {name}"));
    }
    assert_eq!(site.states(), ["holding net.web1"]);
    site.write("end", "");
    assert_eq!(holder.wait().exits(9).out().lines().count(), 9);
}

#[test]
fn a_signal_ends_a_waiter_or_a_holder_and_leaves_nothing_behind() {
    let site = Site::of(2);
    let holder = site.hold(1, "-- ./work a");
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let waiter = site.queue(2, "-- ./note never");
        waiter.signal(signal);
        waiter.wait().dies_by(signal);
        assert_eq!(site.store().count(WAITERS), 0);
    }
    holder.stop().dies_by(Signal::TERM);
    site.lock(2, "run job --no-wait -- ./after a").exits(0).prints("alone");
    assert_eq!(site.ran(), ["a", "after"]);
}

#[test]
fn no_slot_in_time_is_124() {
    let site = Site::of(2);
    let _holder = site.hold(1, "-- ./work a");
    let no_slot = "no slot of the lock job was free";
    site.lock(1, "run job --no-wait -- ./note never").exits(124).says(no_slot).says("remaphorectl lock list job");
    site.lock(2, "run job -t 1s -- ./note never").exits(124).says(&format!("{no_slot} within 1s"));
    site.lock(2, "acquire job -t 1ms").exits(124).says(no_slot);
    site.lock(2, "acquire job --no-wait").exits(124).says(no_slot);
    assert_eq!(site.store().count(WAITERS), 0);
    site.lock(2, "run Job --no-wait -- ./note other").exits(0);
    assert_eq!(site.ran(), ["a", "other"]);
}

#[test]
fn a_command_that_cannot_start_is_126_or_127_and_keeps_no_slot() {
    let site = Site::of(1);
    site.write("plain", "#!/bin/sh\n");
    site.executable("orphan", "#!/no/such/shell\n");
    site.lock(1, "run job -- ./plain").exits(126).says("cannot run ./plain");
    site.lock(1, "run job -- /").exits(126).says("cannot run /");
    site.lock(1, "run job -- ./orphan").exits(127).says("cannot run ./orphan");
    site.lock(1, "acquire job --no-wait").exits(0);
    // It would wait for ever, if it took its turn first.
    site.lock(0, "run job -- no-such-program").exits(127).says("cannot run no-such-program");
}

#[test]
fn background_children_are_dead_before_the_next_holder_starts() {
    let site = Site::of(2);
    let holder = site.hold(1, "-- ./stubborn a");
    let next = site.queue(2, "-- ./after a");
    assert!(site.pids("a").split(' ').all(|pid| is_running(pid.parse().unwrap())));
    site.finish("a");
    next.wait().exits(0).prints("alone");
    holder.wait().exits(0);
}

#[test]
fn the_fence_grows_also_after_a_lost_store() {
    let mut site = Site::of(2);
    let fence = |site: &Site, host| -> u64 {
        site.lock(host, "run job -- printenv REMAPHORE_FENCE").exits(0).out().trim_end().parse().unwrap()
    };
    let mut fences = vec![now_ns() / 1000];
    fences.extend((0..12).map(|turn| fence(&site, turn % 3)));
    assert_eq!(site.store().count(LOCKS), 8);
    site.servers[0].lose_store();
    fences.extend([fence(&site, 1), now_ns() / 1000]);
    assert!(fences.is_sorted_by(|earlier, later| earlier < later), "{fences:?}");
}
