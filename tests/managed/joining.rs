//! `fleet init`, tokens and `join`.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use harness::acme::{ALICE, Acme, Host, WEB1, WEB2};
use harness::{Key, Server};

#[test]
fn a_token_is_taken_as_it_is_pasted_and_a_damaged_one_is_named() {
    let acme = Acme::new();
    let printed = acme.ctl("fleet invite").exits(0).says("This token is for 1 node").out();
    let (token, host) = (printed.strip_suffix('\n').unwrap(), Host::new(WEB1));
    assert!(!token.contains(char::is_whitespace), "{printed:?}");
    let changed = format!("{}{}{}", &token[..99], if &token[99..100] == "A" { "B" } else { "A" }, &token[100..]);
    for (damaged, cause) in [
        (&token[..token.len() - 1], "the token was cut short"),
        (&token[..80], "the token was cut short"),
        (&changed, "cut short or changed"),
        (&token[3..], "its start is missing"),
    ] {
        host.join(damaged, "").exits(2).says(cause).never_shows(&token[11..40]);
    }
    host.join(token, "--label site").exits(2).says("write a label as KEY=VALUE");
    assert!(!host.has("node.conf"));
    let wrapped = format!("“{}\r\n  {}”\r\n", &token[..70], &token[70..]);
    host.ctl_command(&format!("join - --destination {WEB1}")).stdin(wrapped).run().exits(0).never_shows(&token[11..40]);
    acme.ctl("fleet accept").exits(0).prints(&host.key().public);
}

#[test]
fn a_token_holds_no_login() {
    let server = Server::builder().jetstream().config("authorization { user: ops, password: hunter2 }").start();
    let (alice, node, login) =
        (Host::new(ALICE), Host::new(WEB1), format!("--server ops:hunter2@{}", server.address()));
    alice.ctl(&format!("fleet init acme --destination {ALICE} --subject acme.eu {login}")).exits(0);
    let token = alice.invite("");
    let inside = BASE64_URL_SAFE_NO_PAD.decode(token.strip_prefix("remaphore1_").unwrap()).unwrap();
    let inside = String::from_utf8_lossy(&inside);
    assert!(inside.contains(&server.address()) && !inside.contains("hunter2"), "{inside}");
    node.join(&token, "").exits(3).says("credentials");
    assert!(!node.has("node.conf"));
    node.join(&token, &login).exits(0);
    assert!(node.read("node.conf").contains("subject: acme.eu"));
}

#[test]
fn a_config_that_is_there_gains_only_the_pin() {
    let (acme, host, friend) = (Acme::new(), Host::new(WEB1), Key::generate());
    host.ctl(&format!("init --server {} --destination {WEB1}", acme.servers[0].url())).exits(0);
    let before = format!("{}# A friend.\nops.friend {} [ping]\n", host.read("node.conf"), friend.public);
    host.write("node.conf", &before);
    let token = acme.invite("");
    host.ctl(&format!("join {token} --destination {WEB2}")).exits(2).says("has another `destination`");
    host.ctl(&format!("join {token}")).exits(0);
    let after = host.read("node.conf");
    assert!(after.starts_with("fleet: acme 1 ") && after.split_once('\n').unwrap().1 == before, "{after}");

    acme.ctl("fleet accept --all").exits(0);
    let listener = host.listen("");
    acme.apply().exits(0);
    assert_eq!([&friend, &acme.key()].map(|key| acme.ping(&listener, key)), ["NO_DATA"; 2]);
    host.ctl(&format!("join {token}")).exits(0).says("already the member acme.web.web1");
}

#[test]
fn only_repin_moves_a_node_to_another_fleet_even_of_the_same_name() {
    let ((acme, node), other) = (Acme::with_node(), Host::new(ALICE));
    assert_eq!(node.listen("").revision(), 2);
    other.ctl(&format!("fleet init acme --destination {ALICE} --server {}", acme.servers[0].url())).exits(0);
    let (token, before) = (other.invite(""), node.read("node.conf"));
    node.join(&token, "").exits(2).says("already pins revision 1 of the fleet acme: add --repin");
    assert_eq!(node.read("node.conf"), before);
    node.join(&token, "--repin").exits(0);
    other.ctl("fleet accept --all").exits(0).prints(WEB1);
    let listener = node.listen("");
    other.apply().exits(0);
    assert_eq!([&other.key(), &acme.key()].map(|key| acme.ping(&listener, key)), ["NO_DATA", "unknown_key"]);
}

#[test]
fn nobody_waits_for_a_node_that_does_not_listen() {
    let (acme, node) = Acme::with_node();
    let (_listener, _sender) = (node.listen(""), acme.admit(WEB2, "--no-listen"));
    acme.apply().exits(0).prints("in force on 1 of 1 node");
    assert_eq!(acme.ask("--strict").exits(0).out(), "acme.web.web1,NO_DATA\n");
}

#[test]
fn init_replaces_no_fleet_and_no_folder() {
    let (acme, other) = (Acme::new(), Host::new(ALICE));
    acme.ctl("fleet init again --dir again").exits(2).says("already pins the fleet acme");
    let flags = format!("--destination {ALICE} --server {}", acme.servers[0].url());
    other.ctl(&format!("fleet init acme {flags} --dir {}", acme.path(""))).exits(2).says("fleet.toml already exists");
    assert!(!other.has("node.conf"));
    other.ctl(&format!("init {flags}")).exits(0);
    other.ctl("fleet status").exits(2).says("pins no fleet");
    other.command("--deployed").run().exits(2).says("--deployed needs a fleet");
}
