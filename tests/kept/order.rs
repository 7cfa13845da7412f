//! In order, with no gap and no double, whatever the connection and the store do.

use harness::store::KEPT;
use harness::{Signal, wait_until};

use crate::site::{Site, acted_in_all};

#[test]
fn across_the_switch_from_stored_to_live() {
    let site = Site::prepared(1);
    let payloads: Vec<_> = (0..1530).map(|number| number.to_string()).collect();
    site.store().put_all(KEPT, payloads[..1500].iter().map(|payload| site.entry(payload)));
    let listener = std::thread::scope(|scope| {
        scope.spawn(|| payloads[1500..].iter().for_each(|payload| site.keep(payload)));
        site.serve("--json")
    });
    assert_eq!(acted_in_all(&site, &listener, ""), payloads);
}

#[test]
fn a_plain_message_waits_for_the_kept_ones_before_it() {
    let mut site = Site::of(1);
    site.keep("kept");
    let gate = site.gate();
    gate.hold(|_, message| message.contains("kept.message."));
    let listener = site.serve("--json");
    wait_until("the first read", || gate.is_holding());
    site.send(&["plain"]);
    gate.open();
    assert_eq!(acted_in_all(&site, &listener, ""), ["kept", "plain"]);
}

#[test]
fn across_a_reconnect() {
    let mut site = Site::of(1);
    let listener = site.serve("--json");
    site.keep("before");
    listener.wait_out("before");
    listener.signal(Signal::STOP);
    site.servers[0].restart();
    ["away1", "away2"].iter().for_each(|payload| site.keep(payload));
    listener.signal(Signal::CONT);
    listener.wait_out("away2");
    assert_eq!(acted_in_all(&site, &listener, ""), ["before", "away1", "away2"]);
}

#[test]
fn across_a_store_that_is_rolled_back_under_the_listener() {
    let site = Site::of(1);
    let (listener, store) = (site.serve("--json"), site.store());
    site.keep("a");
    let backup = store.entries(KEPT);
    ["b", "c", "d"].iter().for_each(|payload| site.keep(payload));
    listener.wait_out("\"d\"");
    store.restore(KEPT, &backup);
    site.keep("e");
    assert_eq!(acted_in_all(&site, &listener, ""), ["a", "b", "c", "d", "e"]);
}

#[test]
fn across_a_lost_store_that_has_grown_past_its_old_end() {
    let mut site = Site::of(1);
    let listener = site.serve("--json");
    ["a", "b"].iter().for_each(|payload| site.keep(payload));
    listener.wait_out("\"b\"");
    listener.signal(Signal::STOP);
    site.servers[0].lose_store();
    ["c", "d", "e"].iter().for_each(|payload| site.keep(payload));
    listener.signal(Signal::CONT);
    listener.wait_out("\"e\"");
    assert_eq!(acted_in_all(&site, &listener, ""), ["a", "b", "c", "d", "e"]);
}
