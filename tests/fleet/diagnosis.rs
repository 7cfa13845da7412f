//! `remaphorectl doctor` and `watch`.

use harness::{Fleet, Key, Message, Server, now_ns, takes_seconds};

#[test]
fn doctor_tries_every_server_and_triggers_no_listener() {
    let mut fleet = Fleet::on(vec![Server::start(), Server::builder().oldest().start()], 1);
    let urls = [0, 1].map(|index| fleet.servers[index].url());
    fleet.nodes[0].edit(|config| config.set("server", &urls[0]));
    let listener = fleet.listen(&["-o", "-d", &fleet.recorder()]);
    let report =
        fleet.admin.ctl(&["doctor"]).run().exits(0).prints(&urls[0]).prints(&urls[1]).prints("nats-server 2.9").out();
    assert_eq!(report.matches("can listen, answer requests, send (-s), ask (-r)").count(), 2);
    fleet.servers[1].kill();
    fleet.admin.ctl(&["doctor"]).run().exits(3).prints("Connection refused").says(&urls[1]);
    fleet.tap().publish("remaphore.all", fleet.signed("real"));
    listener.wait().exits(0).never_shows("WARN");
    assert_eq!(fleet.ran(), ["real"]);
}

#[test]
fn doctor_does_not_let_the_rest_of_a_cluster_hide_one_servers_fault() {
    let mut servers = Server::cluster();
    servers[0].configure("authorization { token: other }");
    servers[0].restart();
    let mut fleet = Fleet::on(servers, 1);
    let odd = fleet.servers[0].url();
    fleet.admin.edit(|config| config.set("server", &odd));
    for _ in 0..5 {
        fleet.admin.ctl(&["doctor"]).run().exits(3).prints("rejected our credentials");
    }
}

#[test]
fn a_host_name_that_does_not_resolve_is_called_that() {
    let mut fleet = Fleet::new();
    // With an empty label, the resolver gives up without asking any name server.
    fleet.admin.edit(|config| config.set("server", "no..such:4222"));
    fleet.admin.ctl(&["doctor"]).run().exits(3).prints("cannot resolve");
}

#[test]
fn watch_gives_this_nodes_verdict_on_each_message_and_acts_on_none() {
    let mut fleet = Fleet::new();
    let (admin, limited, stranger) = (fleet.admin.key.clone(), Key::generate(), Key::generate());
    fleet.nodes[0].edit(|config| config.peer("ops.intern", &limited, "ping"));
    let watch = fleet.node().ctl(&["watch"]).ready();
    let (tap, good, hour) = (fleet.tap(), fleet.signed("hello"), 3_600_000_000_000);
    tap.subscribe("remaphore.*");
    let table = [
        (good.clone(), "ping from ops.admin to **", "accepted, with 5 bytes: hello".to_owned()),
        (good.clone(), "ops.admin", "refused: replay".into()),
        ([&good[..], b"!"].concat(), "ops.admin", "refused: bad signature".into()),
        (Message::new("ping").sign(&stranger), "a stranger", format!("refused: unknown key {}", stranger.public)),
        (Message::new("reboot").sign(&limited), "reboot from ops.intern", "refused: verb not allowed".into()),
        (Message::new("ping").at(now_ns() + hour).sign(&admin), "refused: clock 3", " s ahead".into()),
        (Message::new("ping").at(now_ns() - hour).sign(&admin), "refused: clock 3", " s behind".into()),
        (Message::new("ping").to("db.*").sign(&admin), "to db.*", "ignored: other destination".into()),
        (Message::reply("0,").sign(&admin), "ops.admin", "ignored: a reply".into()),
        (b"garbage".into(), "7 bytes", "refused: malformed key".into()),
    ];
    table.iter().for_each(|(bytes, ..)| tap.publish("remaphore.all", bytes));
    watch.wait_out("malformed");
    let shown = watch.stop().out();
    assert_eq!(shown.lines().count(), table.len());
    for (line, (_, about, verdict)) in shown.lines().zip(&table) {
        assert!(line.contains(about) && line.contains(verdict), "{line}");
    }
    tap.flush();
    assert_eq!(tap.heard().len(), table.len(), "watch sent something");
}

#[test]
fn watch_takes_a_subject_a_destination_and_a_timeout() {
    let fleet = Fleet::new();
    let watch = fleet.node().ctl(&["watch", "-S", "blue", "-D", "db.a"]).ready();
    fleet.send(&["-S", "blue", "-D", "db.*"]);
    watch.wait_out("accepted");
    takes_seconds(5, || fleet.ctl(&["watch", "-t", "5s"])).exits(0);
}
