//! Which kept messages a listener that starts late takes, and how much it reads for that.

use harness::store::KEPT;
use harness::{Envelope, Message, now_ns, wait_until};

use crate::site::{HOUR, SECOND, Site, acted_in_all, outlive_a_second, words};

#[test]
fn a_late_waiter_hears_each_time_that_it_waits() {
    let site = Site::of(1);
    site.keep("-u upload_done");
    for _ in 0..2 {
        site.node().command(&words("-u upload_done --since 1h")).run().exits(0);
    }
    site.node().command(&words("-u other --since 1h -t 300ms")).run().exits(1);
}

#[test]
fn an_early_waiter_hears_before_there_is_any_stream() {
    let site = Site::of(1);
    let waits = ["-u done --since 1h", "-u done"].map(|line| site.listen(&words(line)));
    site.keep("-u done");
    waits.iter().for_each(|wait| drop(wait.wait().exits(0)));
}

#[test]
fn both_sides_must_opt_in() {
    let site = Site::of(1);
    site.keep("-u kept yesterday");
    site.send(&words("-u plain yesterday"));
    for (id, flags) in [("kept", ""), ("plain", "--since 1h")] {
        let wait = site.listen(&words(&format!("-u {id} --json {flags}")));
        site.send(&["-u", id, "today"]);
        assert_eq!(wait.wait().exits(0).json()[0]["payload"], "today");
    }
}

#[test]
fn with_a_state_folder_each_message_releases_one_wait() {
    let site = Site::of(1);
    ["a", "b", "c"].iter().for_each(|payload| site.keep(payload));
    for payload in ["a", "b", "c"] {
        let lines = site.serve("-o --json").wait().exits(0).json();
        assert_eq!((lines.len(), &lines[0]["payload"]), (1, &payload.into()));
    }
}

#[test]
fn since_bounds_the_age_and_keep_the_life() {
    let site = Site::of(1);
    site.run("-s --keep 1s expired").exits(0);
    let aged = |payload, minutes: u64| Message::new("ping").payload(payload).at(now_ns() - minutes * 60 * SECOND);
    let ahead = Message::new("ping").payload("from the future").at(now_ns() + HOUR / 2);
    let messages = [aged("too old", 61), aged("older than allow_skew", 59), ahead];
    site.store().put_all(KEPT, messages.map(|message| site.sealed(message).entry(&site.admin.key)));
    outlive_a_second();
    assert_eq!(acted_in_all(&site, &site.serve("--json"), ""), ["older than allow_skew"]);
}

#[test]
fn a_message_that_expires_in_the_queue_does_not_run() {
    let site = Site::of(1);
    let listener = site.record("");
    site.keep("hold");
    site.wait_ran("hold");
    site.run("-s --keep 1s brief").exits(0);
    outlive_a_second();
    site.release();
    assert_eq!(site.ran_in_all(), ["hold"]);
    assert!(listener.is_running());
}

#[test]
fn many_old_entries_are_skipped_in_few_reads() {
    let mut site = Site::prepared(1);
    let old = site.sealed(Message::new("ping").payload("old").at(now_ns() - HOUR)).entry(&site.admin.key);
    site.store().put_all(KEPT, vec![old; 5000]);
    let stored = now_ns();
    wait_until("their age", || now_ns() > stored + 4 * SECOND);
    // Dated ahead, so that a slow start cannot make them too old.
    let wanted = ["a", "b", "c"].map(|text| Message::new("ping").payload(text).at(now_ns() + 100 * SECOND));
    site.store().put_all(KEPT, wanted.map(|message| site.sealed(message).entry(&site.admin.key)));
    let gate = site.gate();
    let listener = site.listen(&words("--since 3s --state-dir state --json"));
    listener.wait_out("\"c\"");
    assert_eq!(listener.acted_on(), ["a", "b", "c"]);
    let reads = gate.take().len();
    assert!(reads < 100, "{reads} reads");
}

#[test]
fn a_wait_for_one_id_reads_no_others_and_makes_no_consumer() {
    let mut site = Site::prepared(1);
    let other = |number: u32| {
        let place = Envelope::place("remaphore.all", "plain").replace('_', &hex::encode(number.to_string()));
        (place, b"junk, which a reader would complain of".to_vec())
    };
    site.store().put_all(KEPT, (0..1000).map(other));
    site.keep("-u wanted");
    site.store().put_all(KEPT, (1000..2000).map(other));
    let gate = site.gate();
    site.node().command(&words("-u wanted --since 1h")).run().exits(0).never_shows("malformed");
    let calls = gate.take();
    assert!((1..10).contains(&calls.len()), "{calls:?}");
    assert!(calls.iter().all(|call| call.contains(".GET.remaphore_kept ")), "{calls:?}");
}
