//! `fleet accept`: who is let in, and who only by name.

use harness::acme::{Acme, BOB, Host, WEB1, WEB2};
use harness::store::PENDING;
use harness::{Document, Key, now_ns, wait_until};
use serde_json::json;

fn joined(token: &str, name: &str, flags: &str) -> Host {
    let host = Host::new(name);
    host.join(token, flags).exits(0);
    host
}

#[test]
fn all_leaves_out_a_node_that_would_gain_a_verb_unless_the_invite_said_so() {
    let acme = Acme::new();
    acme.ctl("fleet accept").exits(0).says("No node is waiting");
    acme.trust_admins();
    let (open, for_admins) = (acme.invite("--uses 9"), acme.invite("--uses 9 --for acme.admin.* --label site=fra"));
    joined(&open, WEB1, "--label role=web");
    joined(&open, BOB, "");
    joined(&for_admins, "acme.admin.carol", "");
    joined(&for_admins, "acme.admin.dave", "--label role=db");
    Host::new(WEB2).join(&for_admins, "").exits(2).says("the invite is for `acme.admin.*`");
    Host::new(BOB).join(&for_admins, "--label site=ams").exits(2).says("the label `site` is given two values");

    let (before, listed) = (acme.read("fleet.toml"), acme.ctl("fleet accept --json").exits(0).json());
    let statuses: Vec<_> = listed.iter().map(|request| request["status"].as_str().unwrap()).collect();
    assert_eq!(statuses, ["acceptable", "only_by_name", "acceptable", "only_by_name"]);
    acme.ctl(&format!("fleet accept {WEB1} acme.web.wbe1"))
        .exits(2)
        .says("no node has asked to join as `acme.web.wbe1`");
    assert_eq!(acme.read("fleet.toml"), before);

    let accepted =
        acme.ctl("fleet accept --all").exits(0).says("Wrote 2 members").prints("role=web").prints("site=fra");
    accepted.says("Left out acme.admin.bob: it would gain the verbs [*]").says("Left out acme.admin.dave");
    assert!(!acme.read("fleet.toml").contains(BOB));
    acme.ctl(&format!("fleet accept {BOB}")).exits(0).prints("Accepted acme.admin.bob");
    acme.ctl(&format!("fleet accept {BOB}")).exits(2).says("is already in fleet.toml");
}

#[test]
fn an_invites_uses_are_counted_for_every_signer() {
    let acme = Acme::new();
    let (bob, token) = (acme.add_bob(), acme.invite(""));
    let _hosts = [WEB1, WEB2].map(|name| joined(&token, name, ""));
    acme.ctl("fleet accept --all").exits(0).prints(WEB1).says("Left out acme.web.web2: its invite is used up");
    acme.ctl(&format!("fleet remove {WEB1}")).exits(0);
    acme.publish();
    bob.ctl("fleet pull").exits(0);
    bob.ctl(&format!("fleet accept {WEB2}")).exits(2).says("its invite is used up (--uses 1)");
}

#[test]
fn an_expired_invite_admits_nobody() {
    let acme = Acme::new();
    let token = acme.invite("--expires 3s --uses 2");
    joined(&token, WEB1, "");
    wait_until("the expiry", || acme.ctl("fleet accept").out().contains("its invite expired at"));
    acme.ctl("fleet accept --all").exits(0).says("Nobody was accepted");
    acme.ctl(&format!("fleet accept {WEB1}")).exits(2).says("its invite expired at");
    Host::new(WEB2).join(&token, "").exits(2).says("the token expired at");
}

#[test]
fn a_name_is_never_given_twice_and_a_key_never_replaced_unasked() {
    let acme = Acme::new();
    let token = acme.invite("--uses 9");
    let [first, second] = [(); 2].map(|()| joined(&token, WEB1, ""));
    let [old, new] = [&first, &second].map(|host| host.key().public);
    acme.ctl("fleet accept --all").exits(0).says("several keys ask for that name").says("Nobody was accepted");
    acme.ctl(&format!("fleet accept {WEB1}")).exits(2).says("accept one as acme.web.web1=KEY");
    acme.ctl(&format!("fleet accept {WEB1}={old} {WEB1}={new}")).exits(2).says("another key has just been accepted");
    acme.ctl(&format!("fleet accept {old}")).exits(2).says("no node has asked to join as");
    acme.ctl(&format!("fleet accept {WEB1}={old}")).exits(0);
    acme.publish();

    acme.ctl("fleet accept --all").exits(0).says("it would replace the key").says("Nobody was accepted");
    acme.ctl(&format!("fleet accept {WEB1}")).exits(0).prints(&format!("and revoked its old key {old}"));
    acme.publish().prints("replaces the key of 1 member");
    first.join(&token, "").exits(2).says("the fleet has revoked the key");
    acme.ctl("fleet accept").exits(0).says("No node is waiting");
}

#[test]
fn a_forged_changed_or_replayed_request_admits_nobody_and_hides_no_other() {
    let acme = Acme::new();
    let (store, token, mallory) = (acme.store(), acme.invite("--uses 9"), Key::generate());
    let host = joined(&token, WEB1, "");
    let (subject, real) = store.entries(PENDING).remove(0);
    let (request, text) = (Document::parse(&real), String::from_utf8(real.clone()).unwrap());
    let own = request.with(|request| request["member"]["key"] = json!(mallory.public));
    let invite = Document::parse(request.claim()["invite"].as_str().unwrap().as_bytes());
    let invite = invite.with(|invite| invite["key"] = json!(mallory.public));
    let inviting = |invite: String| own.with(|request| request["invite"] = json!(invite)).signed(&[&mallory]);
    let forged = [
        String::new(),
        text[..text.len() - 20].into(),
        text.replace(WEB1, WEB2),
        request.with(|request| request["time_ns"] = json!(now_ns())).signed(&[&host.key()]),
        own.signed(&[&mallory]),
        inviting(invite.signed(&[&mallory])),
        inviting(invite.signed_as(&acme.key(), &mallory)),
        inviting(invite.with(|invite| invite["id"] = json!("0".repeat(64))).signed(&[&acme.key()])),
    ];
    store.replace(PENDING, &Vec::from_iter(forged.map(|bytes| (subject.clone(), bytes.into()))));
    acme.ctl("fleet accept").exits(0).says("No node is waiting");

    (0..2).for_each(|_| store.put(&subject, &real));
    acme.ctl("fleet accept --all").exits(0).says("Wrote 1 member ").prints(&host.key().public);
    acme.ctl(&format!("fleet remove {WEB1}")).exits(0);
    acme.publish();
    store.put(&subject, &real);
    acme.ctl("fleet accept").exits(0).says("No node is waiting");
    // The same forgery, with the one signature that it lacked.
    store.put(&subject, inviting(invite.signed(&[&acme.key()])));
    acme.ctl("fleet accept").exits(0).prints(&mallory.public);
}

#[test]
fn only_a_signer_invites_and_its_invites_end_with_it() {
    let (acme, node) = Acme::with_node();
    node.ctl("fleet invite").exits(3).says("only a signer can invite");
    joined(&acme.add_bob().invite(""), WEB2, "");
    acme.ctl("fleet accept").exits(0).prints(WEB2);
    acme.ctl(&format!("fleet remove {BOB}")).exits(0);
    acme.publish();
    acme.ctl("fleet accept").exits(0).says("No node is waiting");
}
