//! First come, first served.

use harness::store::{LOCKS, WAITERS};
use harness::{Document, Process, Signal, wait_for, wait_until};

use crate::site::Site;

/// One waiter for each name, in that order.
fn line_up<const N: usize>(site: &Site, names: [&str; N]) -> [Process; N] {
    names.map(|name| site.queue(1, &format!("-- ./note {name}")))
}

fn all_succeed(runs: impl IntoIterator<Item = Process>) {
    runs.into_iter().for_each(|run| drop(run.wait().exits(0)));
}

#[test]
fn waiters_run_in_the_order_in_which_they_came() {
    let (site, names) = (Site::of(1), ["a", "b", "c", "d", "e", "f", "g", "h"]);
    site.lock(0, "acquire job").exits(0);
    let waiters = line_up(&site, names);
    site.lock(0, "release job").exits(0);
    site.lock(0, "run job -- ./note last").exits(0);
    all_succeed(waiters);
    assert_eq!(site.ran(), [&names[..], &["last"]].concat());
    assert!(names.map(|name| site.fence(name)).is_sorted_by(|earlier, later| earlier < later));
    assert_eq!(site.store().count(WAITERS), 0);
}

#[test]
fn two_slots_let_two_in_and_each_that_leaves_lets_the_next_in() {
    let site = Site::of(2);
    let holders = ["a", "b"].map(|who| site.hold(1, &format!("-n 2 -- ./work {who}")));
    let waiters = ["c", "d", "e"].map(|who| site.queue(2, &format!("-n 2 -- ./work {who}")));
    site.lock(0, "list").exits(0).prints("job: 2 of 2 slots taken, 3 waiting");
    for (leaves, enters) in [("b", "c"), ("c", "d"), ("a", "e")] {
        site.finish(leaves);
        site.pids(enters);
    }
    site.release();
    all_succeed(holders.into_iter().chain(waiters));
    assert_eq!(site.ran(), ["a", "b", "c", "d", "e"]);
    assert_eq!(site.most_at_once(), 2);
}

#[test]
fn a_rush_on_an_empty_server_never_exceeds_the_slots() {
    for slots in [1, 3] {
        let site = Site::of(2);
        let start =
            |number: usize| site.control(number % 3, &format!("lock run job -n {slots} -- ./work {number}")).spawn();
        let runs = Vec::from_iter((0..16).map(start));
        wait_until("all to hold or wait", || site.rows().len() == 16 && site.read("steps").lines().count() >= slots);
        site.release();
        all_succeed(runs);
        let fences = std::collections::BTreeSet::from_iter(site.ran().iter().map(|who| site.fence(who)));
        assert_eq!((site.most_at_once(), fences.len()), (slots as i32, 16));
    }
}

#[test]
fn dead_waiters_are_not_listed_and_hold_nobody_up() {
    let site = Site::of(1);
    site.lock(0, "acquire job").exits(0);
    let [a, b, c, d, e] = line_up(&site, ["a", "b", "c", "d", "e"]);
    drop([a, b, d]);
    site.wait_states(&["holding ops.admin", "waiting net.web1", "waiting net.web1"]);
    site.lock(0, "release job").exits(0);
    all_succeed([c, e]);
    assert_eq!(site.ran(), ["c", "e"]);
    assert_eq!(site.store().count(WAITERS), 0);
}

#[test]
fn a_frozen_waiter_is_passed_over_and_goes_to_the_back() {
    let site = Site::of(2);
    site.lock(0, "acquire job").exits(0);
    let [frozen, b, c] = ["./note a", "./work b", "./note c"].map(|command| site.queue(1, &format!("-- {command}")));
    frozen.signal(Signal::STOP);
    site.lock(0, "release job").exits(0);
    site.pids("b");
    frozen.signal(Signal::CONT);
    site.wait_states(&["holding net.web1", "waiting net.web1", "waiting net.web1"]);
    site.release();
    all_succeed([frozen, b, c]);
    assert_eq!(site.ran(), ["b", "c", "a"]);
}

#[test]
fn a_single_try_does_not_overtake_a_waiter() {
    let mut site = Site::of(2);
    let gate = site.gate(1);
    site.lock(0, "acquire job").exits(0);
    let waiter = site.queue(1, "-- ./work first");
    gate.hold(|_, message| message.starts_with("remaphore._store.locks."));
    site.lock(0, "release job").exits(0);
    wait_until("the waiter's write", || gate.is_holding());
    let tap = site.tap();
    tap.subscribe("remaphore._wake.*");
    let late = site.control(2, "lock run job --no-wait -- ./note never").spawn();
    // It has seen the free slot, and knocks on the waiter's door.
    tap.next();
    gate.open();
    late.wait().exits(124).says("no slot");
    site.release();
    all_succeed([waiter]);
    assert_eq!(site.ran(), ["first"]);
}

#[test]
fn waiters_send_nothing_while_they_wait_and_a_hand_over_wakes_only_the_first() {
    let mut site = Site::of(2);
    let (gate, store) = (site.gate(1), site.store());
    site.lock(0, "acquire job").exits(0);
    let _first = site.queue(2, "--lease 1h -- ./work first");
    let waiters = line_up(&site, ["a", "b", "c"]);
    // The renewals of another lock pass the time.
    let _clock = site.control(0, "lock run clock --lease 4s -- ./work clock").spawn();
    let renewals = |count| {
        let last = || store.info(LOCKS)["state"]["last_seq"].as_u64().unwrap();
        let end = last() + count;
        wait_until("renewals", || last() >= end);
    };
    // `lock list` has knocked on each waiter's door, which makes it look.
    wait_until("quiet", || {
        gate.take();
        renewals(2);
        gate.take().is_empty()
    });
    site.lock(0, "release job").exits(0);
    site.pids("first");
    renewals(6);
    assert_eq!(gate.take(), [""; 0]);
    site.release();
    all_succeed(waiters);
}

#[test]
fn a_waiter_gets_its_turn_in_order_after_the_queue_is_made_anew() {
    let site = Site::of(2);
    site.lock(0, "acquire job").exits(0);
    let [a] = line_up(&site, ["a"]);
    let store = site.store();
    let lost = Document::parse(&store.entries(WAITERS)[0].1).claim();
    store.restore(WAITERS, &[]);
    // Its ticket has the sequence of the one that was lost.
    let b = site.queue(2, "-- ./note b");
    // Unwoken, it would look only after half a minute.
    site.tap().publish(&format!("remaphore._wake.{}", lost["id"].as_str().unwrap()), "");
    let order = wait_for("both in the queue", || Some(site.states()).filter(|states| states.len() == 3));
    let [c] = line_up(&site, ["c"]);
    site.lock(0, "release job").exits(0);
    all_succeed([a, b, c]);
    // A look that was under way may have seen the loss first.
    assert_eq!(site.ran(), if order[1] == "waiting net.web1" { ["a", "b", "c"] } else { ["b", "a", "c"] });
}
