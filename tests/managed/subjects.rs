//! The subject that each member has to itself.

use harness::acme::{Acme, Host, WEB1, WEB2};
use harness::{Message, Tap, wait_until};

const LEGACY: &str = "legacy.web9";

/// The subject and the pattern of the next messages, which must be all that there are.
fn routes(tap: &Tap, count: usize) -> Vec<String> {
    tap.collect(count).iter().map(|heard| format!("{} {}", heard.subject, heard.message().destination)).collect()
}

fn own(channel: &str, name: &str) -> String {
    format!("remaphore.{channel}._to.{name} {name}")
}

fn add_peer(host: &Host, peer: &Host) {
    host.write("node.conf", format!("{}\n{} {} [*]\n", host.read("node.conf"), peer.name, peer.key().public));
}

#[test]
fn a_member_is_named_on_its_own_subject_and_a_mere_peer_on_that_of_all() {
    let (acme, nodes) = Acme::with_nodes([(WEB1, "role=web"), (WEB2, "role=web")]);
    let legacy = Host::new(LEGACY);
    legacy.ctl(&format!("init --destination {LEGACY} --server {}", acme.servers[0].url())).exits(0);
    add_peer(&acme, &legacy);
    add_peer(&legacy, &acme);
    let (listeners, tap) = ([&nodes[0], &nodes[1], &legacy].map(|node| node.listen("--json")), acme.tap_on_requests());
    let by_name = [format!("remaphore.all {LEGACY}"), own("all", WEB1), own("all", WEB2)];
    for line in ["-s -D legacy.*,acme.web.* sent", "-r -D legacy.*,** asked", "-r --batch 2 rolled"] {
        acme.command(line).run().exits(0);
        assert_eq!(routes(&tap, 3), by_name, "{line}");
    }
    acme.ask("plain").exits(0);
    assert_eq!(routes(&tap, 1), ["remaphore.all **"]);
    for listener in listeners {
        assert_eq!(listener.acted_on(), ["sent", "asked", "rolled", "plain"]);
    }
}

#[test]
fn a_request_that_comes_on_both_subjects_acts_once_and_anothers_not_at_all() {
    let (acme, node) = Acme::with_node();
    let (listener, tap, subject) = (node.listen("--json"), acme.tap(), format!("remaphore.all._to.{WEB1}"));
    let request = Message::new("ping").to(WEB1).payload("once").sign(&acme.key());
    tap.publish(&subject, &request);
    tap.publish("remaphore.all", &request);
    tap.publish(&subject, Message::new("ping").to(WEB2).payload("misrouted").sign(&acme.key()));
    listener.wait_log("replay");
    acme.ask("--batch 1 last").exits(0);
    assert_eq!(listener.acted_on(), ["once", "last"]);
}

#[test]
fn each_channel_has_its_own_subject_for_a_member() {
    let (acme, [node]) = Acme::with_nodes([(WEB1, "role=web")]);
    let ([all, blue], tap) = (["", "-S blue"].map(|flags| node.listen(&format!("--json {flags}"))), acme.tap());
    tap.subscribe("remaphore.*._to.>");
    acme.ask("-S blue --where role=web blue").exits(0);
    acme.ask("--where role=web all").exits(0);
    acme.ask("-S blue --batch 1 last").exits(0);
    assert_eq!(routes(&tap, 3), [own("blue", WEB1), own("all", WEB1), own("blue", WEB1)]);
    assert_eq!(all.acted_on(), ["all"]);
    assert_eq!(blue.acted_on(), ["blue", "last"]);
}

#[test]
fn the_subject_follows_a_reload_that_renames_the_node_and_outlasts_a_restart_of_the_server() {
    let (mut acme, [node]) = Acme::with_nodes([(WEB1, "role=web")]);
    let listener = node.listen("--json");
    acme.replace("fleet.toml", WEB1, WEB2);
    acme.publish();
    listener.reaches(3);
    node.replace("node.conf", WEB1, WEB2);
    listener.reload();
    // This reply follows the new subscription on the listener's connection.
    acme.ask("plain").exits(0);
    let stale = Message::new("ping").payload("stale").sign(&acme.key());
    acme.tap().publish(&format!("remaphore.all._to.{WEB1}"), stale);
    assert_eq!(acme.ask("--where role=web renamed").exits(0).out(), format!("{WEB2},NO_DATA\n"));
    assert_eq!(listener.acted_on(), ["plain", "renamed"]);

    acme.servers[0].restart();
    wait_until("an answer after the restart", || acme.command("-r -t 1s --where role=web").run().code == Some(0));
}

#[test]
fn watch_shows_what_is_sent_to_its_member_and_doctor_tries_the_subject() {
    let (acme, [node, _]) = Acme::with_nodes([(WEB1, "site=fra"), (WEB2, "site=ams")]);
    let (listener, watch) = (node.listen("--json"), node.ctl_command("watch").ready());
    let as_other = node.ctl_command(&format!("watch -D {WEB2}")).ready();
    acme.command("-s --where site=ams -v elsewhere").run().exits(0);
    acme.ask("--where site=fra here").exits(0);
    assert!(as_other.wait_out("elsewhere").contains("accepted"));
    assert!(watch.wait_out("ping").contains("accepted"));
    node.ctl("doctor").exits(0).prints("may hear its own subject").prints("may send to members by name");
    acme.ask("--where site=fra last").exits(0);
    assert_eq!(listener.acted_on(), ["here", "last"]);
    listener.stop().never_shows("WARN");
    watch.stop().never_shows("elsewhere");
}
