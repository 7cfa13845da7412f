//! A server in operator mode, which really checks a `.creds` file and the rights in it.

use harness::{Fleet, Key, Node, Server, creds_file};
use serde_json::json;

use crate::operator::Operator;

fn log_in(node: &mut Node, creds: &str) {
    let path = format!("{}.creds", node.config_path);
    std::fs::write(&path, creds).unwrap();
    node.edit(|config| config.set("credentials", &path));
}

fn fleets(operator: &Operator) -> [Fleet; 2] {
    [Server::builder(), Server::builder().oldest()]
        .map(|server| Fleet::on(vec![server.config(&operator.server_config()).start()], 1))
}

#[test]
fn good_credentials_work_and_wrong_ones_are_exit_3() {
    let operator = Operator::new();
    for mut fleet in fleets(&operator) {
        let good = operator.user(json!({}));
        log_in(&mut fleet.nodes[0], &good);
        log_in(&mut fleet.admin, &good.replace('\n', "\r\n"));
        let _listener = fleet.listen(&[]);
        assert_eq!(fleet.ask(&[]).exits(0).out(), "net.web1,NO_DATA\n");

        let jwt = good.lines().nth(1).unwrap();
        for wrong in [Operator::new().user(json!({})), creds_file(jwt, &nkeys::KeyPair::new_user())] {
            log_in(&mut fleet.admin, &wrong);
            let seed = wrong.lines().find(|line| line.starts_with("SU")).unwrap();
            for mode in ["-s", "-r", "-o"] {
                fleet
                    .admin
                    .command(&[mode])
                    .run()
                    .exits(3)
                    .says("rejected our credentials")
                    .never_shows(seed)
                    .never_shows("Ready");
            }
        }
        fleet.admin.edit(|config| config.set("credentials", "none"));
        fleet.admin.command(&["-s"]).run().exits(3).says("rejected our credentials");
    }
}

#[test]
fn a_credentials_file_that_cannot_be_used_is_named() {
    let mut fleet = Fleet::new();
    let without_seed = Operator::new().user(json!({})).replace("\nSU", "\nsecret");
    for (path, cause) in [
        (fleet.path("missing.creds"), "No such file"),
        (fleet.write("empty.creds", ""), "no user JWT"),
        (fleet.write("cut.creds", without_seed), "no valid user seed"),
    ] {
        fleet.admin.edit(|config| config.set("credentials", &path));
        for mode in ["-s", "-o"] {
            fleet.admin.command(&[mode]).run().exits(3).says(&path).says(cause).never_shows("secret");
        }
    }
}

#[test]
fn a_sender_needs_only_to_publish_and_a_wait_only_to_subscribe() {
    let operator = Operator::new();
    let (subject, nothing) = (json!({"allow": ["remaphore.all"]}), json!({"deny": [">"]}));
    for mut fleet in fleets(&operator) {
        log_in(&mut fleet.nodes[0], &operator.user(json!({"pub": nothing, "sub": subject, "subs": 1})));
        log_in(&mut fleet.admin, &operator.user(json!({"pub": subject, "sub": nothing})));
        let wait = fleet.listen(&["-u", "done"]);
        assert_eq!(fleet.admin.command(&["-s", "-u", "done"]).run().exits(0).stderr, "");
        wait.wait().exits(0).never_shows("WARN");
        for mode in ["-r", "-o"] {
            fleet.admin.command(&[mode]).run().exits(3).says("Permissions Violation for Subscription");
        }
        fleet.node().command(&["-s"]).run().exits(3).says("Permissions Violation for Publish to \"remaphore.all\"");
    }
}

#[test]
fn a_limit_on_subscriptions_is_never_taken_for_success() {
    let operator = Operator::new();
    for mut fleet in fleets(&operator) {
        log_in(&mut fleet.nodes[0], &operator.user(json!({"subs": 1})));
        let listener = fleet.listen(&["--json"]);
        // The server complains unasked, and soon hangs up, so a send may fail. One that succeeds must arrive.
        log_in(&mut fleet.admin, &operator.user(json!({"subs": 0})));
        for payload in (0..30).map(|number| format!("<{number}>")) {
            let sent = fleet.admin.command(&["-s", &payload]).run();
            if sent.code == Some(0) {
                listener.wait_out(&payload);
            } else {
                let cause = sent.exits(3).stderr;
                assert!(cause.contains("maximum subscriptions") || cause.contains("did not confirm"), "{cause}");
            }
        }
        fleet.admin.command(&["-o"]).run().exits(3).says("maximum subscriptions");

        log_in(&mut fleet.admin, &operator.user(json!({"subs": 1})));
        fleet.ask(&[]).exits(0);
        fleet.admin.edit(|config| config.peer("net.absent", &Key::generate(), ""));
        fleet.ask(&["--batch", "2"]).exits(3).says("maximum subscriptions");
    }
}

#[test]
fn a_listener_that_may_not_reply_says_so_and_goes_on() {
    let operator = Operator::new();
    for mut fleet in fleets(&operator) {
        log_in(&mut fleet.admin, &operator.user(json!({})));
        log_in(&mut fleet.nodes[0], &operator.user(json!({"pub": {"deny": [">"]}})));
        let listener = fleet.listen(&[]);
        for count in 1..=2 {
            let _sender = fleet.admin.asking(&[]).spawn();
            listener.wait_log_count("Permissions Violation for Publish", count);
        }
    }
}
