//! The grant `send`.

use harness::Fleet;

use crate::{ListeningNode, write_probe};

#[test]
fn only_a_listed_verb_is_sent_and_the_host_signs_it() {
    let fleet = Fleet::new();
    let node = ListeningNode::with_probe(&fleet, "grants.send = ['restarted', 'reply']");
    let overheard = fleet.tap();
    overheard.subscribe("remaphore.all");
    node.fails("send ** deploy", "denied sending the verb `deploy`");
    node.fails("send ** restarted bytes 2000000", "the server's limit on a message is 1048576 bytes");
    node.fails("send a,b restarted", "comma");
    node.fails("send re:00 reply 0,forged", "does not begin with `re:`");
    node.fails("send  reply 0,forged", "not empty");
    assert!(node.ask("early", "send ** restarted").contains("allowed only during `handle`"));
    assert_eq!(node.order("send ops.* restarted nginx"), "0,done");
    overheard.flush();
    let sent: Vec<_> = overheard.take().into_iter().filter(|heard| heard.signer() == fleet.node().key.public).collect();
    let [sent] = &sent[..] else { panic!("{sent:?}") };
    let sent = sent.message();
    assert_eq!(
        (&*sent.destination, &*sent.verb, &*sent.id, &*sent.text()),
        ("ops.*", "restarted", &b"probe"[..], "nginx")
    );
    assert!(!sent.wants_reply);
}

#[test]
fn two_policies_cannot_ping_pong_for_ever() {
    let mut fleet = Fleet::of(2);
    let keys = [1, 0].map(|other| (fleet.nodes[other].destination.clone(), fleet.nodes[other].key.clone()));
    for (node, (destination, key)) in fleet.nodes.iter_mut().zip(&keys) {
        node.edit(|config| config.peer(destination, key, "*"));
    }
    // Whatever the ball says, the next player gets the same.
    let player =
        fleet.write("player.toml", format!("module = '{}'\ngrants.send = ['ball']", harness::paths::guest("probe")));
    let listeners = fleet.listen_all(&["--policy", &player]);
    fleet.send(&["-D", "net.web1", "-v", "ball", "bounce"]);
    harness::wait_until("the rate limit", || {
        listeners.iter().any(|listener| listener.log().contains("over the rate limit"))
    });
    let strokes: usize = listeners.iter().map(|listener| listener.log().matches("status 0").count()).sum();
    assert!((39..100).contains(&strokes), "{strokes}");
}

#[test]
fn a_verb_that_no_identity_may_use_stops_the_start() {
    let mut fleet = Fleet::new();
    let text = fleet.nodes[0].config.to_string().replacen("[*]", "[ping]", 1);
    fleet.nodes[0].config_path = fleet.write("limited.conf", text);
    let manifest = write_probe(&fleet, "probe", "grants.send = ['restarted']");
    fleet
        .node()
        .command(&["--policy", &manifest])
        .run()
        .exits(2)
        .says("probe.toml:2: ")
        .says("no identity may use the verb `restarted`");
}
