//! `lock acquire`, `release` and `list`.

use harness::{Signal, wait_until};
use serde_json::{Value, json};

use crate::site::Site;

#[test]
fn a_slot_is_the_nodes_across_processes_and_a_restart_of_the_server() {
    let mut site = Site::of(2);
    site.lock(1, "release job").exits(0).says("there was nothing to release");
    assert_eq!(site.lock(1, "acquire job").exits(0).out(), "");
    let (before, waiter) = (site.rows(), site.control(2, "lock acquire job").spawn());
    site.wait_states(&["holding net.web1", "waiting net.web2"]);
    site.servers[0].restart();
    site.lock(1, "acquire job --no-wait").exits(0);
    site.lock(1, "run job --no-wait -- ./note never").exits(124).says("no slot");
    site.lock(0, "release job").exits(0).says("there was nothing to release");
    assert_eq!(site.rows()[0], before[0]);
    site.lock(1, "release job").exits(0).never_shows("nothing");
    waiter.wait().exits(0);
    assert_eq!(site.states(), ["holding net.web2"]);
    assert!(site.rows()[0]["fence"].as_u64() > before[0]["fence"].as_u64());
}

#[test]
fn a_node_is_its_key_and_its_destination_together() {
    let mut site = Site::of(3);
    let first = site.node().config.identities.clone();
    site.nodes[1].edit(|config| {
        config.identities = first;
        config
    });
    site.nodes[2].edit(|config| config.set("destination", "net.web1"));
    site.lock(1, "acquire job").exits(0);
    for host in [2, 3] {
        site.lock(host, "release job").exits(0).says("there was nothing to release");
        site.lock(host, "acquire job --no-wait").exits(124).says("no slot");
    }
}

#[test]
fn release_leaves_the_slot_of_a_run_alone_and_a_signal_ends_an_acquire() {
    let site = Site::of(1);
    let _holder = site.hold(1, "-- ./work a");
    site.lock(1, "release job").exits(0).says("there was nothing to release");
    let waiter = site.control(1, "lock acquire job").spawn();
    site.wait_states(&["holding net.web1", "waiting net.web1"]);
    waiter.stop().dies_by(Signal::TERM);
    assert_eq!(site.states(), ["holding net.web1"]);
}

#[test]
fn a_lease_ends_unless_the_slot_is_acquired_again() {
    let site = Site::of(2);
    site.lock(1, "acquire job --lease 1h").exits(0);
    assert!(site.rows()[0]["until"].is_string());
    site.lock(1, "acquire job").exits(0);
    assert!(site.rows()[0]["until"].is_null());
    site.lock(1, "acquire job --lease 2s").exits(0);
    wait_until("the end of the lease", || site.rows().is_empty());
    site.lock(2, "acquire job -n 2 --no-wait").exits(0);
    site.lock(1, "release job").exits(0).says("there was nothing to release");
    site.lock(1, "acquire job -n 2 --lease 2s").exits(0);
    wait_until("the end of the lease", || site.rows().len() == 1);
    site.lock(1, "release job").exits(0).says("there was nothing to release");
}

#[test]
fn freeing_an_acquired_lease_names_the_way_to_end_the_wait() {
    let site = Site::of(1);
    site.lock(1, "acquire job --lease 1h").exits(0);
    let freeing = site.control(0, "lock release job --holder net.web1").spawn();
    site.wait_states(&["holding net.web1", "freed ops.admin"]);
    site.lock(0, "list job").exits(0).prints(", being freed");
    site.lock(1, "release job").exits(0);
    freeing.wait().exits(0).says("Waiting for net.web1 to run `remaphorectl lock release job`");
}

#[test]
fn anothers_slot_is_freed_and_the_lock_records_who_did_it() {
    let site = Site::of(3);
    [1, 2].into_iter().for_each(|host| drop(site.lock(host, "acquire job -n 2").exits(0)));
    let (fence, waiter) = (site.rows()[0]["fence"].take(), site.queue(3, "-n 2 -- ./note next"));
    site.lock(0, "release job --holder net.web3").exits(3).says("`net.web3` holds no slot of the lock job");
    site.lock(0, "release job --holder net.web1").exits(0);
    waiter.wait().exits(0);
    assert_eq!(site.states(), ["holding net.web2", "freed ops.admin"]);
    let freed = site.rows().remove(1);
    assert_eq!(
        json!([freed["holder"], freed["fence"], freed["key"]]),
        json!(["net.web1", fence, site.admin.key.public])
    );
    site.lock(1, "list job").exits(0).prints(&format!("freed    net.web1, fence {fence}, by ops.admin at 2"));
}

#[test]
fn a_lock_remembers_its_last_eight_freeings() {
    let site = Site::of(1);
    let free = |_| {
        site.lock(1, "acquire job").exits(0);
        let fence = site.rows()[0]["fence"].take();
        site.lock(0, "release job --holder net.web1").exits(0);
        fence
    };
    let fences = Vec::from_iter((0..9).map(free));
    assert_eq!(Vec::from_iter(site.rows().iter().map(|row| row["fence"].clone())), fences[1..]);
}

#[test]
fn list_shows_the_locks_in_use_as_text_and_as_json() {
    let site = Site::of(2);
    assert_eq!(site.lock(0, "list").exits(0).out(), "");
    assert_eq!(site.lock(0, "list job").exits(0).out(), "job: free\n");
    site.lock(0, "run idle -- true").exits(0);
    site.lock(0, "acquire boot -n 3").exits(0);
    let (holder, waiter) = (site.hold(1, "-- ./work a"), site.queue(2, "-- true"));
    let [holder, waiter] = [&holder, &waiter].map(|run| format!("pid {}", run.pid()));
    site.lock(0, "list")
        .exits(0)
        .prints("boot: 1 of 3 slots taken, 0 waiting\n  holding  ops.admin, acquire, since 2")
        .prints(&format!("no lease\njob: 1 of 1 slot taken, 1 waiting\n  holding  net.web1, {holder}, since 2"))
        .prints(&format!("fence {}, lease until 2", site.fence("a")))
        .prints(&format!("\n  waiting  net.web2, {waiter}, since 2"))
        .never_shows("idle");

    let rows = site.lock(0, "list --json").exits(0).json();
    let time = |row: usize, field: &str| Value::from(rows[row][field].as_str().filter(|it| it.ends_with('Z')).unwrap());
    let key = |host| &site.host(host).key.public;
    let expected = json!([
        {"lock": "boot", "slots": 3, "state": "holding", "destination": "ops.admin", "key": key(0), "known": true,
            "since": time(0, "since"), "by": "acquire", "fence": rows[0]["fence"].as_u64().unwrap(), "until": null},
        {"lock": "job", "slots": 1, "state": "holding", "destination": "net.web1", "key": key(1), "known": true,
            "since": time(1, "since"), "by": holder, "fence": site.fence("a"), "until": time(1, "until")},
        {"lock": "job", "slots": 1, "state": "waiting", "destination": "net.web2", "key": key(2), "known": true,
            "since": time(2, "since"), "by": waiter},
    ]);
    assert_eq!(json!(rows), expected);
}

#[test]
fn a_stranger_holds_a_slot_and_is_marked_as_one() {
    let site = Site::of(2);
    site.lock(2, "acquire job").exits(0);
    site.lock(1, "run job --no-wait -- ./note never").exits(124).says("no slot");
    let key = &site.host(2).key.public;
    site.lock(1, "list").exits(0).prints(&format!("net.web2 (its own word, with the unknown key {key})"));
    assert_eq!(site.lock(1, "list --json").exits(0).json()[0]["known"], false);
    site.lock(1, "release job --holder net.web2").exits(0);
    site.lock(1, "run job --no-wait -- true").exits(0);
}

#[test]
fn each_subject_has_locks_of_its_own() {
    let mut site = Site::of(2);
    site.nodes[1].edit(|config| config.set("subject", "other.team"));
    [1, 2].into_iter().for_each(|host| drop(site.lock(host, "acquire job --no-wait").exits(0)));
    assert_eq!(site.states(), ["holding net.web1"]);
}
