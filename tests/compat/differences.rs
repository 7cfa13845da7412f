//! One test for each row of docs/differences.md. The busy replies to messages that wait are in `bad_day/queue.rs`.

use harness::{Fleet, Key, Message, Server, Signal, Terminal, now_ns, reply_subject, sha256_hex, wait_until};

use crate::contract::wire::wildcards;

#[test]
fn a_pattern_that_is_longer_than_its_segment_does_not_match() {
    let mut fleet = Fleet::new();
    let key = fleet.node().key.clone();
    for (destination, pattern, matches) in wildcards(false) {
        assert!(!matches);
        fleet.nodes[0].edit(|config| config.set("destination", &destination));
        fleet
            .admin
            .edit(|config| config.remove_peer("net.web1").remove_peer(&destination).peer(&destination, &key, "*"));
        let listener = fleet.listen(&["-o", &fleet.recorder()]);
        fleet.send(&["-D", &pattern, "matched"]);
        fleet.ask(&["-D", &pattern]).exits(3).says("no peer");
        fleet.send(&["end"]);
        listener.wait().exits(0);
    }
    assert_eq!(fleet.ran(), ["end"; 3]);
}

#[test]
fn a_very_long_field_is_refused_before_it_is_decoded() {
    let fleet = Fleet::new();
    let listener = fleet.listen(&[]);
    let (tap, good) = (fleet.tap(), String::from_utf8(fleet.signed("")).unwrap());
    // Decoding one of these as base58 would take minutes.
    let long = "z".repeat(1_000_000);
    for (index, name) in ["key", "signature", "destination", "time", "id", "verb", "reply flag"].iter().enumerate() {
        let mut fields: Vec<&str> = good.split(',').collect();
        fields[index] = &long;
        tap.publish("remaphore.all", fields.join(","));
        listener.wait_log(&format!("malformed {name} field"));
    }
    fleet.ask(&[]).exits(0);
}

#[test]
fn a_message_acts_once_however_it_is_spelled_but_an_id_may_be_used_again() {
    let fleet = Fleet::new();
    let listener = fleet.listen(&[&fleet.recorder()]);
    let tap = fleet.tap();
    let once = String::from_utf8(Message::new("ping").id([0xab]).payload("once").sign(&fleet.admin.key)).unwrap();
    for spelling in
        [&once, &once, &once.replace(",ab,", ",AB,"), &once.replace(",**,", ",**,0"), &once.replace(",_,", ",x,")]
    {
        tap.publish("remaphore.all", spelling);
    }
    fleet.send(&["-u", "same", "twice"]);
    fleet.ask(&["-u", "same", "twice"]).exits(0);
    assert_eq!(fleet.ran(), ["once", "twice", "twice"]);
    assert!(listener.wait_log("replay").contains("ops.admin"));
}

#[test]
fn the_verb_selects_the_identity() {
    let mut fleet = Fleet::new();
    let keys = [(); 3].map(|()| Key::generate());
    fleet.admin.edit(|config| {
        config.identities.clear();
        config.identity(&keys[0], "ping, deploy").identity(&keys[1], "deploy, reboot").identity(&keys[2], "ping");
        config.set("default_identity", &keys[2].public)
    });
    let tap = fleet.tap();
    tap.subscribe("remaphore.all");
    for (verb, signer) in [("ping", 2), ("deploy", 0), ("reboot", 1)] {
        fleet.send(&["-v", verb]);
        assert_eq!(tap.next().signer(), keys[signer].public);
    }
    fleet.admin.command(&["-s", "-v", "other"]).run().exits(3).says("no identity may use the verb `other`");
    fleet.admin.command(&["-s", "-v", "deploy", "-p", &keys[2].public]).run().exits(3).says("not the verb `deploy`");
}

#[test]
fn a_listeners_dash_capital_d_is_its_destination_unless_it_is_exact() {
    let fleet = Fleet::new();
    let script = fleet.script("echo \"$2 $REMAPHORE_DESTMATCH\" >> ran");
    for (flag, heard) in [
        ("--exact-destination=false", &["** db.a", "db.* db.a", "db.a db.a"][..]),
        ("--exact-destination", &["db.a db.a"]),
    ] {
        fleet.write("ran", "");
        let _listener = fleet.listen(&["-D", "db.a", flag, &script]);
        for pattern in ["net.web1", "**", "db.*"] {
            fleet.send(&["-D", pattern, pattern]);
        }
        fleet.tap().request(&Message::new("ping").to("db.a").payload("db.a").asking().sign(&fleet.admin.key));
        assert_eq!(fleet.ran(), heard);
    }
}

#[test]
fn a_message_behind_a_slow_script_does_not_go_stale() {
    let fleet = Fleet::new();
    let (listener, tap) = (fleet.listen(&["--metrics", "127.0.0.1:0", &fleet.recorder()]), fleet.tap());
    tap.post(&fleet.signed("hold"));
    // The fleet allows ten minutes of skew, of which this message has five seconds left.
    let stale_at = now_ns() + 5_000_000_000;
    let aging = Message::new("ping").at(stale_at - 600_000_000_000).payload("aging").asking().sign(&fleet.admin.key);
    tap.post(&aging);
    wait_until("both to be queued", || listener.metric("remaphore_queued_messages") == 2);
    wait_until("the message to be stale", || now_ns() > stale_at);
    assert_eq!(fleet.ran(), ["hold"]);
    fleet.release();
    assert_eq!(tap.reply_to(&aging).text(), "0,");
}

#[test]
fn only_a_reply_to_this_request_counts_as_one_and_only_once() {
    let mut fleet = Fleet::of(2);
    let tap = fleet.tap();
    tap.subscribe("remaphore.all");
    for (setting, printed) in [
        ("optional", "net.web1,0,unbound\nnet.web1,0,bound\nnet.web2,0,last\n"),
        ("required", "net.web1,0,bound\nnet.web2,0,last\n"),
    ] {
        fleet.admin.edit(|config| config.set("bound_replies", setting));
        let sender = fleet.admin.asking(&[]).spawn();
        let request = tap.next().bytes;
        let (key, binding) = (&fleet.node().key, format!("re:{}", sha256_hex(&request)));
        let bound = Message::reply("0,bound").to(&binding).sign(key);
        for bytes in [
            Message::new("ping").to("").payload("0,other verb").sign(key),
            Message::reply("0,has a destination").to("**").sign(key),
            Message::reply("0,asks").asking().sign(key),
            Message::reply("0,other request").to(&format!("re:{}", sha256_hex("other"))).sign(key),
            Message::reply("0,unbound").sign(key),
            bound.clone(),
            bound,
            Message::reply("0,last").to(&binding).sign(&fleet.nodes[1].key),
        ] {
            tap.publish(&reply_subject(&request), bytes);
        }
        assert_eq!(sender.wait().exits(0).says("answers another request").says("replay").out(), printed);
    }
}

#[test]
fn a_listener_binds_its_reply_and_never_acts_on_one() {
    let fleet = Fleet::new();
    let _listener = fleet.listen(&["-d", &fleet.recorder()]);
    let (tap, request) = (fleet.tap(), fleet.signed("request"));
    for destination in ["", "re:00"] {
        tap.publish("remaphore.all", Message::reply("reply").to(destination).sign(&fleet.admin.key));
    }
    assert_eq!(tap.request(&request).destination, format!("re:{}", sha256_hex(&request)));
    assert_eq!(fleet.ran(), ["request"]);
}

#[test]
fn a_mistyped_private_key_is_not_printed() {
    let fleet = Fleet::new();
    let (good, key) = (fleet.admin.config.to_string(), &fleet.admin.key);
    let (public, private) = (&key.public, key.private());
    for (wrong, cause) in [
        (good.replace(&private, &private[4..]), "the private key is not 64 bytes"),
        (good.replace(&private, &format!("{private}0")), "the private key is not 64 bytes"),
        (good.replace(&format!("{public} {private}"), &format!("{private} {public}")), "a private key"),
        (good.replace(&format!("{private} [*]"), &private), "an identity's line must be"),
        (good.replace("[ Identities ]", "[ Peers ]"), "this line has a private key"),
        (good.replace("[ Identities ]", ""), "no identity"),
        (format!("default_identity: {private}\n{good}"), "a private key"),
    ] {
        let ended = fleet.remaphore(&["-s", "-c", &fleet.write("wrong.conf", wrong)]).run();
        ended.exits(2).says(cause).never_shows(&private[4..16]);
    }
}

#[test]
fn ready_means_subscribed_and_never_having_connected_is_exit_3() {
    let mut fleet = Fleet::on(vec![Server::builder().stopped()], 1);
    fleet.node().command(&["-t", "300ms"]).run().exits(3).says("cannot connect").never_shows("Ready");
    fleet.servers[0].restart();
    let tap = fleet.tap();
    for _ in 0..20 {
        let wait = fleet.listen(&["-o"]);
        tap.publish("remaphore.all", fleet.signed(""));
        wait.wait().exits(0);
    }
}

#[test]
fn a_refused_publish_is_exit_3_with_the_servers_reason() {
    let rights = "authorization { users: [{ user: u, password: p, permissions: { publish: { deny: \">\" } } }] }\nno_auth_user: u";
    let fleet = Fleet::on(vec![Server::builder().config(rights).start()], 1);
    for mode in ["-s", "-r"] {
        fleet.admin.command(&[mode]).run().exits(3).says("Permissions Violation for Publish to \"remaphore.all\"");
    }
}

#[test]
fn a_reply_over_the_servers_limit_is_cut_to_fit() {
    let fleet = Fleet::on(vec![Server::builder().config("max_payload: 4096").start()], 1);
    let _listener = fleet.listen(&[&fleet.script("head -c 10000 /dev/zero | tr '\\0' x; exit 5")]);
    let reply = fleet.tap().request(&fleet.signed("")).text();
    assert!(reply.starts_with(&format!("5,{}", "x".repeat(3700))));
    assert!(reply.ends_with("[truncated: the whole output had 10000 bytes]"));
}

#[test]
fn destmatch_is_unset_under_dash_d_even_if_the_destination_matches() {
    let fleet = Fleet::new();
    let _listener = fleet.listen(&["-d", &fleet.script("echo ${REMAPHORE_DESTMATCH-unset}")]);
    assert_eq!(fleet.ask(&["-D", "net.web1"]).exits(0).out(), "net.web1,0,unset\n");
}

#[test]
fn sighup_ends_a_listener_on_a_terminal_and_reloads_any_other() {
    let (fleet, terminal) = (Fleet::new(), Terminal::open());
    let listener = fleet.node().command(&[]).controlled_by(&terminal).ready();
    listener.signal(Signal::HUP);
    listener.wait().dies_by(Signal::HUP);
    let listener = fleet.listen(&[]);
    listener.reload();
    fleet.ask(&[]).exits(0);
}

#[test]
fn credentials_none_needs_no_file_but_the_key_is_still_required() {
    let mut fleet = Fleet::new();
    fleet.edit_all(|config| config.set("credentials", "none"));
    let _listener = fleet.listen(&[]);
    fleet.ask(&[]).exits(0);
    fleet.admin.edit(|config| config.unset("credentials"));
    fleet.ask(&[]).exits(2).says("credentials: none");
}
