//! The least NATS permissions for locks.

use harness::{Server, ServerBuilder, paths};

use crate::site::Site;

/// A site on the manual's block, in which `locker` has `right` replaced by one of no use. The admin may do anything.
fn site(servers: ServerBuilder, right: Option<(&str, &str)>) -> Site {
    let page = std::fs::read_to_string(paths::root().join("docs/servers.md")).unwrap();
    let block = page.split_once("### With locks").unwrap().1.split("```").nth(1).unwrap().trim_start_matches("conf");
    let mut block = block.replace("users: [", "users: [\n{ user: root, password: secret }");
    if let Some((list, right)) = right {
        let start = block.find(&format!("{list}:")).unwrap();
        let at = start + block[start..].find(right).unwrap();
        block.insert_str(at, "not.");
    }
    let config = format!("LOCKER_PASSWORD: secret\nSTORAGE_PASSWORD: secret\n{block}");
    let mut site = Site::on(vec![servers.jetstream().config(&config).start()], 3);
    let address = site.servers[0].address();
    let site_mut = &mut *site;
    let hosts = [&mut site_mut.admin].into_iter().chain(&mut site_mut.nodes);
    for (host, user) in hosts.zip(["root", "locker", "locker", "storage"]) {
        host.edit(|config| config.set("credentials", "none").set("server", &format!("nats://{user}:secret@{address}")));
    }
    site
}

#[test]
fn the_manuals_rights_are_enough_for_every_command() {
    for servers in [Server::builder(), Server::builder().oldest()] {
        let site = site(servers, None);
        site.lock(1, "run job -- ./note never").exits(125).says("$JS.API.STREAM.CREATE.remaphore_locks");
        site.control(3, "storage init").run().exits(0);
        let works = |host, line| assert_eq!(site.lock(host, line).exits(0).stderr, "", "{line}");
        works(1, "acquire job");
        let [dead, waiter] = ["never", "a"].map(|who| site.queue(2, &format!("-- ./note {who}")));
        drop(dead);
        ["list", "list job --json", "release job --holder net.web1"].into_iter().for_each(|line| works(2, line));
        assert_eq!(waiter.wait().exits(0).stderr, "");
        ["acquire job", "release job"].into_iter().for_each(|line| works(1, line));
        assert_eq!(site.ran(), ["a"]);
        site.ctl(&["doctor"]).prints("may take locks");
        site.control(3, "doctor").run().prints("may not take locks");
    }
}

#[test]
fn a_missing_right_is_named_by_a_waiter_and_by_doctor() {
    for (list, right) in [
        ("subscribe", "remaphore._wake."),
        ("subscribe", "_INBOX."),
        ("publish", "remaphore._store.waiters."),
        ("publish", "$JS.API.STREAM.MSG.GET.remaphore_locks"),
        ("publish", "$JS.API.STREAM.MSG.GET.remaphore_waiters"),
    ] {
        let site = site(Server::builder(), Some((list, right)));
        site.control(3, "storage init").run().exits(0);
        site.lock(0, "acquire job").exits(0);
        site.lock(1, "run job -t 20s -- ./note never").exits(125).says(right).says("Give this login the rights");
        site.ctl(&["doctor"]).prints("may not take locks").prints(right);
        assert!(!site.has("ran"));
    }
}

#[test]
fn a_missing_right_is_named_by_one_that_finds_a_slot_free() {
    for right in ["remaphore._store.locks.", "remaphore._wake.", "$JS.API.STREAM.MSG.DELETE.remaphore_waiters"] {
        let site = site(Server::builder(), Some(("publish", right)));
        site.control(3, "storage init").run().exits(0);
        // A dead waiter's ticket, which it must knock for and delete.
        site.lock(0, "acquire job").exits(0);
        drop(site.queue(0, "-- ./note never"));
        let purge = "$JS.API.STREAM.PURGE.remaphore_locks";
        let root = harness::Tap::log_in(&site.servers[0], serde_json::json!({"user": "root", "pass": "secret"}));
        harness::wait_for("the purge", || root.call(purge, ""));
        site.lock(1, "run job -t 20s -- ./note never").exits(125).says(right).says("Give this login the rights");
        site.ctl(&["doctor"]).prints("may not take locks").prints(right);
        assert!(!site.has("ran"));
    }
}
