//! From `fleet init` to a revocation and a rollback, on each kind of server.

use harness::acme::{Acme, BOB, ECHO, Host, WEB1, WEB2};
use harness::store::{PENDING, REVISIONS, Store};
use harness::{Server, ServerBuilder, wait_for};

fn go_the_whole_way(servers: Vec<Server>) -> Acme {
    let acme = Acme::on(servers);
    let (token, hosts) = (acme.invite("--uses 2"), [WEB1, WEB2].map(Host::new));
    hosts[0].join(&token, "--label site=fra").exits(0).says("Asked to join acme");
    hosts[1].join(&token, "--label site=ams").exits(0);
    let [web1, web2] = hosts.each_ref().map(|host| host.listen("--deployed"));
    web1.wait_log("this node is no member of revision 1");
    assert_eq!(acme.ping(&web1, &acme.key()), "verb");

    acme.ctl("fleet accept --all").exits(0).prints(WEB1).prints(WEB2);
    let bob = acme.admit(BOB, "--no-listen");
    acme.trust_admins();
    acme.deploy("echo", ECHO);
    acme.append("where = 'site=fra'");
    let plan = acme.ctl("fleet plan").exits(0).says("losing one key").prints("adds 3 members");
    plan.prints("gives [*] on 2 nodes to acme.admin.alice").prints("deploys the policy echo to 1 node");
    assert_eq!(web1.revision(), 1);
    acme.apply().exits(0).prints("Published revision 2").prints("in force on 2 of 2 nodes");
    assert_eq!(bob.ask(&format!("-D {WEB1} -v echo hi")).exits(0).out(), "acme.web.web1,0,hi\n");
    acme.ask("--strict").exits(0).prints("acme.web.web1,NO_DATA").prints("acme.web.web2,NO_DATA");
    acme.ctl("fleet status -t 100s").exits(0).prints("acme is at revision 2. Up: 2 of 2 nodes").prints("site=fra");
    let status = acme.ctl("fleet status -t 100s --json").exits(0).json();
    assert_eq!((&status[0]["policies"][0]["name"], &status[0]["verbs"][0]), (&"fleet/echo".into(), &"echo".into()));
    assert_eq!((&status[1]["labels"]["site"], &status[1]["revision"]), (&"ams".into(), &2.into()));
    assert!(status[1]["policies"][0].is_null() && status[1]["version"].is_string(), "{status:?}");

    acme.ctl(&format!("fleet remove {BOB}")).exits(0).prints(&bob.key().public);
    acme.write("policies/echo.toml", "module = 'builtin:echo'\nverbs = ['shout']");
    acme.apply().exits(0).prints("takes [*] on 2 nodes from acme.admin.bob").prints("revokes 1 key");
    assert_eq!([&web1, &web2].map(|web| acme.ping(web, &bob.key())), ["unknown_key"; 2]);
    assert_eq!(acme.order(&web1, "shout", "new"), "0,new");

    acme.ctl("fleet pull --dir copy").exits(0).says("The folder is at revision 3");
    acme.ctl("fleet plan --dir copy").exits(0).prints("says the same as revision 3");
    acme.ctl("fleet pull 4").exits(2).says("there is no revision 4");
    acme.ctl("fleet pull 2").exits(0).says("rolls back");
    assert_eq!(acme.read("policies/echo.toml"), ECHO);
    acme.apply().exits(0).prints("Published revision 4");
    assert_eq!(acme.order(&web1, "echo", "old"), "0,old");
    assert_eq!(acme.ping(&web1, &bob.key()), "unknown_key");

    for stream in [REVISIONS, PENDING] {
        let info = acme.store().info(stream);
        assert_eq!(info["config"]["num_replicas"], acme.servers.len(), "{info}");
        assert_eq!(info["state"]["consumer_count"], 0, "{info}");
        assert!(info["config"]["max_bytes"].as_i64() > Some(0), "{info}");
        assert_eq!(info["config"]["max_age"] == 0, stream == REVISIONS, "{info}");
    }
    acme
}

fn go_on_without_the_leader(servers: ServerBuilder) {
    let mut acme = go_the_whole_way(servers.jetstream().cluster());
    acme.ctl(&format!("fleet remove {WEB1} {WEB2}")).exits(0);
    let (host, carol) = (acme.admit("acme.web.web3", "--label site=fra"), acme.add_member("acme.admin.carol"));
    let web3 = host.listen("--deployed");
    let leader = wait_for("a leader", || {
        let name = Store::on(&acme.servers[0]).info(REVISIONS)["cluster"]["leader"].take();
        acme.servers.iter().position(|server| name == server.name())
    });
    acme.servers.remove(leader);
    acme.apply().exits(0).prints("Revision 5 is in force on 1 of 1 node");
    assert_eq!(acme.outcome(&web3, &carol, "echo", "hi"), "0,hi");
}

#[test]
fn on_one_server() {
    go_the_whole_way(vec![Server::builder().jetstream().start()]);
}

#[test]
fn on_one_of_the_oldest() {
    go_the_whole_way(vec![Server::builder().oldest().jetstream().start()]);
}

#[test]
fn on_three_servers_and_then_two() {
    go_on_without_the_leader(Server::builder());
}

#[test]
fn on_three_of_the_oldest_and_then_two() {
    go_on_without_the_leader(Server::builder().oldest());
}
