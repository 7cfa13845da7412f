//! A holder that is killed, frozen, cut off or freed: its command is dead before the next one starts.

use harness::store::LOCKS;
use harness::{Relay, Run, Signal, paths, wait_ended, wait_until};

use crate::site::{SHORT, Site};

const LOST: &str = "the command was ended, since its slot of the lock job is lost";

#[test]
fn a_command_outlasts_its_lease_and_a_restart_of_the_server() {
    let mut site = Site::of(2);
    let holder = site.hold(1, "--lease 8s -- ./work a");
    let (next, first_end) = (site.queue(2, "-- ./after a"), site.rows()[0]["until"].as_str().unwrap().to_owned());
    site.servers[0].restart();
    let store = site.store();
    let stored_at = || store.info(LOCKS)["state"]["last_ts"].as_str().unwrap().to_owned();
    wait_until("a renewal after the first lease", || stored_at() > first_end);
    assert_eq!(site.states(), ["holding net.web1", "waiting net.web2"]);
    site.finish("a");
    holder.wait().exits(0);
    next.wait().exits(0).prints("alone");
}

#[test]
fn kill_9_ends_the_group_at_once_and_the_slot_stays_taken() {
    let site = Site::of(1);
    let holder = site.hold(1, "--lease 1h -- ./stubborn a");
    holder.signal(Signal::KILL);
    wait_ended(&site.pids("a"));
    site.lock(0, "run job --no-wait -- ./note never").exits(124).says("no slot");
}

#[test]
fn the_slot_of_a_killed_holder_passes_on_when_its_lease_ends() {
    let site = Site::of(2);
    let holder = site.hold(1, &format!("{SHORT} -- ./stubborn a"));
    let next = site.queue(2, "-- ./after a");
    holder.signal(Signal::KILL);
    next.wait().exits(0).prints("alone");
    assert!(site.fence("after") > site.fence("a"));
}

#[test]
fn the_watchdog_ends_the_command_of_a_frozen_holder_which_then_frees_nothing() {
    let site = Site::of(2);
    let holder = site.hold(1, &format!("{SHORT} -- ./stubborn a"));
    let next = site.queue(2, &format!("-- {}", site.script("./after a; ./work b")));
    holder.signal(Signal::STOP);
    site.pids("b");
    assert_eq!(next.out(), "alone\n");
    holder.signal(Signal::CONT);
    holder.wait().exits(125).says(LOST).says("could not be renewed in time");
    assert_eq!(site.states(), ["holding net.web2"]);
}

#[test]
fn a_holder_that_is_cut_off_ends_its_command_before_the_next_starts() {
    let mut site = Site::of(2);
    let gate = site.gate(1);
    let holder = site.hold(1, &format!("{SHORT} -- ./stubborn a"));
    let next = site.queue(2, "-- ./after a");
    gate.hold(|_, _| true);
    next.wait().exits(0).prints("alone");
    gate.open();
    holder.wait().exits(125).says(LOST).says("could not be renewed in time");
}

#[test]
fn a_server_that_vanishes_ends_the_command() {
    let mut site = Site::of(1);
    let holder = site.hold(1, &format!("{SHORT} -- ./stubborn a"));
    site.servers[0].kill();
    wait_ended(&site.pids("a"));
    site.servers[0].restart();
    holder.wait().exits(125).says(LOST).says("could not be renewed in time");
}

#[test]
fn a_holder_stops_once_the_store_has_lost_its_slot() {
    let site = Site::of(1);
    let holder = site.hold(1, "--lease 8s -- ./stubborn a");
    site.store().restore(LOCKS, &[]);
    holder.wait().exits(125).says(LOST).says("the store no longer has it");
    site.lock(0, "run job --no-wait -- ./after a").exits(0).prints("alone");
    assert_eq!(site.read("asked"), "\n", "it should get one SIGTERM");
}

#[test]
fn freeing_a_live_holder_waits_until_its_command_is_dead() {
    let site = Site::of(2);
    let holder = site.hold(1, "--lease 8s -- ./stubborn a");
    let next = site.queue(2, "-- ./after a");
    site.lock(0, "release job --holder net.web1").exits(0).says("Waiting for net.web1 to stop");
    assert!(!site.states().contains(&"holding net.web1".into()));
    next.wait().exits(0).prints("alone");
    holder.wait().exits(125).says(LOST).says("it was freed with `lock release --holder`");
}

#[test]
fn a_grant_whose_answers_come_too_late_runs_nothing() {
    let mut site = Site::prepared(1);
    let relay = Relay::start(site.servers[0].address(), std::time::Duration::from_millis(520));
    site.nodes[0].edit(|config| config.set("server", &format!("nats://{}", relay.address())));
    site.lock(1, "run job --lease 1s -- ./note never").exits(125).says("the lease is too short to renew");
    assert!(!site.has("ran"));
}

#[test]
fn a_wall_clock_that_is_a_day_off_neither_ends_nor_stretches_a_lease() {
    let site = Site::of(2);
    let library = site.path("loose_clock.so");
    Run::new("cc").args(&["-shared", "-fPIC", "-o", &library]).arg(paths::fixture("loose_clock.c")).run().exits(0);
    let skewed = |seconds: &str, line: &str| {
        site.write("offset", seconds);
        site.control(1, &format!("lock {line}")).env("LD_PRELOAD", &library).run()
    };
    site.lock(2, "acquire job --lease 1h").exits(0);
    for wait in ["--no-wait", "-t 500ms"] {
        skewed("86400", &format!("run job {wait} -- ./note never")).exits(124).says("no slot");
    }
    skewed("86400", "list").exits(0).prints("holding  net.web2");
    site.lock(2, "release job").exits(0);
    skewed("86400", "acquire job --lease 2s").exits(0);
    skewed("-86400", "run job -- ./note behind").exits(0);
    assert!(site.fence("behind") > harness::now_ns() / 1000, "it should follow the fence of the clock that was ahead");
    assert_eq!(site.ran(), ["behind"]);
}
