//! Thresholds, changes of the signers, and signers who get in each other's way.

use harness::acme::{ALICE, Acme, BOB, ECHO, Host};
use harness::store::{REVISIONS, member};
use harness::{Document, wait_until};
use serde_json::json;

fn share(from: &Host, to: &Host) {
    to.write("fleet.toml", from.read("fleet.toml"));
    to.write("fleet.lock", from.read("fleet.lock"));
}

/// At revision 4, which needs both Alice and Bob.
fn two_of_two() -> (Acme, Host, Host) {
    let (acme, node) = Acme::with_node();
    let bob = acme.add_bob();
    acme.set("threshold", "2");
    acme.apply().exits(1).prints("must still be applied by 1 of acme.admin.bob");
    share(&acme, &bob);
    bob.publish().prints("Published revision 4");
    acme.ctl("fleet pull").exits(0);
    (acme, bob, node)
}

#[test]
fn a_revision_needs_distinct_signers_of_the_same_folder() {
    let (acme, bob, node) = two_of_two();
    let (listener, carol) = (node.listen(""), acme.add_member("acme.admin.carol"));
    for _ in 0..2 {
        acme.apply().exits(1).prints("Signed revision 5, which is not yet published");
    }
    bob.add_member("acme.admin.dave");
    bob.apply().exits(1).prints("1 of acme.admin.alice");
    share(&acme, &node);
    node.apply().exits(3).says("is a signer: the signers are acme.admin.alice, acme.admin.bob");
    assert_eq!(acme.ping(&listener, &carol), "unknown_key");
    share(&acme, &bob);
    bob.apply().exits(0).prints("Revision 5 is in force on 1 of 1");
    assert_eq!(acme.ping(&listener, &carol), "NO_DATA");

    acme.publish().prints("says the same as revision 5");
    acme.set("threshold", "1");
    acme.apply().exits(1).prints("1 of acme.admin.bob");
    acme.ctl(&format!("fleet remove {BOB}")).exits(0);
    acme.apply().exits(1).prints("1 of acme.admin.bob");
}

#[test]
fn one_signer_and_the_broker_together_make_no_revision() {
    let (acme, bob, node) = two_of_two();
    let (listener, store, alice, mallory) = (node.listen(""), acme.store(), acme.key(), node.key());
    let live = store.header(4);
    let draft = store.draft(&live, |_, members| members.push(member("acme.admin.eve", &harness::Key::generate())));
    for entry in [
        draft.signed(&[&alice]),
        draft.signed(&[&alice, &alice]),
        draft.signed(&[&alice, &mallory]),
        draft.signed(&[&alice]) + &draft.signed_as(&bob.key(), &alice)[draft.0.len()..],
        draft.with(|header| header["signers"]["threshold"] = json!(1)).signed(&[&alice]),
        draft.with(|header| header["signers"]["threshold"] = json!(0)).signed(&[&alice]),
        draft.with(|header| header["signers"]["keys"][BOB] = json!(mallory.public)).signed(&[&alice, &mallory]),
        draft.with(|header| header["signers"]["keys"][BOB] = json!(mallory.public)).signed(&[&alice, &bob.key()]),
    ] {
        store.put_after(&live, &entry);
        assert_eq!(store.word(&live, &alice)["number"], 4, "{entry}");
    }
    acme.add_member("acme.admin.carol");
    acme.apply().exits(1);
    let (subject, stored) = store.entries(REVISIONS).into_iter().rfind(|(it, _)| it.contains("signature.")).unwrap();
    store.put(&subject, Document::parse(&stored).signed_as(&bob.key(), &mallory));
    acme.apply().exits(1).prints("1 of acme.admin.bob");
    share(&acme, &bob);
    bob.apply().exits(0);
    assert_eq!(listener.revision(), 5);
}

#[test]
fn a_fleet_is_handed_over_only_with_both_signatures() {
    let (acme, node) = Acme::with_node();
    let bob = acme.admit(BOB, "--no-listen");
    acme.publish();
    acme.ctl(&format!("fleet remove {ALICE}")).exits(2).says("fewer signers than the threshold");
    acme.set("signers", &format!("['{BOB}']"));
    acme.ctl(&format!("fleet remove {ALICE}")).exits(0);
    share(&acme, &bob);
    bob.apply().exits(1).prints("makes a revision need 1 of acme.admin.bob").prints("by 1 of acme.admin.alice");
    let listener = node.listen("");
    acme.apply().exits(0).prints("Revision 4 is in force on 1 of 1");
    assert_eq!([&acme.key(), &bob.key()].map(|key| acme.ping(&listener, key)), ["unknown_key", "NO_DATA"]);
    acme.add_member("acme.admin.carol");
    acme.apply().exits(3).says("the signers are acme.admin.bob");
    let (store, live) = (acme.store(), acme.store().header(4));
    store.put_after(&live, live.successor().signed(&[&acme.key()]));
    assert_eq!(store.word(&live, &bob.key())["number"], 4);
}

#[test]
fn of_two_signers_at_once_the_later_is_told_to_pull() {
    let (acme, node) = Acme::with_node();
    let bob = acme.add_bob();
    let (gate, carol, dave) =
        (acme.gate_for(&bob), acme.add_member("acme.admin.carol"), bob.add_member("acme.admin.dave"));
    gate.hold(|_, message| message.starts_with("remaphore._store.revisions.after."));
    let later = bob.ctl_command("fleet apply -t 0s").spawn();
    wait_until("Bob's last write", || gate.is_holding());
    acme.publish().prints("Published revision 4");
    gate.open();
    later.wait().exits(3).says("another signer has just published revision 4").says("fleet pull");
    let listener = node.listen("");
    assert_eq!([&carol, &dave].map(|key| acme.ping(&listener, key)), ["NO_DATA", "unknown_key"]);
}

#[test]
fn a_stale_folder_undoes_nothing_unseen_and_no_revocation_at_all() {
    let (acme, node) = Acme::with_node();
    let (carol, bob) = (acme.add_member("acme.admin.carol"), acme.add_bob());
    acme.ctl("fleet remove acme.admin.carol").exits(0);
    acme.publish();
    bob.apply().exits(3).says("started from revision 3, and another, 4, is live").says("fleet pull");
    bob.deploy("echo", ECHO);
    let edited = bob.read("fleet.toml");
    bob.ctl("fleet pull").exits(3).says("edits that were not applied");
    assert_eq!(bob.read("fleet.toml"), edited);
    bob.ctl("fleet apply --over 3").exits(3).says("the live revision is 4, and not 3");
    bob.ctl("fleet apply --over 4").exits(2).says("fleet.toml:").says("the key of acme.admin.carol is revoked");

    bob.replace("fleet.toml", &carol.public, &harness::Key::generate().public);
    bob.write("fleet.lock", "<<<<<<< HEAD\n");
    bob.apply().exits(2).says("fleet.lock:1").says("--over 4");
    bob.ctl("fleet apply --over 4 -t 0s").exits(0).prints("Published revision 5");
    assert_eq!(acme.ping(&node.listen(""), &carol), "unknown_key");
    bob.ctl("fleet pull").exits(0);
    assert!(bob.read("fleet.toml").contains(&carol.public));
}

#[test]
fn the_folder_of_another_fleet_with_the_same_name_is_left_alone() {
    let (staging, production) = (Acme::new(), Acme::new());
    let before = production.read("fleet.toml");
    for command in ["pull", "plan", "apply --over 1", "accept --all"] {
        staging
            .ctl(&format!("fleet {command} --dir {}", production.path("")))
            .exits(2)
            .says("another fleet named acme");
    }
    assert_eq!(production.read("fleet.toml"), before);
}
