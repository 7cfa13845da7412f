//! The captured vectors in both directions, the wildcard table, and what makes a message count.

use harness::{Key, Message, now_ns, paths, reply_subject};

use super::{fails, fleet, listen, ran_until};
use crate::vectors;

#[test]
fn a_sender_writes_the_captured_messages_but_for_time_and_random_id() {
    let fleet = vectors::fleet().mixed();
    let tap = fleet.tap();
    tap.subscribe("remaphore.*");
    for vector in vectors::all("messages") {
        let (captured, mut argv, before) = (vector.message(), vector.argv(), now_ns());
        argv.extend(captured.wants_reply.then(|| "-t=100s".into()));
        let _sender = fleet.admin.command(&[]).with(|command| command.args(&argv)).spawn();
        let heard = tap.next();
        let mut sent = heard.message();
        assert_eq!(heard.subject, vector.text("subject"));
        assert_eq!(heard.bytes, sent.sign(&fleet.admin.key));
        assert!((before..now_ns()).contains(&sent.time_ns));
        if !argv.contains(&"-u".into()) {
            assert!(sent.id.len() == 12 && sent.id != captured.id);
            sent.id = captured.id;
        }
        assert_eq!(sent.at(captured.time_ns).sign(&fleet.admin.key), vector.bytes(), "{argv:?}");
    }
}

#[test]
fn a_listener_reads_the_captured_messages() {
    let fleet = vectors::fleet().mixed();
    let script =
        fleet.script(r#"printf '%s|' "$REMAPHORE_SENDER" "$REMAPHORE_TIME" "$REMAPHORE_UUID" "$1" "$2" > got"#);
    for vector in vectors::all("messages") {
        let channel = vector.text("subject").strip_prefix("remaphore.").unwrap();
        let listener = listen(&fleet, &["-o", "-S", channel, &script]);
        let (tap, message) = (fleet.tap(), vector.message());
        tap.subscribe(vector.text("reply_subject"));
        tap.publish(vector.text("subject"), vector.bytes());
        listener.wait().exits(0);
        let (key, seconds) = (&fleet.admin.key.public, message.time_ns / 1_000_000_000);
        let head = format!("{key}|{seconds}|{}|{}|", vector.text("uuid_hex"), message.verb);
        assert_eq!(std::fs::read(fleet.path("got")).unwrap(), [head.as_bytes(), &message.payload, b"|"].concat());
        tap.flush();
        assert_eq!(tap.heard().len(), usize::from(message.wants_reply));
    }
}

#[test]
fn a_sender_reads_the_captured_replies() {
    let fleet = vectors::fleet().mixed();
    let tap = fleet.tap();
    tap.subscribe("remaphore.all");
    for vector in vectors::all("replies") {
        let sender = fleet.admin.asking(&[]).spawn();
        tap.publish(&reply_subject(&tap.next().bytes), vector.bytes());
        let out = sender.wait().exits(0).out();
        let unfenced: Vec<_> = out.lines().filter(|line| !line.starts_with("--")).collect();
        assert_eq!(unfenced.join("\n"), format!("net.us.web1,{}", vector.text("payload_text").trim()));
    }
}

#[test]
fn a_listener_writes_the_captured_replies_but_for_time_id_and_binding() {
    let fleet = vectors::fleet().mixed();
    for vector in vectors::all("replies") {
        let script = match vector.text("script") {
            "no script" => None,
            "prints ok, exits 0" => Some(fleet.script("echo ok")),
            "prints two lines, one to stderr, exits 3" => Some(fleet.script("echo a; echo b >&2; exit 3")),
            "killed by a signal" => Some(fleet.script("kill -9 $$")),
            "cannot be started" => Some(fleet.path("missing")),
            other => panic!("no script for {other}"),
        };
        let _listener = listen(&fleet, script.as_deref().as_slice());
        let (tap, captured) = (fleet.tap(), vector.message());
        tap.post(&fleet.signed(""));
        let heard = tap.next();
        let reply = heard.message();
        assert_eq!(heard.bytes, reply.sign(&fleet.node().key));
        assert_eq!(reply.id.len(), 12);
        assert_eq!(reply.to("").at(captured.time_ns).id(captured.id).sign(&fleet.node().key), vector.bytes());
    }
}

/// Destination, pattern, and whether they match: the rows on which we agree with the original, or the others.
pub fn wildcards(agreed: bool) -> Vec<(String, String, bool)> {
    let table = std::fs::read_to_string(paths::fixture("wildcards.tsv")).unwrap();
    let rows = table.lines().skip(1).map(|line| line.split('\t').collect::<Vec<_>>());
    let rows = rows.filter(|row| (row[2] == row[3]) == agreed);
    let rows: Vec<_> = rows.map(|row| (row[0].into(), row[1].into(), row[3] == "yes")).collect();
    assert!(!rows.is_empty());
    rows
}

#[test]
fn a_listener_follows_the_wildcard_table() {
    let mut fleet = fleet(1);
    for rows in wildcards(true).chunk_by(|a, b| a.0 == b.0) {
        fleet.nodes[0].edit(|config| config.set("destination", &rows[0].0));
        let tap = fleet.tap();
        let send_each = || {
            for (_, pattern, _) in rows {
                tap.publish("remaphore.all", Message::new("ping").to(pattern).payload(pattern).sign(&fleet.admin.key));
            }
        };
        let matching: Vec<_> = rows.iter().filter(|row| row.2).map(|row| row.1.as_str()).collect();
        if matching.is_empty() {
            // No last message can reach this node. The status at `-t` shows that none of these did.
            let listener = listen(&fleet, &["-t", "5s"]);
            send_each();
            assert!(listener.is_running(), "it ended before it was sent all");
            listener.wait().exits(1);
        } else {
            fleet.write("ran", "");
            let _listener = listen(&fleet, &[&fleet.recorder()]);
            send_each();
            fleet.send(&["end"]);
            assert_eq!(ran_until(&fleet, "end"), [matching, vec!["end"]].concat());
        }
    }
}

#[test]
fn a_sender_follows_the_wildcard_table() {
    let mut fleet = fleet(1);
    let _listener = listen(&fleet, &["-d"]);
    let key = fleet.node().key.clone();
    for (destination, pattern, matches) in wildcards(true) {
        fleet.admin.edit(|config| {
            config.peers.clear();
            config.peer(&destination, &key, "*")
        });
        if matches {
            fleet.ask(&["-D", &pattern]).exits(0);
        } else {
            fails(&fleet.admin, &["-r", "-D", &pattern], 3, "no peer in");
        }
    }
}

#[test]
fn only_a_peers_timely_signed_message_with_an_allowed_verb_counts() {
    let mut fleet = fleet(1);
    let (admin, limited, mute) = (fleet.admin.key.clone(), Key::generate(), Key::generate());
    // Only a key's first line counts.
    fleet.nodes[0]
        .edit(|config| config.peer("a", &limited, "Ping, DEPLOY").peer("b", &limited, "*").peer("c", &mute, ""));
    let _listener = listen(&fleet, &[&fleet.recorder()]);
    let (tap, minute) = (fleet.tap(), 60_000_000_000);
    let say = |verb, payload| Message::new(verb).payload(payload);
    for bytes in [
        say("ping", "stranger").sign(&Key::generate()),
        say("ping", "itself").sign(&fleet.node().key),
        say("ping", "mute").sign(&mute),
        say("reboot", "other verb").sign(&limited),
        say("DEPLOY", "other case").sign(&limited),
        say("deploy", "listed verb").sign(&limited),
        say("ping", "too old").at(now_ns() - 15 * minute).sign(&admin),
        say("ping", "too new").at(now_ns() + 15 * minute).sign(&admin),
        say("ping", "a bit old").at(now_ns() - 5 * minute).sign(&admin),
        say("ping", "a bit new").at(now_ns() + 5 * minute).sign(&admin),
        [say("ping", "changed").sign(&admin), b"!".into()].concat(),
        say("ping", "end").sign(&admin),
    ] {
        tap.publish("remaphore.all", bytes);
    }
    assert_eq!(ran_until(&fleet, "end"), ["listed verb", "a bit old", "a bit new", "end"]);
}

#[test]
fn garbage_never_stops_a_listener() {
    let fleet = fleet(1);
    let _listener = listen(&fleet, &[&fleet.recorder()]);
    let (tap, good) = (fleet.tap(), fleet.signed("x"));
    let cuts = (0..good.len()).map(|end| good[..end].to_vec());
    let flips = (0..good.len()).map(|at| [&good[..at], &[good[at] ^ 0x80], &good[at + 1..]].concat());
    let odd = [&b",,,,,,,"[..], b"\0\xff\x1b[2J\r\n", &[b','; 100_000], b"1,1,**,-1,,ping,Q,"].map(Vec::from);
    let bodies = ["", "**,ffffffffffffffffff,00,ping,Q,", "**,1,0,ping,Q,", "**,zz,zz,ping,Q,"];
    for bytes in cuts.chain(flips).chain(odd).chain(bodies.map(|body| fleet.admin.key.sign(body.as_bytes()))) {
        tap.queue("remaphore.all", bytes);
    }
    tap.flush();
    fleet.ask(&["good"]).exits(0);
    assert_eq!(fleet.ran(), ["good"]);
}
