//! `Ready`, "refused" and `doctor` say what the server really did.

use harness::{Fleet, Server, wait_until};
use serde_json::json;

use crate::operator::Operator;

fn newest_and_oldest_server() -> [harness::ServerBuilder; 2] {
    [Server::builder(), Server::builder().oldest()]
}

#[test]
fn a_request_whose_replies_could_not_be_heard_is_not_sent() {
    let operator = Operator::new();
    for server in newest_and_oldest_server() {
        let mut fleet = Fleet::on(vec![server.config(&operator.server_config()).start()], 1);
        let path = fleet.write("user.creds", operator.user(json!({})));
        fleet.edit_all(|config| config.set("credentials", &path));
        let _listener = fleet.listen(&[&fleet.recorder()]);
        for rights in [json!({"sub": {"deny": [">"]}}), json!({"subs": 0})] {
            fleet.write("user.creds", operator.user(rights));
            for flags in [&[][..], &["--batch", "1"]] {
                fleet
                    .admin
                    .asking(flags)
                    .arg("unheard")
                    .run()
                    .exits(3)
                    .says("the request was not sent")
                    .never_shows("silent");
            }
        }
        fleet.write("user.creds", operator.user(json!({})));
        fleet.ask(&["heard"]).exits(0);
        assert_eq!(fleet.ran(), ["heard"]);
    }
}

#[test]
fn a_node_that_was_never_asked_is_skipped_and_not_silent() {
    let operator = Operator::new();
    let mut fleet =
        Fleet::on(vec![Server::builder().config(&operator.server_config()).config("max_payload: 4096").start()], 0);
    let path = fleet.write("user.creds", operator.user(json!({"pub": {"deny": [">"]}})));
    fleet.admin.edit(|config| {
        (0..300).for_each(|number| _ = config.peer(&format!("net.{number}"), &harness::Key::generate(), ""));
        config.set("credentials", &path)
    });
    for (payload, cause) in
        [(String::new(), "Permissions Violation for Publish"), ("x".repeat(5000), "the server's limit is")]
    {
        for size in ["1", "300"] {
            fleet
                .ask(&["--batch", size, &payload])
                .exits(3)
                .says(cause)
                .says("300 of 300 skipped")
                .never_shows("silent");
        }
    }
}

#[test]
fn nobody_is_silent_to_an_asker_whose_server_is_gone() {
    let mut fleet = Fleet::new();
    let _listener = fleet.listen(&[&fleet.recorder()]);
    let asker = fleet.admin.asking(&["--json", "-t", "6s", "hold"]).spawn();
    fleet.wait_file("ran");
    fleet.servers[0].kill();
    asker.wait().exits(3).says("Connection refused").never_shows("silent");
}

#[test]
fn a_subject_that_no_server_takes_is_an_error() {
    let mut fleet = Fleet::new();
    fleet.node().command(&["-S", ">.blue", "-t", "2s"]).run().exits(2).says("the wildcard `>`");
    fleet.listen(&["-S", "blue.>"]).stop();
    fleet.edit_all(|config| config.set("subject", "fleet.>"));
    for run in [fleet.node().command(&["-t", "2s"]), fleet.node().command(&["-s"]), fleet.node().ctl(&["doctor"])] {
        run.run().exits(2).says(".conf:5: the wildcard `>`").never_shows("Ready");
    }
}

#[test]
fn a_user_with_no_subscriptions_is_never_ready() {
    let operator = Operator::new();
    for server in newest_and_oldest_server() {
        let mut fleet = Fleet::on(vec![server.config(&operator.server_config()).start()], 1);
        let path = fleet.write("user.creds", operator.user(json!({"subs": 0})));
        fleet.edit_all(|config| config.set("credentials", &path));
        // The server's complaints race with its hanging up.
        for _ in 0..20 {
            fleet.node().command(&[]).run().exits(3).says("maximum subscriptions").never_shows("Ready");
            let told = fleet.ctl(&["doctor"]).never_shows("may subscribe").never_shows("can listen");
            assert!((told.out() + &told.stderr).contains("maximum subscriptions"), "{}", told.out());
        }
    }
}

#[test]
fn a_listener_at_its_limit_of_subscriptions_outlives_a_reload_of_the_server() {
    let server = Server::builder().config("max_subs: 1\nauthorization { users: [{ user: a, password: b }] }").start();
    let url = format!("a:b@{}", server.address());
    let mut fleet = Fleet::on(vec![server], 1);
    fleet.edit_all(|config| config.set("server", &url));
    let listener = fleet.listen(&[]);
    fleet.servers[0].reload();
    listener.wait_log("connected again");
    wait_until("an answer", || fleet.ask(&["-t", "2s"]).code == Some(0));
}
