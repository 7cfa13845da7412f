//! What a revision's members, rules, revocations and expiry mean on a node.

use harness::acme::{Acme, WEB1, WEB2};

#[test]
fn a_rule_gives_its_verbs_only_where_it_says() {
    let (acme, node) = Acme::with_node();
    let (other, ci) = (acme.admit(WEB2, "--label site=fra"), acme.add_member("acme.ci"));
    let [web1, web2] = [&node, &other].map(|host| host.listen("/bin/true"));
    acme.append("[[allow]]\nfrom = 'acme.ci'\nto = 'acme.web.*'\nwhere = 'site=fra'\nverbs = ['Deploy']");
    acme.apply().exits(0).prints("gives [deploy] on 1 node to acme.ci");
    let outcomes =
        [(&web2, "deploy"), (&web2, "ping"), (&web1, "deploy")].map(|(to, verb)| acme.outcome(to, &ci, verb, ""));
    assert_eq!(outcomes, ["0,", "verb", "verb"]);
    assert_eq!(acme.ping(&web1, &other.key()), "verb");
}

#[test]
fn a_revoked_key_is_not_believed_whatever_the_nodes_own_peers_say() {
    let (acme, node) = Acme::with_node();
    let friend = harness::Key::generate();
    node.ctl_command("peer add").arg(format!("ops.friend {} [ping]", friend.public)).run().exits(0);
    let listener = node.listen("");
    assert_eq!(acme.ping(&listener, &friend), "NO_DATA");
    acme.set("revoked", &format!("['{}']", friend.public));
    acme.apply().exits(0);
    assert_eq!(acme.ping(&listener, &friend), "unknown_key");
    acme.set("revoked", "[]");
    acme.add_member("acme.ci");
    acme.apply().exits(0).prints("Published revision 4");
    listener.reload();
    assert_eq!(acme.ping(&listener, &friend), "unknown_key");
}

#[test]
fn a_removed_node_serves_nobody_and_its_replies_do_not_count() {
    let (acme, node) = Acme::with_node();
    let listener = node.listen("");
    acme.ctl_command("peer add").arg(format!("{WEB1} {} [ping]", node.key().public)).run().exits(0);
    acme.ctl(&format!("fleet remove {WEB1}")).exits(0).says("stay trusted until");
    acme.publish();
    listener.wait_log("revision 3 revokes this node's key");
    assert_eq!(acme.ping(&listener, &acme.key()), "verb");
    acme.ask("").exits(3).says("no listening member of the fleet");
}

#[test]
fn an_expired_revision_gives_no_verbs_until_apply_renews_it() {
    let (acme, node) = Acme::with_node();
    let listener = node.listen("");
    acme.set("expires_after", "'4s'");
    acme.apply().exits(0).prints("makes revisions expire after 4s");
    assert!(listener.metric("remaphore_fleet_expires_timestamp_seconds") > 0);
    listener.wait_log("has expired, and gives no verbs");
    assert_eq!(acme.ping(&listener, &acme.key()), "verb");
    drop(listener);
    let listener = node.listen("");
    assert_eq!(acme.ping(&listener, &acme.key()), "verb");
    acme.ctl("fleet status").exits(0).prints("which expired at");
    acme.apply().exits(0).prints("says the same as revision 3").prints("Published revision 4");
    assert_eq!(acme.ping(&listener, &acme.key()), "NO_DATA");
}

#[test]
fn a_pin_makes_careful_the_default() {
    let acme = Acme::new();
    acme.command("-s -D a -D b").run().exits(2).says("-D is given more than once").says("Nothing was sent");
    acme.write("node.conf", format!("careful: no\n{}", acme.read("node.conf")));
    acme.command("-s -D a -D b").run().exits(0).says("-D is given more than once");
}
