//! What `doctor`, `check`, `watch`, `verify`, the metrics and `plan --json` know of a fleet.

use harness::acme::{Acme, ECHO, WEB1};
use harness::store::{PENDING, REVISIONS};

#[test]
fn doctor_check_and_the_metrics_say_where_a_node_stands() {
    let acme = Acme::new();
    let node = acme.admit(WEB1, "");
    node.ctl("check").exits(0).prints("revision 1 is pinned, and none is kept").never_shows("has no peers");
    node.ctl("doctor").exits(0).prints("but this node is no member of revision 1");
    let listener = node.listen("--deployed");
    let gauges =
        || ["revision", "member", "refused_policies"].map(|name| listener.metric(&format!("remaphore_fleet_{name}")));
    assert_eq!(gauges(), [1, 0, 0]);
    acme.deploy("echo", ECHO);
    acme.apply().exits(0);
    assert_eq!(gauges(), [2, 1, 0]);

    let stored = || [REVISIONS, PENDING].map(|stream| acme.store().entries(stream));
    let (before, doctor) = (stored(), node.ctl("doctor").exits(0).never_shows("denied"));
    doctor.prints("follows the fleet acme: revision 2, as the member acme.web.web1").prints("bytes used, on 1 server");
    assert_eq!(stored(), before);
    node.ctl("check --deployed").exits(0).prints("fleet acme: revision 2, as the member").prints("fleet/echo: ok");
    node.replace("node.conf", WEB1, "acme.web.renamed");
    node.ctl("check").exits(0).says("revision 2 names this node acme.web.web1, and its config acme.web.renamed");
    node.replace("node.conf", "fleet: acme 1 ", "fleet: acme ");
    node.ctl("check").exits(2).says("node.conf:1").says("a pin is");
}

#[test]
fn watch_and_verify_judge_by_the_live_revision() {
    let (mut acme, node) = Acme::with_node();
    let carol = acme.add_member("acme.admin.carol");
    let (listener, watch) = (node.listen("--audit-log audit.jsonl"), node.ctl_command("watch").ready());
    acme.apply().exits(0);
    watch.wait_log("judging by the fleet: revision 3");
    assert_eq!(acme.ping(&listener, &carol), "NO_DATA");
    watch.wait_out("acme.admin.carol");
    node.ctl("verify audit.jsonl").exits(0);

    acme.ctl("fleet remove acme.admin.carol").exits(0);
    acme.apply().exits(0);
    watch.wait_log("judging by the fleet: revision 4");
    acme.ping(&listener, &carol);
    watch.wait_out(&format!("unknown key {}", carol.public));
    acme.servers[0].kill();
    node.ctl("verify audit.jsonl").exits(1).says("using the fleet's kept revision").prints(&carol.public);
}

#[test]
fn plan_lists_each_change_as_json_and_publishes_nothing() {
    let (acme, _node) = Acme::with_node();
    acme.deploy("echo", &format!("{ECHO}grants.env = ['LANG']"));
    acme.add_bob();
    acme.write("policies/echo.toml", format!("{ECHO}grants.read = ['/var/log']"));
    acme.replace("fleet.toml", "verbs = [\"*\"]", "verbs = ['ping']");
    let before = acme.store().entries(REVISIONS);
    let changes =
        acme.ctl("fleet plan --json").exits(0).never_shows("losing one key").prints("/var/log").prints("LANG").json();
    let kinds: Vec<_> = changes.iter().map(|change| change["change"].as_str().unwrap()).collect();
    assert_eq!(kinds, ["lost", "updated", "granted", "ungranted"]);
    assert!(changes.iter().all(|change| change["nodes"] == 1), "{changes:?}");
    assert_eq!(acme.store().entries(REVISIONS), before);
}
