//! `tests/fixtures/fleet-1/`: the first version of each stored and signed format must stay readable.
//!
//! In revision 2, Alice is the signer, web1 serves `builtin:echo`, and one key is revoked. Web2 has asked to join.

use std::fs;

use harness::acme::{ALICE, Acme, Host, WEB1, WEB2};
use harness::store::{Entry, PENDING, REVISIONS};
use harness::{Document, Message, Run, Server, paths, wait_until};
use serde_json::{Value, json};

fn read(name: &str) -> String {
    fs::read_to_string(paths::fixture(&format!("fleet-1/{name}"))).unwrap()
}

fn entries(stream: &str) -> Vec<Entry> {
    let pairs: Vec<(String, String)> = serde_json::from_str(&read(&format!("{stream}.json"))).unwrap();
    pairs.into_iter().map(|(subject, text)| (subject, text.into())).collect()
}

fn thaw(name: &str, server: &Server) -> Host {
    let (host, frozen) = (Host::new(name), paths::fixture(&format!("fleet-1/{name}/.")));
    Run::new("cp").arg("-R").arg(frozen).arg(host.dir()).run().exits(0);
    Run::new("chmod").args(&["-R", "go="]).arg(host.dir()).run().exits(0);
    host.write("node.conf", format!("server: {}\n{}", server.url(), host.read("node.conf")));
    host
}

/// With the frozen streams and their entries.
fn thawed_fleet() -> Acme {
    let server = Server::builder().jetstream().start();
    let acme = Acme { alice: thaw(ALICE, &server), servers: vec![server] };
    let configs: Value = serde_json::from_str(&read("streams.json")).unwrap();
    for stream in [REVISIONS, PENDING] {
        acme.store().api("CREATE", stream, configs[stream].clone());
        acme.store().replace(stream, &entries(stream));
    }
    acme
}

#[test]
fn the_store_the_folder_the_request_and_the_token_still_work() {
    let acme = thawed_fleet();
    acme.ctl("fleet plan").exits(0).prints("says the same as revision 2");
    acme.ctl("fleet pull 1").exits(0);
    acme.ctl("fleet pull").exits(0);
    let new = Host::new("acme.web.web3");
    new.join(read("token").trim(), &format!("--server {}", acme.servers[0].url())).exits(0);
    acme.ctl("fleet accept --all").exits(0).prints(WEB2).prints("acme.web.web3");
    acme.publish().prints("Published revision 3");
    assert_eq!(acme.order(&new.listen("--deployed"), "echo", "hi"), "0,hi");
}

#[test]
fn the_lock_still_tells_a_folder_with_no_edits() {
    let acme = thawed_fleet();
    acme.ctl("fleet pull --dir other").exits(0);
    acme.replace("other/fleet.toml", "acme.web.*", "**");
    acme.ctl("fleet apply -t 0s --dir other").exits(0);
    acme.ctl("fleet pull").exits(0).says("The folder is at revision 3");
}

#[test]
fn the_kept_state_serves_with_no_store() {
    let server = Server::builder().jetstream().start();
    let (node, acme) = (thaw(WEB1, &server), Acme { alice: thaw(ALICE, &server), servers: vec![server] });
    let (served, listener) = (format!("{}/served.json", node.kept()), node.listen("--deployed"));
    assert_eq!((listener.revision(), acme.order(&listener, "echo", "hi").as_str()), (2, "0,hi"));
    assert_eq!(node.read(&served), read(&format!("{WEB1}/{served}")));
}

#[test]
fn the_query_is_answered_and_the_word_is_understood() {
    let acme = thawed_fleet();
    let (node, tap, word) = (thaw(WEB1, &acme.servers[0]), acme.tap(), Document::parse(read("word").as_bytes()));
    assert_eq!(word.signed(&[&node.key()]), read("word"));
    let listener = node.listen("--deployed");
    tap.subscribe(&format!("remaphore.{}", word.claim()["query"].as_str().unwrap()));
    tap.publish("remaphore._fleet.query", read("query"));
    let today = Document::parse(&tap.next().bytes).claim();
    for field in ["query", "number", "hash", "deployed", "loading", "verbs", "refused", "fault"] {
        assert_eq!(today[field], word.claim()[field], "{field}");
    }
    drop(listener);

    tap.subscribe("remaphore._fleet.query");
    let (status, query) = (acme.ctl_command("fleet status -t 100s").spawn(), tap.next());
    let answer = word.with(|word| word["query"] = json!(Document::parse(&query.bytes).hash()));
    tap.publish(&query.reply_to.unwrap(), answer.signed(&[&node.key()]));
    status.wait().exits(0).prints("Up: 1 of 1").prints("fleet/echo");
}

#[test]
fn no_document_and_none_of_its_signatures_serves_as_a_plain_message() {
    let acme = thawed_fleet();
    let (node, tap) = (thaw(WEB1, &acme.servers[0]), acme.tap());
    let stored = |stream| String::from_utf8(entries(stream).pop().unwrap().1).unwrap();
    let request = stored(PENDING);
    let invite = Document::parse(request.as_bytes()).claim()["invite"].as_str().unwrap().to_owned();
    let mut messages = Vec::new();
    for signed in [stored(REVISIONS), request, invite, read("query"), read("word")] {
        let document = Document::parse(signed.as_bytes());
        let (key, signature) = signed.lines().nth(2).unwrap().split_once(' ').unwrap();
        messages.extend([format!("{key},{signature},{}", document.0), signed.clone()]);
    }
    let listener = node.listen(&node.recorder());
    messages.iter().for_each(|message| tap.publish("remaphore.all", message));
    assert!(messages.iter().all(|message| Message::parse(message.as_bytes()).is_none()));
    let malformed = || listener.metric("remaphore_dropped_total{reason=\"malformed\"}");
    wait_until("each refusal", || malformed() == messages.len() as u64);
    assert!(node.ran().is_empty());
}
