//! A broker that changes, moves, repeats and invents what is stored.

use harness::store::{KEPT, REPLIES};
use harness::{Envelope, Fleet, Key, Message, Server, Tap, now_ns};

use crate::site::{HOUR, SECOND, Site, acted_in_all, words};

fn changed(bytes: &[u8], old: &str, new: &str) -> Vec<u8> {
    let text = str::from_utf8(bytes).unwrap();
    assert!(text.contains(old), "{text} has no {old}");
    text.replacen(old, new, 1).into()
}

fn ping(payload: &str) -> Message {
    Message::new("ping").payload(payload)
}

#[test]
fn it_cannot_stretch_a_life_or_make_a_plain_message_last() {
    let site = Site::prepared(1);
    let (key, past, future) = (&site.admin.key, now_ns() - SECOND, now_ns() + HOUR);
    let (place, expired) = Envelope::keeping(ping("stretched").at(past - SECOND), key, past).entry(key);
    let wrapped = site.sealed(ping("wrapped"));
    let signatures = [wrapped.sign(key), wrapped.message.sign(key)]
        .map(|bytes| String::from_utf8(bytes).unwrap().split(',').nth(1).unwrap().to_owned());
    let entries = [
        changed(&expired, &format!("{past:x}"), &format!("{future:x}")),
        expired,
        ping("plain").sign(key),
        changed(&wrapped.sign(key), &signatures[0], &signatures[1]),
        site.sealed(ping("stranger")).sign(&Key::generate()),
        site.entry("valid").1,
    ];
    site.store().put_all(KEPT, entries.map(|bytes| (place.clone(), bytes)));
    let listener = site.serve("--json --metrics 127.0.0.1:0");
    assert_eq!(acted_in_all(&site, &listener, ""), ["valid"]);
    let dropped = |reason| listener.metric(&format!("remaphore_dropped_total{{reason=\"{reason}\"}}"));
    assert_eq!(["signature", "malformed", "unknown_key"].map(dropped), [2, 1, 1]);
}

#[test]
fn it_cannot_move_one_to_another_subject_or_node() {
    let site = Site::of(3);
    site.keep("-S blue blue");
    site.detach("-S blue blue");
    site.keep("-D net.web2,net.web3 theirs");
    site.detach("-D net.web2,net.web3 theirs");
    let (listener, store, tap) = (site.serve("--json"), site.store(), site.tap());
    for (number, (_, bytes)) in store.entries(KEPT).into_iter().enumerate() {
        let (old, new) = if number < 2 { ("remaphore.blue", "remaphore.all") } else { ("net.web2", "net.web1") };
        for bytes in [changed(&bytes, old, new), bytes] {
            store.put(&Envelope::place("remaphore.all", "plain"), &bytes);
            tap.publish("remaphore.all", bytes);
        }
    }
    assert_eq!(acted_in_all(&site, &listener, ""), [""; 0]);
}

#[test]
fn it_cannot_have_one_run_twice_by_any_copy_or_header() {
    for flags in ["", "--since 1h --state-dir state"] {
        let (site, line) = (Site::of(2), format!("--json {flags}"));
        let (listener, store, tap) = (site.listen(&words(&line)), site.store(), Tap::with_headers(&site.servers[0]));
        tap.subscribe("remaphore.all");
        site.keep("all");
        site.keep("--except net.web2 chosen");
        site.detach("job");
        let (live, stored) = (tap.collect(3), store.entries(KEPT));
        assert!(live.iter().all(|heard| heard.headers.contains("kept=")), "{live:?}");
        listener.wait_out("job");
        for bytes in live.iter().map(|heard| &heard.bytes).chain(stored.iter().map(|(_, bytes)| bytes)) {
            tap.publish("remaphore.all", bytes);
            for hint in ["kept=0", "kept=1", "kept=18446744073709551615", "kept=x chosen"] {
                tap.publish_with("remaphore.all", &format!("NATS/1.0\r\nRemaphore: {hint}"), bytes);
            }
        }
        store.put_all(KEPT, stored);
        let mut acted = acted_in_all(&site, &listener, "");
        acted.sort();
        assert_eq!(acted, ["all", "chosen", "job"], "{flags}");
    }
}

#[test]
fn a_live_copy_that_comes_first_with_no_header_is_not_taken_from_the_store_again() {
    let site = Site::prepared(1);
    let (listener, sealed) = (site.serve("--json"), site.sealed(ping("once")));
    site.tap().publish("remaphore.all", sealed.message.sign(&site.admin.key));
    listener.wait_out("once");
    site.store().put_all(KEPT, [sealed.entry(&site.admin.key)]);
    assert_eq!(acted_in_all(&site, &listener, ""), ["once"]);
}

#[test]
fn an_old_envelope_that_is_sent_live_releases_no_wait_without_since() {
    let site = Site::of(1);
    let (wait, tap) = (site.listen(&words("-u done --json")), Tap::with_headers(&site.servers[0]));
    let old = site.sealed(ping("yesterday").id("done").at(now_ns() - HOUR)).sign(&site.admin.key);
    tap.publish("remaphore.all", &old);
    tap.publish_with("remaphore.all", "NATS/1.0\r\nRemaphore: kept=1", &old);
    site.send(&words("-u done today"));
    assert_eq!(wait.wait().exits(0).says("behind").json()[0]["payload"], "today");
}

#[test]
fn junk_and_poisoned_headers_block_no_message_job_or_reply() {
    for builder in [Server::builder(), Server::builder().oldest()] {
        let site = Site(Fleet::on(vec![builder.jetstream().start()], 1));
        site.control("storage init").exits(0);
        let (store, job) = (site.store(), Envelope::job(ping("job"), "net.web1", now_ns() + HOUR));
        let (id, (place, bytes)) = (job.job_id(&site.admin.key), job.entry(&site.admin.key));
        let poisons = ["NATS/1.0 404", "NATS/1.0 503", "NATS/1.0\r\nNats-Sequence: 99999", "NATS/1.0\r\nnocolon"];
        for (number, headers) in poisons.into_iter().enumerate() {
            for (stream, place) in
                [(KEPT, &place), (KEPT, &format!("kept.cancel.{id}")), (REPLIES, &format!("replies.{id}"))]
            {
                store.put_with(stream, place, headers, "");
                store.put(place, b"key,signature,remaphore,kept,1\n\xff");
            }
            site.keep(&number.to_string());
        }
        store.put(&place, bytes);
        let listener = site.serve(&format!("--json {}", site.script("")));
        assert_eq!(site.outcome(&id).exits(0).out(), "net.web1,0,\n");
        assert_eq!(acted_in_all(&site, &listener, ""), ["0", "1", "2", "3", "job"]);
        site.control("job list").exits(0).prints(&id);
    }
}

#[test]
fn a_reply_of_another_job_or_round_or_of_none_does_not_count() {
    let site = Site::of(1);
    let (listener, store) = (site.serve(&site.script("exit $2")), site.store());
    let [good, bad] = ["0", "1"].map(|status| site.detach(status));
    site.outcome(&good).exits(0);
    site.outcome(&bad).exits(4);
    listener.stop();
    site.control(&format!("job retry {bad}")).exits(0);
    let (fresh, unbound) = (site.detach("0"), Message::reply("0,").sign(&site.node().key));
    for reply in store.entries(REPLIES).into_iter().map(|(_, bytes)| bytes).chain([unbound]) {
        [&good, &bad, &fresh].iter().for_each(|id| store.put(&format!("replies.{id}"), &reply));
    }
    for id in [bad, fresh] {
        assert_eq!(site.control(&format!("job show {id}")).exits(4).says("1 of 1 silent").out(), "");
    }
    assert_eq!(site.control(&format!("job show {good}")).exits(0).out(), "net.web1,0,\n");
}

#[test]
fn a_strangers_retry_neither_runs_a_job_again_nor_hides_its_reply() {
    let site = Site::of(1);
    let (_listener, id) = (site.record(""), site.detach("once"));
    site.outcome(&id).exits(0);
    let retry = Envelope { kind: format!("retry {id}"), ..Envelope::job(ping("again"), "net.web1,1", now_ns() + HOUR) };
    let stranger = Key::generate();
    let (place, bytes) = retry.entry(&stranger);
    site.store().put(&place, changed(&bytes, &stranger.public, &site.admin.key.public));
    site.store().put(&place, bytes);
    assert_eq!(site.ran_in_all(), ["once"]);
    site.control(&format!("job show {id}")).exits(0);
}
