//! Signed notices, by which "silent" means only "not heard from".
//!
//! `tests/fixtures/notice-1/` holds a request, a listener's notice about it, and that listener's key.

use harness::{
    Document, Fleet, Key, Message, Process, Server, Signal, Tap, now_ns, paths, reply_subject, sha256_hex, wait_until,
};
use serde_json::json;

const READS_NOTICES: &str = "Remaphore: notices";

/// For the verb `go`: web1's policies skip it, web2 serves another, web3 forbids it, and web4 is down.
fn fleet_that_will_not_go() -> (Fleet, [Process; 3]) {
    let mut fleet = Fleet::of(4);
    let admin = fleet.admin.key.clone();
    fleet.nodes[2].edit(|config| config.remove_peer("ops.admin").peer("ops.admin", &admin, "ping"));
    let manifest = fleet.write("echo.toml", "module = 'builtin:echo'\nverbs = ['echo']");
    let flags = [&["--policy", &manifest][..], &["-v", "other"], &[]];
    let listeners = [0, 1, 2].map(|node| fleet.nodes[node].listen(flags[node]));
    (fleet, listeners)
}

fn notice(request: &[u8], detail: &str) -> Document {
    Document::new("notice", &json!({"request": sha256_hex(request), "detail": detail, "id": "00".repeat(12)}))
}

/// Starts `-r -v go`, and gives its request.
fn ask(fleet: &Fleet, tap: &Tap) -> (Process, Vec<u8>) {
    (fleet.admin.asking(&["-v", "go"]).spawn(), tap.next().bytes)
}

fn frozen(name: &str) -> String {
    std::fs::read_to_string(paths::fixture(&format!("notice-1/{name}"))).unwrap()
}

#[test]
fn stderr_tells_each_cause_during_the_wait_and_silent_means_not_heard_from() {
    let (fleet, _listeners) = fleet_that_will_not_go();
    let run = |flags: &[&str]| {
        let asker = fleet.admin.command(&["-r", "-t", "1h", "-v", "go"]).args(flags).spawn();
        wait_until("the three notices", || (1..=3).all(|node| asker.log().contains(&format!("net.web{node}"))));
        asker.wait_log("with no handler for `go` (still waiting, in case another listener answers): net.web");
        asker.wait_log(
            "1 of 4 where `go` is forbidden to this sender (still waiting, in case another listener answers): net.web3",
        );
        asker.stop().dies_by(Signal::TERM)
    };
    let plain = run(&[]).says(
        "remaphore: 1 of 4 silent: net.web4\n\
         remaphore: 2 of 4 with no handler for `go`: net.web1, net.web2\n\
         remaphore: 1 of 4 where `go` is forbidden to this sender: net.web3\n",
    );
    assert_eq!(plain.out(), "");

    let line = |node: usize, detail: Option<&str>| {
        let mut line = json!({
            "destination": format!("net.web{node}"), "key": fleet.nodes[node - 1].key.public,
            "status": "silent", "exit_code": null, "output": null, "elapsed_ms": null,
        });
        detail.inspect(|detail| line["detail"] = json!(detail));
        line
    };
    let expected =
        [line(4, None), line(1, Some("no_handler")), line(2, Some("no_handler")), line(3, Some("forbidden"))];
    assert_eq!(run(&["--json"]).json(), expected);
    assert_eq!(run(&["--json", "--batch", "4"]).json(), expected);
    let groups = run(&["--json", "--group", "-D", "net.web*,net.web1"]).json();
    let groups: Vec<_> = groups.iter().map(|line| json!([line["destinations"], line["detail"]])).collect();
    let expected = json!([[["net.web4"], null], [["net.web1", "net.web2"], "no_handler"], [["net.web3"], "forbidden"]]);
    assert_eq!(json!(groups), expected);
}

#[test]
fn a_notice_is_no_answer_for_the_exit_status_or_a_rolling_run() {
    let fleet = Fleet::of(2);
    let _listeners = fleet.listen_all(&["-v", "other"]);
    let askers = [
        (&[][..], 1, "2 of 2 with no handler for `go`: net.web1, net.web2\n"),
        (&["--strict"], 4, "2 of 2 with no handler for `go`: net.web1, net.web2\n"),
        (&["--batch", "1"], 4, "1 of 2 with no handler for `go`: net.web1\nremaphore: 1 of 2 skipped: net.web2\n"),
    ]
    .map(|(flags, status, told)| (fleet.admin.asking(&["-t", "5s", "-v", "go"]).args(flags).spawn(), status, told));
    for (asker, status, told) in askers {
        assert_eq!(asker.wait().exits(status).says(told).never_shows("silent").out(), "");
    }
}

#[test]
fn a_second_listener_on_the_node_still_answers() {
    let fleet = Fleet::new();
    let _listeners = [fleet.listen(&["-v", "other"]), fleet.listen(&["-v", "go", &fleet.recorder()])];
    let askers =
        [&[][..], &["--strict", "--json"]].map(|flags| fleet.admin.asking(flags).args(&["-v", "go", "hold"]).spawn());
    askers.iter().for_each(|asker| drop(asker.wait_log("no handler")));
    fleet.release();
    let [plain, strict] = askers.map(|asker| asker.wait().exits(0).never_shows("detail").never_shows("`go`: "));
    assert_eq!(plain.out(), "net.web1,0,\n");
    assert_eq!(Vec::from_iter(strict.json().iter().map(|line| line["status"].clone())), ["ok"]);
}

#[test]
fn only_a_peers_fresh_request_that_says_it_reads_notices_gets_one() {
    let (fleet, _listeners) = fleet_that_will_not_go();
    let (tap, admin, stranger) = (Tap::with_headers(&fleet.servers[0]), &fleet.admin.key, Key::generate());
    for (node, detail) in fleet.nodes.iter().zip(["no_handler", "no_handler", "forbidden"]) {
        let go = || Message::new("go").to(&node.destination).asking();
        let gets_a_notice = |header| {
            let request = go().sign(admin);
            tap.post_with(header, &request);
            let heard = tap.next();
            assert_eq!(heard.subject, reply_subject(&request), "{} told of another request", node.destination);
            let told = Document::parse(&heard.bytes);
            assert_eq!(told.signed(&[&node.key]).as_bytes(), heard.bytes);
            assert_eq!(
                (&told.claim()["request"], &told.claim()["detail"]),
                (&json!(sha256_hex(&request)), &json!(detail))
            );
            request
        };
        let replayed = gets_a_notice(READS_NOTICES);
        let forged = String::from_utf8(go().sign(&stranger)).unwrap().replace(&stranger.public, &admin.public);
        tap.post(&go().sign(admin));
        tap.post_with("Remaphore: chosen", &go().sign(admin));
        for request in [
            go().sign(&stranger),
            forged.into(),
            replayed,
            go().at(now_ns() - 3_600_000_000_000).sign(admin),
            go().to("net.elsewhere").sign(admin),
            Message::new("go").to(&node.destination).sign(admin),
        ] {
            tap.post_with(READS_NOTICES, &request);
        }
        gets_a_notice("Remaphore: later-word notices");
    }
    tap.flush();
    assert!(tap.heard().is_empty(), "{:?}", tap.heard());
}

#[test]
fn a_notice_that_is_forged_misbound_or_replayed_is_refused() {
    let fleet = Fleet::of(2);
    let (tap, key, stranger) = (fleet.tap(), &fleet.node().key, Key::generate());
    tap.subscribe("remaphore.all");
    let refuses = |forge: &dyn Fn(Document) -> String, reason: &str| {
        let (asker, request) = ask(&fleet, &tap);
        tap.publish(&reply_subject(&request), forge(notice(&request, "forbidden")));
        asker.wait_log(reason);
        let ended = asker.stop().says("2 of 2 silent: net.web1, net.web2").never_shows("is forbidden");
        assert_eq!(ended.out(), "");
    };
    refuses(&|notice| notice.signed(&[&stranger]), &format!("unknown key {}", stranger.public));
    refuses(&|notice| notice.signed_as(key, &stranger), "signature");
    refuses(&|notice| notice.signed(&[key]).replace("forbidden", "no_handler"), "signature");
    refuses(&|_| notice(b"an earlier request", "forbidden").signed(&[key]), "it is a notice about another request");
    refuses(&|notice| notice.signed(&[]), "malformed");
    refuses(&|notice| notice.with(|claim| claim["detail"] = json!("ok")).signed(&[key]), "malformed");
    refuses(&|notice| notice.with(|claim| claim["id"] = json!("0".repeat(1024))).signed(&[key]), "malformed");
    refuses(&|notice| Document(notice.0.replace("notice,1", "notice,2")).signed(&[key]), "malformed");
}

#[test]
fn a_replayed_notice_does_not_speak_for_a_second_host_with_the_same_key() {
    let mut fleet = Fleet::new();
    let (tap, key) = (fleet.tap(), fleet.node().key.clone());
    fleet.admin.edit(|config| config.peer("net.twin", &key, ""));
    tap.subscribe("remaphore.all");
    let (asker, request) = ask(&fleet, &tap);
    for _ in 0..2 {
        tap.publish(&reply_subject(&request), notice(&request, "no_handler").signed(&[&key]));
    }
    asker.wait_log("replay");
    asker.stop().says("1 of 2 silent").says("1 of 2 with no handler for `go`: ");
}

#[test]
fn a_request_says_that_it_reads_notices_unless_it_only_just_fits() {
    const LIMIT: usize = 4096;
    let fleet = Fleet::on(vec![Server::builder().config(&format!("max_payload: {LIMIT}")).start()], 1);
    let (_listener, tap) = (fleet.listen(&[]), Tap::with_headers(&fleet.servers[0]));
    tap.subscribe("remaphore.all");
    fleet.send(&[]);
    assert_eq!(tap.next().headers, "");
    fleet.ask(&[]).exits(0);
    let empty = tap.next();
    assert_eq!(empty.headers, format!("NATS/1.0\r\n{READS_NOTICES}\r\n\r\n"));
    // A signature has up to 88 characters.
    let room = LIMIT - empty.message().body().len() - fleet.admin.key.public.len() - 88 - 2;
    assert_eq!(fleet.ask(&[&"x".repeat(room)]).exits(0).out(), "net.web1,NO_DATA\n");
    assert_eq!(tap.next().headers, "");
    fleet.ask(&[&"x".repeat(room + 8)]).exits(3).says("the server's limit is 4096 bytes");
}

#[test]
fn the_frozen_notice_is_still_understood_and_written_and_is_no_message() {
    let (mut fleet, key) = (Fleet::new(), Key::from_private(frozen("key").trim()));
    let (tap, old) = (Tap::with_headers(&fleet.servers[0]), Document::parse(frozen("notice").as_bytes()));
    assert_eq!(old.signed(&[&key]), frozen("notice"));
    assert_eq!(old.claim()["request"], sha256_hex(frozen("request")));
    fleet.admin.edit(|config| config.remove_peer("net.web1").peer("net.web1", &key, ""));
    tap.subscribe("remaphore.all");
    let (asker, request) = ask(&fleet, &tap);
    tap.publish(&reply_subject(&request), frozen("notice"));
    asker.wait_log("it is a notice about another request");
    let rebound = Document(old.0.replace(&sha256_hex(frozen("request")), &sha256_hex(&request)));
    tap.publish(&reply_subject(&request), rebound.signed(&[&key]));
    asker.wait_log("1 of 1 with no handler for `go`");

    fleet.nodes[0].edit(|config| config.peer("net.frozen", &key, "*"));
    let (listener, tap) =
        (fleet.listen(&["-v", "other", "--metrics", "127.0.0.1:0"]), Tap::with_headers(&fleet.servers[0]));
    tap.post_with(READS_NOTICES, &request);
    let today = Document::parse(&tap.next().bytes);
    let without_id = |notice: &Document| notice.0.replace(notice.claim()["id"].as_str().unwrap(), "");
    assert_eq!(without_id(&today), without_id(&rebound));

    tap.publish("remaphore.all", frozen("notice"));
    tap.publish("remaphore.all", key.sign(old.0.as_bytes()));
    wait_until("both refusals", || listener.metric("remaphore_dropped_total{reason=\"malformed\"}") == 2);
}
