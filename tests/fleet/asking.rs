//! `--strict`, `--json` and `--payload-file`, and who counts as having answered.

use harness::{Fleet, Key, Message, Process, Signal, Terminal, reply_subject};
use serde_json::json;

/// Starts `-r`, and answers it with these replies.
fn ask_and_answer(fleet: &Fleet, flags: &[&str], replies: &[(&Key, &[u8])]) -> Process {
    let tap = fleet.tap();
    tap.subscribe("remaphore.all");
    let sender = fleet.admin.asking(flags).spawn();
    let subject = reply_subject(&tap.next().bytes);
    replies.iter().for_each(|(key, payload)| tap.publish(&subject, Message::reply(payload).sign(key)));
    sender
}

#[test]
fn an_interrupted_request_names_the_silent_on_stderr_and_dies_by_the_signal() {
    let fleet = Fleet::of(3);
    let _listener = fleet.nodes[1].listen(&[]);
    let sender = fleet.admin.command(&["-r"]).spawn();
    sender.wait_out("net.web2");
    sender.signal(Signal::INT);
    let asked = sender.wait().dies_by(Signal::INT);
    assert_eq!(asked.out(), "net.web2,NO_DATA\n");
    assert_eq!(asked.stderr, "remaphore: 2 of 3 silent: net.web1, net.web3\n");
    assert_eq!(fleet.ask(&["-D", "net.web2"]).exits(0).stderr, "");
}

#[test]
fn a_terminal_gets_a_live_count_which_is_erased_at_the_end() {
    let (fleet, mut terminal) = (Fleet::of(2), Terminal::open());
    let _listeners = [fleet.nodes[0].listen(&[]), fleet.nodes[1].listen(&[&fleet.recorder()])];
    let sender = fleet.admin.asking(&["hold"]).stderr(terminal.device()).spawn();
    terminal.wait_shows("1/2 answered");
    fleet.release();
    assert_eq!(sender.wait().exits(0).out(), "net.web1,NO_DATA\nnet.web2,0,\n");
    terminal.wait_shows("2/2 answered\r\x1b[K");
}

#[test]
fn strict_is_exit_4_unless_every_node_answered_with_status_0() {
    let fleet = Fleet::of(2);
    let failed = "remaphore: 1 of 2 failed: net.web2\n";
    // Only `-t` ends the wait for a node that has not answered. The senders wait side by side.
    let senders = [
        ("go", &["0,", "0,"][..], "1m", 0, ""),
        ("ping", &["0,", "NO_DATA"], "1m", 0, ""),
        ("go", &["0,", "1,"], "1m", 4, failed),
        ("go", &["0,", "-3,busy"], "1m", 4, failed),
        ("go", &["0,", "nonsense"], "1m", 4, failed),
        ("go", &["0,", "NO_DATA"], "5s", 4, "remaphore: 1 of 2 unhandled (only NO_DATA came): net.web2\n"),
        ("go", &["0,"], "5s", 4, "remaphore: 1 of 2 silent: net.web2\n"),
        ("ping", &[], "5s", 4, "remaphore: 2 of 2 silent: net.web1, net.web2\n"),
    ]
    .map(|(verb, replies, timeout, status, told)| {
        let replies: Vec<_> =
            fleet.nodes.iter().zip(replies).map(|(node, text)| (&node.key, text.as_bytes())).collect();
        (ask_and_answer(&fleet, &["--strict", "-v", verb, "-t", timeout], &replies), status, told)
    });
    for (sender, status, told) in senders {
        assert_eq!(sender.wait().exits(status).stderr, told);
    }
}

#[test]
fn an_idle_wait_does_not_answer_for_the_listener_beside_it() {
    let fleet = Fleet::new();
    let _listeners = [fleet.listen(&[]), fleet.listen(&[&fleet.recorder()])];
    let sender = fleet.admin.asking(&["--strict", "-v", "go", "hold"]).spawn();
    sender.wait_out("NO_DATA");
    fleet.release();
    assert_eq!(sender.wait().exits(0).out(), "net.web1,NO_DATA\nnet.web1,0,\n");
}

#[test]
fn a_node_is_a_destination_however_many_keys_it_has() {
    let mut fleet = Fleet::new();
    let spare = Key::generate();
    fleet.admin.edit(|config| config.peer("net.web1", &spare, ""));
    assert_eq!(ask_and_answer(&fleet, &["--strict"], &[(&spare, b"0,")]).wait().exits(0).stderr, "");
    assert_eq!(ask_and_answer(&fleet, &["--json"], &[(&spare, b"0,")]).wait().exits(0).json().len(), 1);
    assert_eq!(fleet.ask(&["--json", "-t", "5s"]).exits(1).says("1 of 1 silent").json().len(), 1);
}

#[test]
fn json_has_one_line_for_each_reply_and_each_silent_node() {
    let fleet = Fleet::of(8);
    let table = [
        (Some(&b"0, two\nlines\x1b\n"[..]), json!({"status": "ok", "exit_code": 0, "output": " two\nlines\x1b\n"})),
        (Some(b"3,\xff\x00"), json!({"status": "failed", "exit_code": 3, "output_base64": "/wA="})),
        (Some(b"-1,"), json!({"status": "failed", "exit_code": -1, "output": ""})),
        (Some(b"-2,no"), json!({"status": "refused", "exit_code": -2, "output": "no"})),
        (Some(b"-3,later"), json!({"status": "busy", "exit_code": -3, "output": "later"})),
        (Some(b"NO_DATA"), json!({"status": "unhandled", "exit_code": null, "output": ""})),
        (Some(b"odd"), json!({"status": "failed", "exit_code": null, "output": "odd"})),
        (None, json!({"status": "silent", "exit_code": null, "output": null})),
    ];
    let replies: Vec<_> = fleet.nodes.iter().zip(&table).filter_map(|(node, row)| Some((&node.key, row.0?))).collect();
    let sender = ask_and_answer(&fleet, &["--json", "-v", "go"], &replies);
    sender.wait_out("net.web7");
    let lines = sender.stop().dies_by(Signal::TERM).never_shows("\x1b").json();
    assert_eq!(lines.len(), table.len());
    for ((mut line, (reply, mut expected)), node) in lines.into_iter().zip(table).zip(&fleet.nodes) {
        let elapsed = line.as_object_mut().unwrap().remove("elapsed_ms").unwrap();
        assert!(if reply.is_some() { elapsed.is_u64() } else { elapsed.is_null() });
        expected["destination"] = json!(node.destination);
        expected["key"] = json!(node.key.public);
        assert_eq!(line, expected);
    }
}

#[test]
fn a_payload_file_or_stdin_is_sent_byte_for_byte() {
    let fleet = Fleet::new();
    let _listener = fleet.listen(&[]);
    let (tap, payload) = (fleet.tap(), (0..=255).cycle().take(300_000).collect::<Vec<u8>>());
    tap.subscribe("remaphore.all");
    for mode in ["-s", "-r"] {
        fleet.admin.command(&[mode, "--payload-file", &fleet.write("payload", &payload)]).run().exits(0);
        fleet.admin.command(&[mode, "--payload-file", "-"]).stdin(&payload).run().exits(0);
    }
    assert!(tap.collect(4).iter().all(|heard| heard.message().payload == payload));
}

#[test]
fn a_listener_prints_each_matched_message_as_json() {
    let fleet = Fleet::new();
    let (listener, wait) = (fleet.listen(&["--json", "-v", "go"]), fleet.listen(&["-u", "done", "--json"]));
    let (tap, key) = (fleet.tap(), &fleet.admin.key);
    fleet.send(&["-v", "other"]);
    tap.publish("remaphore.all", Message::new("go").id("done").sign(&Key::generate()));
    fleet.send(&["-v", "go", "-u", "done", "-D", "net.*", "two\nlines"]);
    tap.request(&Message::new("go").payload(b"\xff").asking().sign(key));

    let mut lines = wait.wait().exits(0).json();
    let both = listener.stop().json();
    assert_eq!((both.len(), &both[0]), (2, &lines[0]));
    assert_eq!((&both[1]["payload_base64"], &both[1]["wants_reply"]), (&json!("/w=="), &json!(true)));
    let time = lines[0].as_object_mut().unwrap().remove("time").unwrap();
    assert!(time.as_str().is_some_and(|time| time.starts_with("20") && time.ends_with('Z')));
    let expected = json!({
        "sender": "ops.admin", "key": key.public, "pattern": "net.*", "verb": "go", "id": "646f6e65",
        "wants_reply": false, "payload": "two\nlines",
    });
    assert_eq!(lines, [expected]);
}
