//! The streams, the oldest server, and clusters that lose their leader.

use harness::store::{LOCKS, WAITERS};
use harness::{Server, ServerBuilder, Signal, wait_for};
use serde_json::json;

use crate::site::{SHORT, Site};

#[test]
fn storage_init_gives_each_stream_a_size_and_the_locks_no_age() {
    let site = Site::of(1);
    site.lock(1, "acquire job").exits(0);
    site.control(0, "storage init --size 16MiB --keep 1s").run().exits(0).prints(LOCKS).prints(WAITERS);
    let limits = [LOCKS, WAITERS].map(|stream| {
        let config = site.store().info(stream)["config"].take();
        ["max_bytes", "max_age"].map(|limit| config[limit].as_u64().unwrap())
    });
    assert_eq!(limits, [[1 << 20, 0], [1 << 20, 7 * 24 * 3600 * 1_000_000_000]]);
    assert_eq!(site.states(), ["holding net.web1"]);
}

#[test]
fn doctor_tries_the_rights_and_makes_and_stores_nothing() {
    let site = Site::of(1);
    let doctor = || site.ctl(&["doctor"]).exits(0).prints("may take locks");
    doctor().never_shows(LOCKS);
    assert_eq!([LOCKS, WAITERS].map(|it| site.store().api("INFO", it, json!({}))["error"]["code"].take()), [404, 404]);
    site.control(0, "storage init --size 1MiB").run().exits(0);
    doctor().prints("remaphore_locks: 0 of 65536 bytes").prints("remaphore_waiters: 0 of 65536 bytes");
    assert_eq!([LOCKS, WAITERS].map(|stream| site.store().count(stream)), [0, 0]);
    site.store().put("locks.junk", vec![0; 62_000]);
    assert!(doctor().out().lines().any(|line| line.contains("warning") && line.contains(LOCKS)));
}

#[test]
fn the_streams_make_themselves_though_someone_subscribes_to_everything() {
    let site = Site::of(2);
    let tap = site.tap();
    tap.subscribe("remaphore.>");
    let (holder, waiter) = (site.hold(1, "-- ./work a"), site.queue(2, "-- ./after a"));
    site.release();
    holder.wait().exits(0);
    waiter.wait().exits(0).prints("alone");
}

#[test]
fn the_oldest_server_queues_frees_and_ends_a_lease() {
    let site = Site::on(vec![Server::builder().oldest().jetstream().start()], 2);
    site.lock(2, "acquire job").exits(0);
    let [dead, first, second] =
        ["./note never", "./stubborn a", "./after a"].map(|command| site.queue(1, &format!("{SHORT} -- {command}")));
    drop(dead);
    site.lock(0, "release job --holder net.web2").exits(0);
    site.pids("a");
    site.wait_states(&["holding net.web1", "waiting net.web1", "freed ops.admin"]);
    first.signal(Signal::KILL);
    second.wait().exits(0).prints("alone");
    assert_eq!(site.ran(), ["a", "after"]);
    assert_eq!(site.lock(0, "list").exits(0).out(), "");
}

fn go_on_without_the_leader(servers: ServerBuilder) {
    let mut site = Site::on(servers.jetstream().cluster(), 3);
    // An election may take longer than the default lease allows.
    let holder = site.hold(1, "--lease 2m -- ./work a");
    let waiters = [(2, "b"), (3, "c")].map(|(host, who)| site.queue(host, &format!("-- ./work {who}")));
    assert_eq!([LOCKS, WAITERS].map(|stream| site.store().info(stream)["config"]["num_replicas"].take()), [3, 3]);
    let leader = wait_for("a leader", || {
        let name = site.store().info(LOCKS)["cluster"]["leader"].take();
        site.servers.iter().position(|server| name == server.name())
    });
    site.servers.remove(leader);
    wait_for("the same holder and waiters", || {
        let list = site.lock(0, "list job").out();
        list.starts_with("job: 1 of 1 slot taken, 2 waiting\n  holding  net.web1").then_some(())
    });
    site.release();
    waiters.iter().chain([&holder]).for_each(|run| drop(run.wait().exits(0)));
    assert_eq!(site.ran(), ["a", "b", "c"]);
    assert!(["a", "b", "c"].map(|who| site.fence(who)).is_sorted_by(|earlier, later| earlier < later));
    assert_eq!(site.most_at_once(), 1);
}

#[test]
fn a_cluster_keeps_the_holder_and_the_queue_when_its_leader_is_killed() {
    go_on_without_the_leader(Server::builder());
}

#[test]
fn a_cluster_of_the_oldest_servers_does_too() {
    go_on_without_the_leader(Server::builder().oldest());
}
