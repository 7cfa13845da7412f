use remaphore::protocol::filter::{Filter, Fit, ListenAs};
use remaphore::protocol::wire::{self, Body, Id};

use crate::{key, ping};

fn wants(filter: &Filter, body: Body<'_>) -> bool {
    filter.fit("net.web1", &wire::parse(&body.sign(&key(1))).unwrap(), false) == Fit::Wanted
}

#[test]
fn each_way_to_listen_hears_its_own_patterns() {
    for (listen_as, name, heard) in [
        (ListenAs::Configured, Some("net.web1"), &["**", "net.web1", "net.*"][..]),
        (ListenAs::Anyone, None, &["**", "net.web1", "net.*", "net.db1"]),
        (ListenAs::Named("net.db1".into()), Some("net.db1"), &["**", "net.*", "net.db1"]),
        (ListenAs::Named("net.*".into()), Some("net.*"), &["net.*"]),
        (ListenAs::Exactly("net.db1".into()), Some("net.db1"), &["net.db1"]),
    ] {
        assert_eq!(listen_as.name("net.web1"), name);
        let filter = Filter { listen_as, ..Filter::default() };
        let patterns = ["**", "net.web1", "net.*", "net.db1"].into_iter();
        assert_eq!(Vec::from_iter(patterns.filter(|pattern| wants(&filter, Body { pattern, ..ping() }))), heard);
    }
}

#[test]
fn the_verb_the_id_and_the_key_must_each_fit() {
    let fitting = Filter {
        listen_as: ListenAs::Configured,
        verbs: vec!["stop".into(), "ping".into()],
        id: Some(ping().id),
        key: Some(key(1).public().clone()),
    };
    assert!(wants(&fitting, ping()));
    assert!(!wants(&fitting, Body { verb: "Ping", ..ping() }));
    assert!(!wants(&fitting, Body { id: Id::named(b"id\0"), ..ping() }));
    assert!(!wants(&Filter { key: Some(key(2).public().clone()), ..fitting }, ping()));
}

#[test]
fn a_reply_is_never_wanted_and_a_message_that_only_resembles_one_is() {
    let (anyone, reply) =
        (Filter { listen_as: ListenAs::Anyone, ..Filter::default() }, Body { verb: "reply", ..ping() });
    for pattern in ["", "re:00"] {
        assert!(!wants(&anyone, Body { pattern, ..reply }));
        assert!(wants(&anyone, Body { pattern, wants_reply: true, ..reply }));
        assert!(wants(&anyone, Body { pattern, ..ping() }));
    }
    assert!(wants(&anyone, reply));
}
