//! A broker that withholds, repeats, changes and forges what it stores and passes on.

use harness::acme::{ALICE, Acme, ECHO, WEB1, WEB2};
use harness::store::{Entry, REVISIONS, after, chunk, member};
use harness::{Document, Key, Server, sha256_hex};
use serde_json::{Value, json};

#[test]
fn no_forged_revision_counts_and_none_blocks_the_real_one() {
    let (acme, node) = Acme::with_node();
    let (listener, store, tap) = (node.listen("--deployed"), acme.store(), acme.tap());
    let (alice, mallory, live) = (acme.key(), Key::generate(), store.header(2));
    let draft = store.draft(&live, |rules, members| {
        members.push(member("acme.admin.mallory", &mallory));
        let policy = json!({"name": "echo", "path": "builtin:echo", "files": {}});
        rules["deploy"] = json!([{"policy": policy, "to": {"pattern": "**", "selector": null}}]);
    });
    let (real, signed) = (store.entries(REVISIONS), draft.signed(&[&alice]));
    let real = String::from_utf8(real.into_iter().rfind(|entry| entry.0.contains(".after.")).unwrap().1).unwrap();
    let by_alice = |key: &str, value: Value| draft.with(|header| header[key] = value).signed(&[&alice]);
    let forged = [
        String::new(),
        "\u{0}junk".repeat(30_000),
        real.clone(),
        real.replace(&live.0, &draft.0),
        signed[..signed.len() - 9].into(),
        draft.signed(&[]),
        draft.signed(&[&mallory]),
        draft.signed(&[&node.key()]),
        draft.signed_as(&alice, &mallory),
        draft.with(|header| header["signers"]["keys"][ALICE] = json!(mallory.public)).signed(&[&mallory]),
        Document::new("invite", &draft.claim()).signed(&[&alice]).replace(",invite,", ",revision,"),
        Document(draft.0.replace(",revision,1", ",revision,2")).signed(&[&alice]),
        by_alice("number", json!(2)),
        by_alice("number", json!(4)),
        by_alice("previous", json!(store.header(1).hash())),
        by_alice("id", json!(sha256_hex("another fleet"))),
        by_alice("fleet", json!("other")),
    ];
    for entry in &forged {
        tap.publish("remaphore._fleet.after.anything", entry);
        store.put_after(&live, entry);
        assert_eq!(store.word(&live, &alice)["hash"], live.hash(), "{entry:.900}");
    }
    drop(listener);
    let listener = node.listen("--deployed");
    assert_eq!(acme.ping(&listener, &mallory), "unknown_key");
    acme.add_member("acme.ci");
    acme.apply().exits(0).prints("Revision 3 is in force on 1 of 1");
    assert_eq!(acme.ping(&listener, &mallory), "unknown_key");
    listener.stop().never_shows("deployed: [");

    // The draft lacked nothing but the signature.
    std::fs::remove_dir_all(node.path("state")).unwrap();
    store.withhold(&after(&live));
    store.put_after(&live, signed);
    assert_eq!(acme.outcome(&node.listen("--deployed"), &mallory, "echo", "hi"), "0,hi");
}

/// Revision 3 trusts Carol, and revision 4 revokes her, and deploys a policy.
#[test]
fn whatever_is_done_to_each_entry_a_node_holds_a_signed_revision_and_never_an_older_one() {
    let (acme, node) = Acme::with_node();
    let (store, carol, mallory) = (acme.store(), acme.add_member("acme.admin.carol"), Key::generate());
    acme.publish();
    drop(node.listen(""));
    let (kept, old) = (node.kept(), store.entries(REVISIONS).len());
    let third = node.read(&format!("{kept}/3.revision"));
    acme.ctl("fleet remove acme.admin.carol").exits(0);
    let dave = acme.add_member("acme.admin.dave");
    acme.deploy("echo", ECHO);
    acme.publish();
    let (real, live) = (store.entries(REVISIONS), store.header(4));

    // Gives the node's revision, and whether it serves the policy.
    let start_on = |entries: &[Entry]| {
        store.replace(REVISIONS, entries);
        std::fs::remove_dir_all(node.path(&kept)).unwrap();
        node.write(&format!("{kept}/3.revision"), &third);
        node.chmod(&kept, 0o700);
        let listener = node.listen("--deployed");
        let (word, revision) = (store.word(&live, &acme.key()), listener.revision());
        assert_eq!(acme.ping(&listener, &mallory), "unknown_key");
        assert_eq!(acme.ping(&listener, &carol), if revision == 4 { "unknown_key" } else { "NO_DATA" });
        assert!(word["verbs"] == json!([]) || word["verbs"] == json!(["echo"]), "{word}");
        (revision, listener.log().contains("deployed: [fleet/echo]"))
    };
    let forge = |bytes: &[u8]| {
        let text =
            String::from_utf8_lossy(bytes).replace(&dave.public, &mallory.public).replace("['echo']", "['evil']");
        text.replace("acme.admin.*", "**").replace("\"number\":4", "\"number\":5").into_bytes()
    };
    for (place, (subject, bytes)) in real.iter().enumerate().skip(old) {
        let expected = match subject {
            _ if *subject == chunk(ECHO) => (4, false),
            _ if *subject == chunk(&live.0) => (4, true),
            _ => (3, false),
        };
        let other = real[if place == old { old + 1 } else { old }].1.clone();
        for wrong in [None, Some(bytes[..bytes.len() - 2].to_vec()), Some(other), Some(forge(bytes))] {
            let mut entries = real.clone();
            entries.splice(place..=place, wrong.clone().map(|wrong| (subject.clone(), wrong)));
            assert_eq!(start_on(&entries), expected, "{subject}: {:?}", wrong.map(String::from_utf8));
        }
    }
    let junk_first =
        real.iter().flat_map(|(at, bytes)| [vec![], forge(bytes), bytes.clone()].map(|it| (at.clone(), it)));
    assert_eq!(start_on(&Vec::from_iter(junk_first)), (4, true));
    assert_eq!(start_on(&Vec::from_iter(real.iter().rev().chain(&real).cloned())), (4, true));
    assert_eq!(start_on(&[]), (3, false));
}

#[test]
fn apply_mends_what_was_withheld_or_damaged() {
    let (acme, node) = Acme::with_node();
    acme.deploy("echo", ECHO);
    acme.publish();
    let store = acme.store();
    store.replace(REVISIONS, &Vec::from_iter(store.entries(REVISIONS).into_iter().map(|(at, _)| (at, b"junk".into()))));
    let listener = node.listen("--deployed");
    listener.wait_log("no revision yet, so no member counts");
    assert_eq!(acme.ping(&listener, &acme.key()), "unknown_key");
    acme.apply().exits(0).prints("Revision 3 is in force on 1 of 1");
    assert_eq!(acme.order(&listener, "echo", "hi"), "0,hi");
}

#[test]
fn a_pin_admits_no_other_first_revision() {
    let (acme, node) = Acme::with_node();
    let (store, mallory) = (acme.store(), Key::generate());
    let first = store.header(1);
    let swapped = first.with(|header| header["signers"]["keys"][ALICE] = json!(mallory.public));
    let next = store.draft(&swapped, |_, members| members.push(member("acme.admin.mallory", &mallory)));
    store.withhold(&chunk(&first.0));
    store.put(&chunk(&first.0), &swapped.0);
    [&first, &swapped].into_iter().for_each(|header| store.put_after(header, next.signed(&[&mallory])));
    let listener = node.listen("");
    listener.wait_log("cannot fetch revision 1");
    assert_eq!((listener.revision(), acme.ping(&listener, &mallory).as_str()), (0, "unknown_key"));
}

#[test]
fn announcements_that_are_withheld_or_reordered_only_delay() {
    let (acme, node) = Acme::with_node();
    let (listener, store, tap) = (node.listen(""), acme.store(), acme.tap());
    let (mut config, entries) = (store.info(REVISIONS)["config"].take(), store.entries(REVISIONS));
    config["republish"] = Value::Null;
    store.api("DELETE", REVISIONS, json!({}));
    store.api("CREATE", REVISIONS, config);
    store.replace(REVISIONS, &entries);
    acme.add_member("acme.ci");
    acme.apply().exits(0).prints("Revision 3 is in force on 1 of 1");
    for name in ["acme.ci4", "acme.ci5"] {
        acme.add_member(name);
        acme.publish();
    }
    for (_, bytes) in store.entries(REVISIONS).iter().rev().filter(|entry| entry.0.contains(".after.")) {
        tap.publish("remaphore._fleet.after.anything", bytes);
    }
    listener.reaches(5);
}

#[test]
fn apply_believes_only_a_members_fresh_word_and_nodes_answer_only_members() {
    let (acme, node) = Acme::with_node();
    let (other, listener, tap) = (acme.admit(WEB2, ""), node.listen(""), acme.tap());
    acme.publish();
    let (live, mallory) = (acme.store().header(3), Key::generate());
    let earlier = Document::new("word", &acme.store().word(&live, &acme.key()));
    let query =
        Document::new("query", &json!({"id": live.claim()["id"], "number": 3, "nonce": live.hash(), "retry": true}));
    tap.subscribe(&format!("remaphore.{}", query.hash()));
    for forged in [query.signed(&[]), query.signed(&[&mallory]), query.signed_as(&acme.key(), &mallory)] {
        tap.publish("remaphore._fleet.query", forged);
    }
    acme.store().word(&live, &acme.key());
    tap.flush();
    assert!(tap.take().is_empty());

    tap.subscribe("remaphore._fleet.query");
    let answer = |timeout: &str, words: &dyn Fn(Document) -> Vec<String>| {
        tap.flush();
        tap.take();
        let applying = acme.ctl_command(&format!("fleet apply -t {timeout}")).spawn();
        let query = tap.next();
        let fresh = earlier.with(|word| word["query"] = json!(Document::parse(&query.bytes).hash()));
        words(fresh).into_iter().for_each(|word| tap.publish(query.reply_to.as_ref().unwrap(), word));
        applying.wait()
    };
    let forged = answer("3s", &|fresh| {
        let (own, signed) = (other.key(), fresh.signed(&[&other.key()]));
        let replayed = earlier.signed(&[&own]);
        let rebound = replayed.replace(&earlier.0, &fresh.0);
        let cut = signed[..signed.len() - 5].into();
        vec![
            replayed,
            rebound,
            cut,
            fresh.signed(&[&mallory]),
            fresh.signed_as(&own, &mallory),
            fresh.signed(&[&node.key()]),
        ]
    });
    forged.exits(4).says("1 of 2 silent: acme.web.web2").prints("Revision 3 is in force on 1 of 2");
    answer("100s", &|fresh| vec![fresh.signed(&[&other.key()])]).exits(0);
    assert_eq!(listener.revision(), 3);
}

#[test]
fn a_signed_manifest_names_no_file_outside_the_folder() {
    let (acme, node) = Acme::with_node();
    let (listener, store) = (node.listen("--deployed --ceiling unlimited"), acme.store());
    let (mut live, outside) = (store.header(2), harness::paths::guest("echo"));
    for (path, manifest, cause) in [
        ("p.toml", format!("module = '{outside}'"), "is outside the fleet's folder"),
        ("p.toml", "module = '../echo.wasm'".into(), "is outside the fleet's folder"),
        ("p.toml", "module = 'node.conf'".into(), "node.conf was not deployed"),
        ("p.toml", format!("{ECHO}guards = ['{outside}']"), "is outside the fleet's folder"),
        ("../p.toml", ECHO.into(), "is outside the fleet's folder"),
    ] {
        let next = store.draft(&live, |rules, _| {
            let policy = json!({"name": "p", "path": path, "files": {path: store.put_part(&manifest)}});
            rules["deploy"] = json!([{"policy": policy, "to": {"pattern": "**", "selector": null}}]);
        });
        store.put_after(&live, next.signed(&[&acme.key()]));
        acme.ctl("fleet status -t 100s").exits(0).prints("refused the policy p").prints(cause);
        live = next;
    }
    acme.ctl("fleet pull --dir copy").exits(3).says("is hidden, or outside the folder");
    assert!(!acme.has("p.toml"));
    listener.stop().never_shows("deployed: [fleet");
}

#[test]
fn an_entry_whose_headers_pose_as_a_status_or_do_not_parse_blocks_nothing() {
    for builder in [Server::builder(), Server::builder().oldest()] {
        let acme = Acme::on(vec![builder.jetstream().start()]);
        let (node, store) = (acme.admit(WEB1, ""), acme.store());
        acme.publish();
        for (number, headers) in (2..).zip(["NATS/1.0 404", "NATS/1.0 503", "NATS/1.0\r\nnocolon"]) {
            store.put_with(REVISIONS, &after(&store.header(number)), headers, "");
            acme.add_member(&format!("acme.other.m{number}"));
            acme.publish();
            assert_eq!(node.listen("").revision(), number + 1);
        }
        let _listener = node.listen("");
        std::fs::remove_dir_all(acme.path("state")).unwrap();
        assert_eq!(acme.ask("").exits(0).out(), "acme.web.web1,NO_DATA\n");
    }
}
