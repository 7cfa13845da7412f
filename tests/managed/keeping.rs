//! A node's kept revision: catching up, and stores and files that are lost, old or damaged.

use harness::acme::{ALICE, Acme, ECHO, Host, WEB1, WEB2};
use harness::store::{REVISIONS, member};
use harness::{Key, Server, ServerBuilder};
use serde_json::json;

#[test]
fn a_node_that_was_away_for_many_revisions_and_signers_has_the_last_at_ready() {
    let (acme, node) = Acme::with_node();
    assert_eq!(node.listen("").revision(), 2);
    let (store, carol) = (acme.store(), Key::generate());
    let (mut live, mut signer) = (store.header(2), acme.key());
    for number in 3..=300 {
        let heir = if number % 50 == 0 { Key::generate() } else { signer.clone() };
        let next = match number {
            300 => store.draft(&live, |_, members| members.push(member("acme.admin.carol", &carol))),
            _ => live.successor(),
        };
        let next = next.with(|header| header["signers"]["keys"][ALICE] = json!(heir.public));
        store.put_after(&live, next.signed(&[&signer, &heir][..1 + usize::from(number % 50 == 0)]));
        (live, signer) = (next, heir);
    }
    let listener = node.listen("");
    assert_eq!((listener.revision(), acme.ping(&listener, &carol).as_str()), (300, "NO_DATA"));
}

#[test]
fn a_lost_store_stops_nobody_and_apply_refills_it() {
    lose_the_store(Server::builder());
}

#[test]
fn a_lost_store_of_the_oldest_server_is_refilled_too() {
    lose_the_store(Server::builder().oldest());
}

fn lose_the_store(server: ServerBuilder) {
    let mut acme = Acme::on(vec![server.jetstream().start()]);
    let node = acme.admit(WEB1, "");
    acme.publish();
    let (early_token, away) = (acme.invite(""), acme.admit("acme.web.away", "--no-listen"));
    acme.deploy("echo", ECHO);
    let listener = node.listen("--deployed");
    acme.apply().exits(0);
    acme.servers[0].lose_store();
    listener.wait_log("connected again");
    assert_eq!(acme.ask("-v echo running").exits(0).out(), "acme.web.web1,0,running\n");
    drop(listener);
    let listener = node.listen("--deployed");
    listener.wait_log("going on with revision 3");
    assert_eq!(acme.order(&listener, "echo", "restarted"), "0,restarted");

    let new = Host::new(WEB2);
    new.join(&early_token, "").exits(3).says("fleet apply");
    acme.apply().exits(0).prints("Revision 3 is in force on 1 of 1");
    assert_eq!(away.listen("").revision(), 3);
    new.join(&early_token, "").exits(0);
    acme.ctl("fleet accept --all").exits(0).prints(WEB2);
    let newcomer = new.listen("--deployed");
    acme.apply().exits(0).prints("Revision 4 is in force on 2 of 2");
    assert_eq!(acme.order(&newcomer, "echo", "new"), "0,new");
}

#[test]
fn nobody_follows_a_store_back() {
    let (acme, node) = Acme::with_node();
    let (carol, bob) = (acme.add_member("acme.admin.carol"), acme.add_bob());
    let (store, listener) = (acme.store(), node.listen(""));
    let (old, first) = (store.entries(REVISIONS), store.header(1));
    acme.ctl("fleet remove acme.admin.carol").exits(0);
    acme.apply().exits(0);
    store.replace(REVISIONS, &old);
    assert_eq!(store.word(&first, &acme.key())["number"], 4);
    drop(listener);
    let listener = node.listen("");
    assert_eq!(acme.ping(&listener, &carol), "unknown_key");

    bob.ctl(&format!("fleet apply --dir {}", acme.path(""))).exits(3).says("the store has only 3");
    bob.apply().exits(4).says("acme.web.web1: holds the later revision 4");
    bob.add_member("acme.admin.dave");
    bob.apply().exits(4).says("acme.web.web1: holds another revision 4");
    assert_eq!(acme.ping(&listener, &carol), "unknown_key");
}

#[test]
fn a_damaged_revision_is_fetched_again_and_is_no_way_back() {
    let (acme, node) = Acme::with_node();
    let (store, carol) = (acme.store(), acme.add_member("acme.admin.carol"));
    acme.publish();
    let old = store.entries(REVISIONS);
    acme.ctl("fleet remove acme.admin.carol").exits(0);
    acme.publish();
    drop(node.listen(""));
    let file = format!("{}/4.revision", node.kept());
    let whole = node.read(&file);
    for damaged in ["", &whole[..whole.len() / 2], &whole.replace("acme.admin.*", "acme.*.*")] {
        node.write(&file, damaged);
        node.ctl("check").exits(0).says("4.revision is damaged");
        assert_eq!(acme.ping(&node.listen(""), &carol), "unknown_key");
        assert_eq!(node.read(&file), whole);
    }
    node.write(&file, "");
    store.replace(REVISIONS, &old);
    node.command("").run().exits(3).says("4.revision is damaged").says("the store does not have revision 4 either");
}

#[test]
fn many_processes_share_one_state_folder() {
    let (acme, node) = Acme::with_node();
    acme.deploy("echo", ECHO);
    let listeners = ["--deployed", "--deployed", "", "", ""].map(|flags| node.listen(flags));
    for number in 3..=8 {
        acme.add_member(&format!("acme.ci{number}"));
        let starting = node.command("").spawn();
        acme.publish();
        starting.wait_log(&format!("revision {number}, as the member"));
    }
    for listener in listeners {
        listener.reaches(8);
        listener.stop().never_shows("WARN").never_shows("ERROR");
    }
    assert!(node.has(&format!("{}/8.revision", node.kept())) && !node.has(&format!("{}/7.revision", node.kept())));
}

#[test]
fn the_revision_is_kept_where_only_its_user_can_change_it() {
    let (acme, node) = Acme::with_node();
    drop(node.listen("--state-dir own"));
    assert!(node.has("own/fleet") && !node.has("state"));
    drop(node.listen(""));
    node.chmod(&node.kept(), 0o777);
    node.command("").run().exits(2).says("another user can write to");

    let (_listener, blocked) = (node.listen("--state-dir own"), acme.write("a-file", ""));
    node.command("").env("XDG_STATE_HOME", &blocked).run().exits(2).says("give --state-dir");
    let asked = acme.command("-r -t 100s").env("XDG_STATE_HOME", &blocked).run();
    asked.exits(0).prints("acme.web.web1,NO_DATA").says("cannot keep the fleet's revision");
}

#[test]
fn a_signer_who_is_behind_starts_no_second_chain_in_a_lost_store() {
    let (mut acme, node) = Acme::with_node();
    let (bob, listener) = (acme.add_bob(), node.listen(""));
    acme.add_member("acme.other.one");
    acme.apply().exits(0);
    acme.servers[0].lose_store();
    listener.wait_log("connected again");
    bob.add_member("acme.other.two");
    for command in ["fleet apply", "fleet invite"] {
        bob.ctl(command).exits(3).says("acme.web.web1 holds the later revision 4");
    }
    acme.apply().exits(0).says("The store has lost revision 4");
    bob.apply().exits(3).says("another, 4, is live");
}

#[test]
fn a_listener_that_has_dropped_its_pin_does_not_claim_the_revision() {
    let (acme, node) = Acme::with_node();
    let listener = node.listen("");
    node.replace("node.conf", "fleet: ", "# ");
    listener.reload();
    acme.apply().exits(4).says("no longer has the pin");
}
