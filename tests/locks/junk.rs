//! What is not valid in the streams is passed over: it frees no slot, and blocks none.

use harness::store::{LOCKS, WAITERS};
use harness::{Document, Key};
use serde_json::json;

use crate::site::Site;

/// Seven, so that one valid record still fits the lock's history.
fn junk(site: &Site, valid: &Document) -> [Vec<u8>; 7] {
    let (key, other) = (&site.admin.key, Key::generate());
    [
        Vec::new(),
        b"\xff\0junk".into(),
        valid.0.clone().into(),
        valid.signed_as(key, &other).into(),
        valid.with(|it| it["lock"] = json!("other")).signed(&[key]).into(),
        Document(valid.0.replacen(",1\n", ",2\n", 1)).signed(&[key]).into(),
        valid.with(|it| it["padding"] = json!("x".repeat(300_000))).signed(&[key]).into(),
    ]
}

fn last(site: &Site, stream: &str) -> Document {
    Document::parse(&site.store().entries(stream).pop().unwrap().1)
}

#[test]
fn junk_on_a_record_neither_frees_nor_takes_a_slot() {
    let site = Site::of(2);
    site.lock(1, "acquire job").exits(0);
    let (store, taken) = (site.store(), last(&site, LOCKS));
    for bytes in junk(&site, &taken.with(|record| record["holds"] = json!([]))) {
        store.put("locks.job", bytes);
        assert_eq!(site.lock(0, "list --json").exits(0).json().len(), 1);
    }
    site.lock(2, "run job --no-wait -- ./note never").exits(124).says("no slot");
    site.lock(1, "release job").exits(0).never_shows("nothing");
    junk(&site, &taken).iter().for_each(|bytes| store.put("locks.job", bytes));
    site.lock(2, "run job --no-wait -- ./note free").exits(0);
    (0..9).for_each(|_| store.put("locks.job", "junk"));
    site.lock(2, "run job --no-wait -- ./note buried").exits(0);
    assert_eq!(site.ran(), ["free", "buried"]);
}

#[test]
fn junk_and_old_tickets_in_the_queue_hold_nobody_up() {
    let site = Site::of(1);
    site.lock(0, "acquire job").exits(0);
    let dead = site.queue(1, "-- ./note never");
    let (store, ticket) = (site.store(), last(&site, WAITERS));
    drop(dead);
    let waiters = ["a", "b"].map(|who| {
        junk(&site, &ticket).iter().for_each(|bytes| store.put("waiters.job", bytes));
        for id in ["", "*", "two words", "a.b"] {
            store.put("waiters.job", ticket.with(|claim| claim["id"] = json!(id)).signed(&[&site.admin.key]));
        }
        site.queue(1, &format!("-- ./note {who}"))
    });
    site.wait_states(&["holding ops.admin", "waiting net.web1", "waiting net.web1"]);
    site.lock(0, "release job").exits(0);
    waiters.iter().for_each(|waiter| drop(waiter.wait().exits(0)));
    assert_eq!(site.ran(), ["a", "b"]);
    assert_eq!(store.count(WAITERS), 0);
}

#[test]
fn a_hold_with_a_forged_claim_counts_and_its_words_cannot_steer_a_terminal() {
    let (site, stranger) = (Site::of(1), Key::generate());
    site.lock(1, "acquire job").exits(0);
    let forged = last(&site, LOCKS).with(|record| {
        let claim = Document::parse(record["holds"][0]["claim"].as_str().unwrap().as_bytes());
        let claim = claim.with(|claim| claim["by"] = json!("\x1b[2J\nfree"));
        record["holds"][0]["claim"] = json!(claim.signed_as(&site.node().key, &stranger));
    });
    site.store().put("locks.job", forged.signed(&[&stranger]));
    site.lock(0, "acquire job --no-wait").exits(124).says("no slot");
    site.lock(0, "list").exits(0).prints("net.web1 (unproven)").never_shows("\x1b").never_shows("\nfree");
    assert_eq!(json!([site.rows()[0]["key"], site.rows()[0]["known"]]), json!([null, false]));
}

#[test]
fn the_fence_grows_past_one_from_a_clock_that_is_ahead() {
    let (site, ahead) = (Site::of(1), 1_u64 << 52);
    site.lock(1, "run job -- true").exits(0);
    let record = last(&site, LOCKS).with(|record| record["fence"] = json!(ahead));
    site.store().put("locks.job", record.signed(&[&Key::generate()]));
    site.lock(1, "run job -- ./note a").exits(0);
    assert_eq!(site.fence("a"), ahead + 1);
}
