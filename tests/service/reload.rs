//! SIGHUP.

use std::io::Write;

use harness::{Fleet, Key, Message, Signal, Terminal, reply_subject};

/// A policy that answers every message with `word`.
fn manifest_that_answers(word: &str) -> String {
    format!(
        "module = 'builtin:run'\nsettings.verbs.ping = {{}}\ngrants.commands.ping.argv = ['/bin/echo', '-n', '{word}']\n"
    )
}

/// Replaces a file atomically.
fn replace(fleet: &Fleet, name: &str, text: &str) {
    std::fs::rename(fleet.write("draft", text), fleet.path(name)).unwrap();
}

#[test]
fn peers_identities_and_policies_change_together() {
    let (mut fleet, newcomer, new_identity) = (Fleet::new(), Key::generate(), Key::generate());
    fleet.write("policies/old.toml", manifest_that_answers("old"));
    let (listener, tap) = (fleet.listen(&["--policy", "policies"]), fleet.tap());
    assert_eq!(tap.request(&fleet.signed("")).text(), "0,old");

    std::fs::remove_file(fleet.path("policies/old.toml")).unwrap();
    fleet.write("policies/new.toml", manifest_that_answers("new"));
    fleet.nodes[0].edit(|config| {
        config.identities.clear();
        config
            .identity(&new_identity, "*")
            .remove_peer("ops.admin")
            .peer("ops.new", &newcomer, "ping")
            .set("destination", "net.renamed")
    });
    listener.reload_says("reloaded: 1 peers, 1 policies");
    tap.post(&fleet.signed(""));
    tap.post(&Message::new("ping").to("net.renamed").asking().sign(&newcomer));
    let reply = tap.next();
    assert_eq!((reply.message().text(), reply.signer()), ("0,new".into(), new_identity.public));
    listener.wait_log(&format!("unknown key {}", fleet.admin.key.public));
}

#[test]
fn under_traffic_no_message_is_lost_and_none_meets_half_of_each_set() {
    let mut fleet = Fleet::new();
    fleet.write("policy.toml", manifest_that_answers("0"));
    let (listener, tap) = (fleet.listen(&["--policy", "policy.toml"]), fleet.tap());
    let (mut identities, mut requests) = (vec![fleet.node().key.clone()], Vec::new());
    for set in 1..=10 {
        let identity = Key::generate();
        replace(&fleet, "policy.toml", &manifest_that_answers(&set.to_string()));
        fleet.nodes[0].edit(|config| config.identity(&identity, "*").set("default_identity", &identity.public));
        identities.push(identity);
        for number in 0..20 {
            if number == 5 {
                listener.signal(Signal::HUP);
            }
            requests.push(fleet.signed(""));
            tap.post(requests.last().unwrap());
        }
        listener.wait_log_count("reloaded", set);
    }
    let (replies, mut latest) = (tap.collect(requests.len()), 0);
    for request in &requests {
        let reply = replies.iter().find(|reply| reply.subject == reply_subject(request)).unwrap();
        let set: usize = reply.message().text().strip_prefix("0,").unwrap().parse().unwrap();
        assert!(set >= latest && reply.signer() == identities[set].public, "set {set} after {latest}");
        latest = set;
    }
    assert!(latest >= 9);
}

#[test]
fn a_reload_reopens_no_replay_and_ends_no_wait() {
    let fleet = Fleet::new();
    let (listener, tap, first) = (fleet.listen(&[&fleet.recorder()]), fleet.tap(), fleet.signed("first"));
    let wait = fleet.listen(&["-u", "go"]);
    tap.request(&first);
    listener.reload();
    wait.reload();
    tap.post(&first);
    tap.request(&fleet.signed("second"));
    assert_eq!(fleet.ran(), ["first", "second"]);
    fleet.send(&["-u", "go"]);
    wait.wait().exits(0);
}

#[test]
fn whatever_is_broken_the_whole_old_set_keeps_serving() {
    let mut fleet = Fleet::new();
    fleet.write("policy.toml", manifest_that_answers("old"));
    let (listener, tap) = (fleet.listen(&["--policy", "policy.toml"]), fleet.tap());
    // Either of the new files alone would change the answer.
    fleet.nodes[0].edit(|config| config.set("destination", "net.renamed"));
    let to = |destination| Message::new("ping").to(destination).asking().sign(&fleet.admin.key);
    let (config, policy) = (fleet.read("net.web1.conf"), manifest_that_answers("new"));
    fleet.write("cut.wasm", &std::fs::read(harness::paths::root().join("host/stock/echo.wasm")).unwrap()[..5000]);
    let write_new = || [fleet.write("net.web1.conf", &config), fleet.write("policy.toml", &policy)];
    let fails = |cause: &str| {
        assert!(listener.reload_says(cause).contains("reload failed"));
        assert_eq!(tap.request(&to("net.web1")).text(), "0,old");
    };
    for (file, text, cause) in [
        ("net.web1.conf", "", "net.web1.conf: no server"),
        ("net.web1.conf", &config[..config.len() - 20], "net.web1.conf:10: a peer's line"),
        ("net.web1.conf", config.split("[ Peers").next().unwrap(), "looks half-written"),
        ("policy.toml", "", "no `module`"),
        ("policy.toml", &policy[..policy.len() - 10], "policy.toml:3"),
        ("policy.toml", "module = 'cut.wasm'", "damaged or cut short"),
        ("policy.toml", "module = 'builtin:echo'\nsettings.unknown = 1", "unknown field `unknown`"),
    ] {
        write_new();
        fleet.write(file, text);
        fails(cause);
    }
    for path in write_new() {
        write_new();
        // What is there so far is valid. Only the open file shows that more is to come.
        let mut writer = std::fs::File::options().append(true).open(&path).unwrap();
        writer.write_all(b"\n").unwrap();
        fails("is still open for writing");
        std::fs::remove_file(&path).unwrap();
        fails("No such file");
    }
    write_new();
    listener.reload();
    assert_eq!(tap.request(&to("net.renamed")).text(), "0,new");
}

#[test]
fn what_a_valid_config_takes_away_goes_though_a_manifest_is_broken() {
    let (mut fleet, [narrowed, added, identity]) = (Fleet::new(), [(); 3].map(|()| Key::generate()));
    fleet.nodes[0].edit(|config| config.peer("ops.narrowed", &narrowed, "go, stop"));
    let (listener, tap) =
        (fleet.listen(&["--policy", &fleet.write("policy.toml", "module = 'builtin:echo'")]), fleet.tap());
    fleet.write("policy.toml", "module = ");
    fleet.nodes[0].edit(|config| {
        (config.peers, config.identities) = Default::default();
        config
            .identity(&identity, "*")
            .peer("ops.narrowed", &narrowed, "go, new")
            .peer("ops.added", &added, "*")
            .set("allow_skew", "5m")
    });
    assert!(listener.reload_says("policy.toml:1").contains("reload failed"));
    for (request, cause) in [
        (fleet.signed(""), format!("unknown key {}", fleet.admin.key.public)),
        (Message::new("stop").sign(&narrowed), "`stop` is not in [go]".into()),
        (Message::new("new").sign(&narrowed), "`new` is not in [go]".into()),
        (Message::new("go").sign(&added), format!("unknown key {}", added.public)),
        (Message::new("go").at(harness::now_ns() - 400_000_000_000).sign(&narrowed), "behind".into()),
    ] {
        tap.publish("remaphore.all", request);
        listener.wait_log(&cause);
    }
    tap.post(&Message::new("go").asking().sign(&narrowed));
    assert_eq!(tap.next().signer(), identity.public);
    fleet.write("policy.toml", "module = 'builtin:echo'");
    listener.reload();
    assert_eq!(tap.request(&Message::new("go").asking().sign(&added)).text(), "0,");
}

#[test]
fn a_removed_peer_goes_while_the_policies_still_load() {
    let (mut fleet, second) = (Fleet::new(), Key::generate());
    fleet.nodes[0].edit(|config| config.peer("ops.second", &second, "*"));
    let manifest = |check: &str| {
        format!("module = '{}'\nlimits.time = '1h'\nsettings.check = '{check}'", harness::paths::guest("probe"))
    };
    let (listener, tap) = (fleet.listen(&["--policy", &fleet.write("policy.toml", manifest("echo"))]), fleet.tap());
    fleet.write("policy.toml", manifest("sleep"));
    for (name, key) in [("ops.admin", fleet.admin.key.clone()), ("ops.second", second)] {
        fleet.nodes[0].edit(|config| config.remove_peer(name));
        listener.signal(Signal::HUP);
        harness::wait_until("the peer to go", || {
            tap.publish("remaphore.all", Message::new("skip").sign(&key));
            listener.log().contains(&format!("unknown key {}", key.public))
        });
    }
}

#[test]
fn a_manifest_that_is_deleted_from_its_folder_stops_and_leaves_nothing_to_the_script() {
    for other in [None, Some("module = ")] {
        let fleet = Fleet::new();
        let manifest = fleet.write("policies/old.toml", manifest_that_answers("old"));
        let listener = fleet.listen(&["--policy", "policies", "--policy", "builtin:facts", &fleet.recorder()]);
        let tap = fleet.tap();
        std::fs::remove_file(manifest).unwrap();
        other.map(|text| fleet.write("policies/other.toml", text));
        listener.reload_says("deleted policies have stopped");
        assert_eq!(tap.request(&fleet.signed("kept out")).text(), "NO_DATA");
        fleet.ask(&["-v", "facts"]).prints("net.web1,0,{");
        fleet.write("policies/other.toml", "module = 'builtin:echo'\nverbs = ['other']");
        listener.reload();
        tap.request(&fleet.signed("let in"));
        assert_eq!(fleet.ran(), ["let in"]);
    }
}

#[test]
fn a_new_subject_needs_a_restart_and_the_log_says_so() {
    let mut fleet = Fleet::new();
    let listener = fleet.listen(&[]);
    fleet.nodes[0].edit(|config| config.set("subject", "other"));
    listener.reload();
    listener.wait_log("need a restart");
    assert_eq!(fleet.ask(&[]).out(), "net.web1,NO_DATA\n");
}

#[test]
fn with_a_controlling_terminal_sighup_ends_the_listener_and_its_script() {
    for hangs_up in [false, true] {
        let (fleet, terminal) = (Fleet::new(), Terminal::open());
        let listener =
            fleet.node().command(&[&fleet.script("echo $$ > pid; sleep 600")]).controlled_by(&terminal).ready();
        fleet.send(&[]);
        let script = fleet.wait_file("pid").parse().unwrap();
        if hangs_up {
            drop(terminal)
        } else {
            listener.signal(Signal::HUP)
        }
        listener.wait().dies_by(Signal::HUP);
        assert!(!harness::is_running(script));
    }
}

#[test]
fn under_nohup_it_reloads_even_with_a_terminal() {
    let (fleet, terminal) = (Fleet::new(), Terminal::open());
    let run = harness::Run::new("nohup").arg(harness::paths::remaphore()).args(&["-c", &fleet.node().config_path]);
    run.controlled_by(&terminal).ready().reload();
}
