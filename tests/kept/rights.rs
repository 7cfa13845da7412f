//! The least NATS permissions for each role.

use harness::{Fleet, Server, Tap, paths};
use serde_json::json;

use crate::site::{Site, words};

/// The manual's block, and users who have all rights or lack one.
fn users() -> String {
    let page = std::fs::read_to_string(paths::root().join("docs/servers.md")).unwrap();
    let block = page.split_once("### With kept messages and jobs").unwrap().1.split("```").nth(1).unwrap();
    let others = r#"users: [
      { user: root, password: secret }
      { user: plain, password: secret, permissions: { publish: ["remaphore.*"] } }
      { user: unstored, password: secret, permissions: { publish: { deny: "remaphore._store.>" } } }"#;
    let roles = ["NODE", "WAITER", "SENDER", "ASKER", "STORAGE"].map(|role| format!("{role}_PASSWORD: secret\n"));
    roles.concat() + &block.trim_start_matches("conf").replace("users: [", others)
}

fn log_in(site: &mut Site, admin: &str, node: &str) {
    let [admin, node] = [admin, node].map(|user| format!("nats://{user}:secret@{}", site.servers[0].address()));
    site.admin.edit(|config| config.set("credentials", "none").set("server", &admin));
    site.nodes[0].edit(|config| config.set("credentials", "none").set("server", &node));
}

#[test]
fn each_role_works_with_its_own_and_a_missing_one_is_named() {
    for builder in [Server::builder(), Server::builder().oldest()] {
        let mut site = Site(Fleet::on(vec![builder.jetstream().config(&users()).start()], 1));
        let tap = Tap::log_in(&site.servers[0], json!({"user": "root", "pass": "secret"}));
        tap.subscribe("remaphore.all");
        let refuses = |site: &Site, line: &str, right: &str| {
            site.run(line).exits(3).says(right).says("Give this login the rights").says("Nothing was sent");
        };
        log_in(&mut site, "sender", "plain");
        refuses(&site, "-s --keep 1h", "$JS.API.STREAM.CREATE.remaphore_kept");
        log_in(&mut site, "storage", "plain");
        site.control("storage init").exits(0);
        site.control("storage init --keep 24h").exits(0);
        site.node().command(&words("-o --since 1h")).run().exits(3).says("$JS.API.DIRECT.GET.remaphore_kept");
        for (user, mode, right) in [
            ("plain", "-s", "$JS.API.STREAM.INFO.remaphore_kept"),
            ("unstored", "-s", "remaphore._store.kept.message."),
            ("sender", "-r", "$JS.API.STREAM.INFO.remaphore_replies"),
        ] {
            log_in(&mut site, user, "plain");
            refuses(&site, &format!("{mode} --keep 1h"), right);
        }
        tap.flush();
        assert_eq!(tap.heard().len(), 0);

        log_in(&mut site, "sender", "waiter");
        site.run("-s --keep 1h -u done signal").exits(0).never_shows("WARN");
        site.node().command(&words("-u done --since 1h")).run().exits(0).never_shows("WARN");
        site.control("doctor").exits(0).prints("may keep messages").prints("may not read kept messages");
        site.ctl(&["doctor"]).exits(0).prints("may read kept messages").prints("may not store replies");

        log_in(&mut site, "asker", "node");
        let [retried, cancelled] = ["retried", "cancelled"].map(|payload| site.detach(payload));
        for line in [format!("retry {retried}"), format!("cancel {cancelled}"), "list".into()] {
            site.control(&format!("job {line}")).exits(0).never_shows("WARN");
        }
        let listener = site.record("");
        site.outcome(&retried).exits(0).never_shows("WARN");
        site.run("-r --keep 1h --strict attached").exits(0).never_shows("WARN");
        assert_eq!(site.ran_in_all(), ["signal", "retried", "attached"]);
        listener.stop().never_shows("Violation");
        site.ctl(&["doctor"]).exits(0).prints("may store replies to jobs").prints("may not keep messages");
        site.control("doctor").exits(0).prints("may read replies to jobs").prints("may not store replies");
    }
}
