//! The least NATS permissions for each role.

use harness::acme::{ALICE, BOB, ECHO, Host, WEB1, WEB2};
use harness::{Server, paths};

/// The manual's block, and users who lack what a fleet needs.
fn users() -> String {
    let page = std::fs::read_to_string(paths::root().join("docs/servers.md")).unwrap();
    let block = page.split_once("### With a managed fleet").unwrap().1.split("```").nth(1).unwrap();
    let others = r#"users: [
      { user: sender, password: secret, permissions: { publish: "remaphore.all", subscribe: { deny: ">" } } }
      { user: broadcaster, password: secret, permissions: { publish: { deny: "remaphore.all._to.>" } } }
      { user: unaddressed, password: secret, permissions: { subscribe: { deny: "remaphore.all._to.>" } } }
      { user: unmanaged, password: secret, permissions: { subscribe: "remaphore.all", publish: "remaphore.*" } }"#;
    let roles = ["NODE", "JOINER", "ASKER", "SIGNER", "STORAGE"].map(|role| format!("{role}_PASSWORD: secret\n"));
    roles.concat() + &block.trim_start_matches("conf").replace("users: [", others)
}

fn switch(host: &Host, old: &str, new: &str) {
    host.replace("node.conf", &format!("{old}:secret@"), &format!("{new}:secret@"));
}

#[test]
fn each_role_works_with_its_own_and_a_missing_one_is_named() {
    for builder in [Server::builder(), Server::builder().oldest()] {
        let server = builder.jetstream().config(&users()).start();
        let login = |user: &str| format!("--server nats://{user}:secret@{}", server.address());
        let [alice, bob, node, storage] = [ALICE, BOB, WEB1, "storage"].map(Host::new);
        let init = format!("fleet init acme --destination {ALICE} {}", login("signer"));
        alice.ctl(&init).exits(3).says("$JS.API.STREAM.CREATE.remaphore_revisions").says("Give this login the rights");
        storage.ctl(&format!("init --destination storage {}", login("storage"))).exits(0);
        storage.ctl("storage init").exits(0);
        storage.ctl("storage init --size 1GiB").exits(0);
        alice.ctl(&init).exits(0);

        let token = alice.invite("--uses 9");
        Host::new(WEB2).join(&token, &login("node")).exits(3).says("remaphore._store.pending.join.").says("join again");
        node.join(&token, &login("joiner")).exits(0);
        bob.join(&token, &format!("--no-listen {}", login("joiner"))).exits(0);
        switch(&node, "joiner", "node");
        switch(&bob, "joiner", "signer");
        let listener = node.listen("--deployed");
        alice.ctl("fleet accept --all").exits(0);
        alice.deploy("echo", ECHO);
        alice.apply().exits(0).prints("in force on 1 of 1");
        alice.set("signers", &format!("['{ALICE}', '{BOB}']"));
        alice.set("threshold", "2");
        alice.apply().exits(1);
        bob.ctl(&format!("fleet apply --dir {}", alice.path(""))).exits(0);
        bob.ctl("fleet pull 2").exits(0);
        bob.ctl("fleet status").exits(0).prints("Up: 1 of 1");
        node.ctl("doctor").exits(0).prints("may hear new revisions").prints("may not publish revisions");
        alice.ctl("doctor").exits(0).prints("may publish revisions").prints("may ask the members");

        switch(&alice, "signer", "asker");
        std::fs::remove_dir_all(alice.path("state")).unwrap();
        assert_eq!(alice.ask("-v echo hi").exits(0).never_shows("WARN").out(), "acme.web.web1,0,hi\n");
        for flags in ["--except acme.admin.*", "--batch 1"] {
            assert_eq!(
                alice.ask(&format!("{flags} -v echo hi")).exits(0).never_shows("WARN").out(),
                "acme.web.web1,0,hi\n"
            );
        }
        let unhandled = alice.command("-r --batch 1 -v other").spawn();
        unhandled.wait_log("1 of 1 with no handler for `other`");
        drop(unhandled);
        alice.ctl("doctor").exits(0).prints("may send to members by name").prints("may not hear its own subject");
        node.ctl("doctor").exits(0).prints("may hear its own subject").prints("may not send to members by name");
        alice.apply().exits(3).says("$JS.API.STREAM.INFO.remaphore_revisions").says("Give this login the rights");
        switch(&alice, "asker", "broadcaster");
        for mode in ["-s --except acme.admin.*", "-r --batch 1"] {
            alice.command(&format!("{mode} -v echo hi")).run().exits(3).says("remaphore.all._to.acme.web.web1");
        }
        switch(&alice, "broadcaster", "sender");
        alice.command("-s -v echo hi").run().exits(0);
        listener.wait_log_count("echo from acme.admin.alice", 4);
        listener.stop().never_shows("Violation");

        switch(&node, "node", "unaddressed");
        node.command("").run().exits(3).says("remaphore.all._to.acme.web.web1");
        switch(&node, "unaddressed", "unmanaged");
        node.command("").run().exits(3).says("remaphore._fleet.>");
        node.ctl("doctor").exits(3).prints("cannot follow the fleet acme");
    }
}
