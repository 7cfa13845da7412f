//! `tests/fixtures/lock-1/`: the first version of the record, the claim and the freeing must stay readable.
//!
//! `locks.json` and `waiters.json` are the streams, for a lock with two slots. The admin has freed a slot of
//! `net.web1`, which has then acquired one again. A `lock run` of the admin holds the other for a hundred years, and
//! a second one waits.

use harness::store::{LOCKS, WAITERS};
use harness::{Key, paths};
use serde_json::Value;

use crate::site::Site;

fn read(name: &str) -> String {
    std::fs::read_to_string(paths::fixture(&format!("lock-1/{name}"))).unwrap()
}

fn thaw() -> Site {
    let mut site = Site::prepared(1);
    let [admin, node] = ["admin.key", "node.key"].map(|name| Key::from_private(&read(name)));
    site.edit_all(|config| {
        (config.identities, config.peers) = (Vec::new(), Vec::new());
        config
    });
    site.admin.edit(|config| config.identity(&admin, "*").peer("net.web1", &node, "*"));
    site.nodes[0].edit(|config| config.identity(&node, "*"));
    for (stream, file) in [(LOCKS, "locks.json"), (WAITERS, "waiters.json")] {
        let entries: Vec<(String, String)> = serde_json::from_str(&read(file)).unwrap();
        site.store().put_all(stream, entries.into_iter().map(|(subject, text)| (subject, text.into())));
    }
    site
}

#[test]
fn the_holders_the_waiter_and_the_freeing_are_listed_as_they_were() {
    let site = thaw();
    // It stands in for the waiter's process.
    let tap = site.tap();
    tap.subscribe("remaphore._wake.*");
    let listed: Vec<Value> = read("list.jsonl").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(site.rows(), listed);
}

#[test]
fn the_holds_still_count_and_the_node_still_owns_its_slot() {
    let site = thaw();
    site.lock(0, "run job -n 2 --no-wait -- ./note never").exits(124).says("no slot");
    site.lock(1, "acquire job -n 2 --no-wait").exits(0);
    site.lock(1, "release job").exits(0).never_shows("nothing");
    site.lock(0, "run job -n 2 --no-wait -- ./note next").exits(0);
    assert_eq!(site.states(), ["holding ops.admin", "freed ops.admin"]);
}
