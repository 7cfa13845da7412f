//! Kept messages in a managed fleet: labels, and revoked senders.

use harness::acme::{Acme, BOB, Host, WEB1, WEB2};
use harness::{Signal, wait_until};

const SINCE: &str = "--since 1h --state-dir kept --json";

fn keep(sender: &Host, line: &str) {
    sender.command(&format!("-s --keep 1h {line}")).run().exits(0);
}

#[test]
fn where_chooses_when_it_is_sent() {
    let (acme, hosts) = Acme::with_nodes([(WEB1, "site=fra"), (WEB2, "site=ams")]);
    keep(&acme, "--where site=fra message");
    let id = acme.command("-r --keep 1h --detach --where site=ams job").run().exits(0).out();
    acme.replace("fleet.toml", "\"fra\"", "\"ams\"");
    acme.publish();
    keep(&acme, "--where site=ams last");
    for (host, first) in hosts.iter().zip(["message", "job"]) {
        let listener = host.listen(SINCE);
        listener.wait_out("last");
        assert_eq!(listener.acted_on(), [first, "last"]);
        listener.stop();
    }
    assert_eq!(acme.ctl(&format!("job show {id}")).exits(0).out(), "acme.web.web2,NO_DATA\n");
}

fn with_bob() -> (Acme, Host, Host) {
    let (acme, node) = Acme::with_node();
    let bob = acme.admit(BOB, "--no-listen");
    acme.publish();
    (acme, node, bob)
}

fn send_and_be_revoked(acme: &Acme, bob: &Host) {
    keep(bob, "dead");
    bob.command("-r --keep 1h --detach dead").run().exits(0);
    acme.ctl(&format!("fleet remove {BOB}")).exits(0);
    acme.publish();
    keep(acme, "alive");
}

#[test]
fn a_revoked_senders_messages_are_dead_for_a_node_that_was_down() {
    let (acme, node, bob) = with_bob();
    let listener = node.listen(SINCE);
    assert_eq!(acme.ping(&listener, &bob.key()), "NO_DATA");
    drop(listener);
    send_and_be_revoked(&acme, &bob);
    let listener = node.listen(SINCE);
    listener.wait_out("alive");
    assert_eq!(listener.acted_on(), ["alive"]);
}

#[test]
fn and_for_one_that_was_disconnected() {
    let (mut acme, node, bob) = with_bob();
    let listener = node.listen(SINCE);
    keep(&bob, "trusted");
    listener.wait_out("trusted");
    listener.signal(Signal::STOP);
    acme.servers[0].restart();
    send_and_be_revoked(&acme, &bob);
    listener.signal(Signal::CONT);
    listener.wait_out("alive");
    assert_eq!(listener.acted_on(), ["trusted", "alive"]);
}

#[test]
fn and_for_one_that_has_them_in_its_queue() {
    let (acme, node, bob) = with_bob();
    let listener = node.listen(&format!("{SINCE} --jobs 1 {}", node.recorder()));
    keep(&acme, "hold");
    node.wait_file("ran");
    keep(&bob, "queued");
    wait_until("the queue", || listener.metric("remaphore_queued_messages") == 2);
    send_and_be_revoked(&acme, &bob);
    listener.reaches(4);
    node.release();
    listener.wait_out("alive");
    assert_eq!(listener.acted_on(), ["hold", "alive"]);
}
