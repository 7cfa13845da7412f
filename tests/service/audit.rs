//! `--audit-log`, and `remaphorectl verify`.

use std::os::unix::fs::PermissionsExt;

use base64::prelude::{BASE64_STANDARD, Engine};
use harness::{Fleet, Key, Message, Signal, sha256_hex, wait_until};
use serde_json::{Value, json};

use crate::limit_files;

fn entries(fleet: &Fleet, name: &str) -> Vec<Value> {
    fleet.read(name).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn events(fleet: &Fleet, name: &str) -> Vec<String> {
    entries(fleet, name).iter().map(|entry| entry["event"].as_str().unwrap().into()).collect()
}

#[track_caller]
fn assert_has(entry: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(entry[name], *value, "{name} of {entry}");
    }
}

#[test]
fn it_says_who_sent_what_and_what_became_of_it() {
    let (mut fleet, guest) = (Fleet::new(), Key::generate());
    fleet.nodes[0].edit(|config| config.peer("ops.guest", &guest, "ping"));
    let policy = fleet.write("parrot.toml", "module = 'builtin:echo'\nverbs = ['say']");
    let _listener = fleet.listen(&["--audit-log", "audit", "--policy", &policy, &fleet.script("exit 7")]);
    let tap = fleet.tap();
    let said = Message::new("say").to("net.*").id("a").payload(b"\xff\n").asking().sign(&fleet.admin.key);
    tap.request(&said);
    tap.publish("remaphore.all", Message::new("say").sign(&Key::generate()));
    tap.publish("remaphore.all", Message::new("say").sign(&guest));
    tap.request(&Message::new("\x1b[2J\n").asking().sign(&fleet.admin.key));

    let log = entries(&fleet, "audit");
    assert_eq!(
        events(&fleet, "audit"),
        ["received", "started", "finished", "forbidden", "received", "started", "finished"]
    );
    for entry in &log[..3] {
        assert_has(
            entry,
            json!({"audit_version": 1, "message": sha256_hex(&said), "sender": "ops.admin", "key": fleet.admin.key.public, "verb": "say"}),
        );
    }
    let module = sha256_hex(std::fs::read(harness::paths::root().join("host/stock/echo.wasm")).unwrap());
    assert_has(&log[0], json!({"pattern": "net.*", "id": "61", "signed_base64": BASE64_STANDARD.encode(&said)}));
    assert_has(&log[1], json!({"handler": "policy", "policy": "parrot", "sha256": module}));
    assert_has(&log[2], json!({"decision": "accepted", "status": 0, "policy": "parrot", "sha256": module}));
    assert!(log[2]["duration_ms"].as_f64().unwrap() > 0.0);
    assert_has(&log[3], json!({"sender": "ops.guest", "verb": "say"}));
    assert_has(&log[6], json!({"handler": "script", "policy": null, "status": 7, "verb": "\x1b[2J\n"}));
    assert_eq!(std::fs::metadata(fleet.path("audit")).unwrap().permissions().mode() & 0o777, 0o600);
    fleet.ctl(&["verify", "audit"]).exits(0).prints("3 messages verified, 0 faults");
}

#[test]
fn a_refusal_is_recorded_with_its_guard_and_reason() {
    let fleet = Fleet::new();
    let guard = fleet.write("gate.toml", "module = 'builtin:echo'\nverbs = ['open']");
    let _listener = fleet.listen(&["--audit-log", "audit", "--guard", &guard, &fleet.recorder()]);
    fleet.ask(&[]);
    assert_eq!(events(&fleet, "audit"), ["received", "finished"]);
    let reason = "guard gate does not take this message";
    assert_has(
        &entries(&fleet, "audit")[1],
        json!({"decision": "refused", "status": -2, "handler": "guard", "policy": "gate", "reason": reason}),
    );
}

#[test]
fn an_action_is_recorded_before_it_runs() {
    let fleet = Fleet::new();
    let listener = fleet.listen(&["--audit-log", "audit", &fleet.script("cp audit seen; kill -9 $PPID")]);
    fleet.send(&[]);
    listener.wait().dies_by(Signal::KILL);
    assert_eq!(events(&fleet, "seen"), ["received", "started"]);
    fleet.ctl(&["verify", "audit"]).exits(0).prints("1 messages verified");
}

#[test]
fn what_cannot_be_recorded_does_not_run_and_releases_no_wait() {
    let fleet = Fleet::new();
    for handler in [&[fleet.recorder().as_str()][..], &["--policy", "builtin:echo"], &[]] {
        let listener = fleet.listen(&[&["-o", "--audit-log", "/dev/full"], handler].concat());
        assert_eq!(fleet.ask(&[]).out(), "net.web1,-3,busy: the message cannot be recorded\n");
        listener.wait_log("cannot write the audit log /dev/full: No space left");
        assert!(listener.is_running() && !fleet.has("ran"));
    }
    fleet
        .node()
        .command(&["--audit-log", "absent/audit"])
        .run()
        .exits(2)
        .says("cannot open the audit log absent/audit");
}

#[test]
fn a_disk_that_fills_up_tears_one_line_and_no_more() {
    let fleet = Fleet::new();
    let (listener, tap) = (fleet.listen(&["--audit-log", "audit", &fleet.recorder()]), fleet.tap());
    // The limit holds for the listener's log too, which must stay the shorter file.
    let first = "x".repeat(10_000);
    tap.request(&fleet.signed(&first));
    limit_files(&listener, Some(fleet.read("audit").len() as u64 + 100));
    assert_eq!(tap.request(&fleet.signed("lost")).text(), "-3,busy: the message cannot be recorded");
    limit_files(&listener, None);
    assert_eq!(tap.request(&fleet.signed("next")).text(), "0,");
    assert_eq!(fleet.ran(), [&first, "next"]);
    fleet.ctl(&["verify", "audit"]).exits(0).prints("2 messages verified, 0 faults");
}

#[test]
fn half_a_line_from_a_crash_swallows_no_entry_and_is_named() {
    let fleet = Fleet::new();
    fleet.write("audit", r#"{"audit_version":1,"event":"rece"#);
    let _listener = fleet.listen(&["--audit-log", "audit"]);
    fleet.tap().request(&fleet.signed(""));
    fleet
        .ctl(&["verify", "audit"])
        .exits(1)
        .prints("audit:1: not JSON: it is cut short, as by a crash\n1 messages verified");
}

#[test]
fn a_file_that_two_listeners_share_verifies_after_a_rotation_in_mid_message() {
    let fleet = Fleet::new();
    let flags = ["--audit-log", "audit", &fleet.recorder()];
    let (listeners, tap) = ([(); 2].map(|()| fleet.listen(&flags)), fleet.tap());
    ["hold", "queued"].into_iter().for_each(|payload| tap.post(&fleet.signed(payload)));
    wait_until("both to be queued", || fleet.read("audit").lines().count() == 6);
    std::fs::rename(fleet.path("audit"), fleet.path("audit.1")).unwrap();
    listeners.iter().for_each(|listener| listener.reload());
    fleet.release();
    tap.collect(4);
    fleet.ctl(&["verify", "audit"]).exits(0).prints("4 messages verified, 0 faults");
}

#[test]
fn sighup_reopens_it_and_each_file_can_be_verified_alone() {
    let fleet = Fleet::new();
    fleet.mkdir("logs");
    let (listener, tap) = (fleet.listen(&["--audit-log", "logs/audit", &fleet.recorder()]), fleet.tap());
    let hold = fleet.signed("hold");
    tap.post(&hold);
    fleet.wait_file("ran");
    std::fs::rename(fleet.path("logs/audit"), fleet.path("logs/audit.1")).unwrap();
    listener.reload();
    fleet.release();
    tap.reply_to(&hold);
    assert_eq!(events(&fleet, "logs/audit.1"), ["received", "started"]);
    assert_eq!(events(&fleet, "logs/audit"), ["finished"]);
    for file in ["logs/audit.1", "logs/audit"] {
        fleet.ctl(&["verify", file]).exits(0).prints("1 messages verified");
    }

    std::fs::rename(fleet.path("logs"), fleet.path("moved")).unwrap();
    listener.reload();
    listener.wait_log("the old file is still in use");
    tap.request(&fleet.signed("next"));
    assert_eq!(events(&fleet, "moved/audit"), ["finished", "received", "started", "finished"]);
}

#[test]
fn a_file_that_was_deleted_is_made_again_before_anything_runs() {
    let fleet = Fleet::new();
    let _listener = fleet.listen(&["--audit-log", "audit", &fleet.recorder()]);
    std::fs::remove_file(fleet.path("audit")).unwrap();
    fleet.ask(&[]).exits(0);
    assert_eq!(events(&fleet, "audit"), ["received", "started", "finished"]);
}

#[test]
fn verify_finds_what_was_changed() {
    let fleet = Fleet::new();
    let _listener = fleet.listen(&["--audit-log", "audit"]);
    let request = fleet.signed("pay 10");
    fleet.tap().request(&request);
    let signed = |bytes: &[u8]| json!(BASE64_STANDARD.encode(bytes));
    for (line, field, value, fault) in [
        (0, "signed_base64", signed(&[&request[..], b"00"].concat()), "bad signature"),
        (0, "signed_base64", signed(&fleet.signed("pay 1000")), "`message` is not what was signed"),
        (0, "signed_base64", signed(&Message::new("ping").sign(&Key::generate())), "`message` is not"),
        (0, "signed_base64", Value::Null, "no `signed_base64`"),
        (0, "verb", json!("deploy"), "`verb` is not"),
        (0, "sender", json!("ops.other"), "`sender` is not"),
        (0, "pattern", json!("net.web2"), "`pattern` is not"),
        (0, "id", json!("00"), "`id` is not"),
        (0, "sent", json!("2001-01-01T00:00:00.000Z"), "`sent` is not"),
        (0, "audit_version", json!(2), "audit_version is 2"),
        (1, "key", json!(fleet.node().key.public), "`key` is not"),
        (1, "message", json!(sha256_hex("made up")), "no entry before it holds"),
        (1, "event", json!("approved"), "unknown `event`"),
        (2, "verb", json!("deploy"), "`verb` is not"),
    ] {
        let mut log = entries(&fleet, "audit");
        log[line][field] = value;
        fleet.write("changed", log.iter().map(|entry| format!("{entry}\n")).collect::<String>());
        fleet.ctl(&["verify", "changed"]).exits(1).prints(&format!("changed:{}: {fault}", line + 1));
    }
    fleet.ctl(&["verify", "absent"]).exits(2).says("cannot read absent");
}

#[test]
fn a_payload_can_be_found_with_grep_and_not_changed_unseen() {
    let fleet = Fleet::new();
    let (_listener, tap) = (fleet.listen(&["--audit-log", "audit"]), fleet.tap());
    for payload in [b"restart nginx".to_vec(), b"\xff\x1b[2J".to_vec(), vec![b'x'; 5000]] {
        tap.request(&fleet.signed(payload));
    }
    let texts: Vec<_> =
        entries(&fleet, "audit").iter().filter_map(|entry| entry["payload_text"].as_str().map(String::from)).collect();
    assert_eq!(texts, ["restart nginx", "\u{fffd}\x1b[2J", &"x".repeat(4096)]);
    assert!(fleet.read("audit").contains("restart nginx") && !fleet.read("audit").contains('\x1b'));
    fleet.ctl(&["verify", "audit"]).exits(0).prints("3 messages verified");
    fleet.write("changed", fleet.read("audit").replace("nginx", "squid"));
    fleet
        .ctl(&["verify", "changed"])
        .exits(1)
        .prints("changed:1: `payload_text` is not what was signed\n2 messages verified, 1 faults");
}

#[test]
fn verify_names_a_removed_or_renamed_sender_once_for_each_message() {
    let mut fleet = Fleet::new();
    let (_listener, tap) = (fleet.listen(&["--audit-log", "audit"]), fleet.tap());
    (0..3).for_each(|_| drop(tap.request(&fleet.signed(""))));
    let key = fleet.admin.key.clone();
    for fault in ["signed by a key that is no longer a peer", "the name that its key now has"] {
        fleet.nodes[0].edit(|config| config.remove_peer("ops.admin"));
        let told = fleet.ctl(&["verify", "audit"]).exits(1).prints("0 messages verified, 3 faults");
        assert_eq!(told.out().matches(fault).count(), 3, "{}", told.out());
        fleet.nodes[0].edit(|config| config.peer("ops.renamed", &key, "*"));
    }
}

#[test]
fn the_file_that_holds_started_is_synced_though_the_log_rotates_just_then() {
    let fleet = Fleet::new();
    let (source, library) = (harness::paths::fixture("rotate_on_started.c"), fleet.path("rotate.so"));
    harness::Run::new("cc").args(&["-shared", "-fPIC", "-o", &library]).arg(source).run().exits(0);
    // These flags put the message on another thread than the one that takes the signal.
    let flags = ["--audit-log", "audit", "--state-dir", "state", "--policy", "builtin:echo"];
    let listener = fleet.node().command(&flags).env("LD_PRELOAD", library).ready();
    fleet.tap().request(&fleet.signed(""));
    assert_eq!(events(&fleet, "audit.1"), ["received", "started"]);
    listener.stop().says("synced audit.1\n");
}
