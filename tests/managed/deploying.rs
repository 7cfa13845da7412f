//! `--deployed`: policies that travel with a revision.

use harness::acme::{Acme, ECHO};
use harness::store::chunk;
use harness::{paths, sha256_hex, wait_until};

#[test]
fn only_a_process_with_the_flag_runs_them_or_speaks_for_them() {
    let (acme, node) = Acme::with_node();
    acme.deploy("echo", ECHO);
    acme.ctl("fleet apply -t 1s").exits(4).says("1 of 1 silent: acme.web.web1").prints("Published revision 3");
    let wait = node.command("-o -v echo").ready();
    acme.ctl("fleet apply -t 3s").exits(4).says("no listener with --deployed has answered");
    assert_eq!(acme.ask("-v echo hi").exits(0).out(), "acme.web.web1,NO_DATA\n");
    wait.wait().exits(0);
    assert_eq!(std::fs::read_dir(node.path(&format!("{}/files", node.kept()))).unwrap().count(), 0);

    let (_plain, listener) = (node.listen("-v other"), node.listen("--deployed"));
    acme.apply().exits(0);
    assert_eq!(acme.order(&listener, "echo", "hi"), "0,hi");
    acme.replace("fleet.toml", "[[deploy]]\npolicy = 'policies/echo.toml'\nto = 'acme.web.*'", "");
    acme.apply().exits(0).prints("takes the policy echo off 1 node");
    listener.wait_log("deployed: []");
    acme.ctl("fleet status -t 100s").exits(0).never_shows("echo");
}

#[test]
fn they_come_after_a_nodes_own_and_keep_their_state_apart() {
    let (acme, node) = Acme::with_node();
    let own = format!(
        "module = '{}'\nverbs = ['own', 'both']\ngrants.state = true\nsettings.tag = 'own '",
        paths::guest("probe")
    );
    node.write("count.toml", own);
    acme.deploy("count", &acme.probe("verbs = ['fleet', 'both']\ngrants.state = true"));
    let flags = "--deployed --policy count.toml --state-dir own";
    let listener = node.listen(flags);
    acme.apply().exits(0).prints("lets count");
    let counts = ["own", "both", "fleet"].map(|verb| acme.order(&listener, verb, "count n"));
    assert_eq!(counts, ["0,own 1", "0,own 2", "0,1"]);
    listener.stop();
    acme.write("policies/count.toml", acme.probe("verbs = ['newer']\ngrants.state = true"));
    acme.publish();
    assert_eq!(acme.order(&node.listen(flags), "newer", "count n"), "0,2");
}

#[test]
fn a_guard_travels_with_its_policy_and_is_under_the_ceiling_too() {
    let (acme, node) = Acme::with_node();
    let listener = node.listen("--deployed");
    acme.write("policies/door.toml", acme.probe("settings.judge = 'echo refuse'"));
    acme.deploy("echo", &format!("{ECHO}guards = ['door.toml']"));
    acme.deploy("open", "module = 'builtin:echo'\nverbs = ['open']");
    acme.apply().exits(0).prints("guards echo with door");
    assert_eq!(["echo", "open"].map(|verb| acme.order(&listener, verb, "hi")), ["-2,no", "0,hi"]);
    acme.write("policies/door.toml", acme.probe("grants.env = ['HOME']"));
    acme.apply().exits(4).says("door.toml: it asks for the variable HOME").prints("policies/door.toml");
    assert_eq!(acme.order(&listener, "echo", "hi"), "-2,no");
}

#[test]
fn a_refused_version_leaves_the_old_one_serving_and_trust_changes_all_the_same() {
    let (mut acme, node) = Acme::with_node();
    let (listener, carol) = (node.listen("--deployed"), acme.add_member("acme.admin.carol"));
    acme.deploy("echo", ECHO);
    acme.apply().exits(0);
    acme.write("policies/echo.toml", format!("{ECHO}grants.read = ['/usr']"));
    acme.ctl("fleet remove acme.admin.carol").exits(0);
    acme.apply().exits(4).says("acme.web.web1: refused the policy echo").says("the older version still serves");
    assert_eq!(acme.ping(&listener, &carol), "unknown_key");
    assert_eq!(acme.order(&listener, "echo", "old"), "0,old");
    assert_eq!(listener.metric("remaphore_fleet_refused_policies"), 1);
    let status = acme.ctl("fleet status -t 100s --json").exits(0).json().remove(0);
    assert!(status["status"] == "failed" && status["refused"][0]["keeps_older"] == true, "{status}");
    node.ctl("check --deployed").exits(0).says("the deployed policy echo would be refused");

    drop(listener);
    acme.servers[0].lose_store();
    let listener = node.listen("--deployed");
    listener.wait_log("its older version keeps serving");
    assert_eq!(acme.order(&listener, "echo", "still"), "0,still");
    assert_eq!(acme.ping(&listener, &carol), "unknown_key");
}

#[test]
fn a_revocation_does_not_wait_for_a_policys_files() {
    let (acme, node) = Acme::with_node();
    let (gate, carol) = (acme.gate_for(&node), acme.add_member("acme.admin.carol"));
    let listener = node.listen("--deployed");
    acme.apply().exits(0);
    acme.deploy("echo", ECHO);
    acme.ctl("fleet remove acme.admin.carol").exits(0);
    gate.hold(|_, message| message.contains(&chunk(ECHO)));
    acme.publish();
    wait_until("the fetch", || gate.is_holding());
    assert_eq!(acme.ping(&listener, &carol), "unknown_key");
    gate.open();
    acme.apply().exits(0);
    assert_eq!(acme.order(&listener, "echo", "hi"), "0,hi");
}

#[test]
fn each_part_is_fetched_once_and_only_where_it_is_needed() {
    let (acme, node) = Acme::with_node();
    let other = acme.admit("acme.db.db1", "");
    let (gate, others_gate) = (acme.gate_for(&node), acme.gate_for(&other));
    // A custom section of 600,000 bytes, so that the module has several chunks.
    let padding = (0..599_998_u32).map(|at| (at % 251) as u8);
    let module = Vec::from_iter(
        std::fs::read(paths::guest("echo")).unwrap().into_iter().chain(*b"\0\xc0\xcf\x24\x01x").chain(padding),
    );
    let chunks: Vec<_> = module.chunks(256 << 10).map(sha256_hex).collect();
    let fetches = |passed: Vec<String>| {
        Vec::from_iter(chunks.iter().map(|hash| passed.iter().filter(|it| it.contains(hash)).count()))
    };
    acme.write("policies/big.wasm", &module);
    acme.deploy("one", "module = 'big.wasm'\nverbs = ['one']");
    acme.deploy("two", "module = 'big.wasm'\nverbs = ['two']");
    let (listener, _other) = (node.listen("--deployed"), other.listen("--deployed"));
    acme.apply().exits(0);
    assert_eq!((fetches(gate.take()), fetches(others_gate.take())), (vec![1; chunks.len()], vec![0; chunks.len()]));

    let stored = || acme.store().info(harness::store::REVISIONS)["state"]["bytes"].as_u64().unwrap();
    let before = stored();
    acme.write("policies/one.toml", "module = 'big.wasm'\nverbs = ['uno']");
    acme.apply().exits(0);
    drop(listener);
    assert_eq!(acme.order(&node.listen("--deployed"), "uno", "hi"), "0,hi");
    assert_eq!(fetches(gate.take()), vec![0; chunks.len()]);
    assert!(stored() < before + 20_000);

    for file in std::fs::read_dir(node.path(&format!("{}/files", node.kept()))).unwrap() {
        std::fs::write(file.unwrap().path(), "damaged").unwrap();
    }
    assert_eq!(acme.order(&node.listen("--deployed"), "two", "hi"), "0,hi");
    assert_eq!(fetches(gate.take()), vec![1; chunks.len()]);
}
