//! `cargo xtask demo`: a fleet of three nodes and two admins on one machine. Each step checks what it shows.

use std::path::Path;

use anyhow::Result;
use harness::{Process, Tap};

use crate::local_fleet::LocalFleet;
use crate::program::quote;

const NODE_NAMES: [&str; 3] = ["web1", "web2", "db1"];
const SUBJECT: &str = "remaphore.all";
const FALLBACK_SCRIPT: &str = "#!/bin/sh\necho \"the script got the verb '$1' and the payload '$2'\"\n";

pub fn run(programs: &Path, keep: bool) -> Result<()> {
    println!("# A NATS server with JetStream, on a free loopback port. Nothing here trusts it.");
    let fleet = LocalFleet::new(programs)?;
    println!("(it listens on {}; the configs go to {})", fleet.server.address(), fleet.folder.dir().display());
    let nodes = found(&fleet);
    deploy_a_policy(&fleet);
    fall_back_to_the_script(&fleet);
    release_a_wait(&fleet);
    refuse_a_replay(&fleet, &nodes);
    add_an_admin(&fleet);
    revoke_the_admin(&fleet, &nodes);
    if keep {
        invite(&fleet);
        fleet.wait_for_interrupt()?;
    }
    heading("Done. Stopping the nodes and the server, and removing the folder.");
    Ok(())
}

fn heading(text: &str) {
    println!("\n# {text}");
}

/// Runs `remaphorectl fleet` as the signer.
fn manage(fleet: &LocalFleet, args: &[&str]) -> String {
    fleet.run("remaphorectl", &[&["-c", "alice.conf", "fleet"], args].concat())
}

fn found(fleet: &LocalFleet) -> Vec<Process> {
    heading("1. Alice founds a fleet, and invites three nodes.");
    let server = fleet.server.url();
    fleet.configure("alice", &["fleet", "init", "demo", "--server", &server, "--destination", "ops.alice"]);
    let token = manage(fleet, &["invite", "--uses", "3"]);

    heading("Each joins, and listens. Deployed policies come first, and a script gets what they skip.");
    fleet.folder.executable("fallback.sh", FALLBACK_SCRIPT);
    let join = |name| {
        fleet.configure(name, &["join", &token, "--destination", &format!("demo.{name}")]);
        fleet.listen(&["-c", &format!("{name}.conf"), "--state-dir", name, "--deployed", "./fallback.sh"])
    };
    let nodes = NODE_NAMES.into_iter().map(join).collect();

    heading("Alice accepts them. Each confirms the new revision with a signed answer.");
    manage(fleet, &["accept", "--all"]);
    manage(fleet, &["apply"]);
    nodes
}

fn deploy_a_policy(fleet: &LocalFleet) {
    heading("2. Alice deploys a sandboxed WebAssembly policy. It then answers one signed request on all three nodes.");
    fleet.append("facts.toml", "module = \"builtin:facts\"\nverbs = [\"facts\"]\n");
    fleet.append("fleet.toml", "[[deploy]]\npolicy = \"facts.toml\"\nto = \"demo.*\"\n");
    manage(fleet, &["apply", "-t", "2m"]);
    let replies = fleet.run("remaphore", &["-c", "alice.conf", "-r", "-v", "facts"]);
    for name in NODE_NAMES {
        assert!(replies.contains(&format!("demo.{name},0,{{")), "{name} gave no facts");
    }
}

fn fall_back_to_the_script(fleet: &LocalFleet) {
    heading("3. The policy takes no other verb, so the script answers. The pattern picks the two web nodes.");
    let replies = fleet.run("remaphore", &["-c", "alice.conf", "-r", "-D", "demo.web*", "-v", "greet", "Oslo"]);
    assert!(replies.matches(",0,the script got the verb 'greet'").count() == 2, "two scripts should have answered");
}

fn release_a_wait(fleet: &LocalFleet) {
    heading("4. A wait on web1, released by Alice.");
    let wait = fleet.listen(&["-c", "web1.conf", "-u", "upload_done"]);
    fleet.run("remaphore", &["-c", "alice.conf", "-s", "-u", "upload_done"]);
    wait.wait().exits(0);
    println!("(the wait has ended with status 0)");
}

fn refuse_a_replay(fleet: &LocalFleet, nodes: &[Process]) {
    heading("5. An eavesdropper captures a message from Alice, and publishes the same bytes again.");
    let eavesdropper = Tap::connect(&fleet.server);
    eavesdropper.subscribe(SUBJECT);
    fleet.run("remaphore", &["-c", "alice.conf", "-s", "-v", "greet", "only once"]);
    let message = eavesdropper.next().bytes;
    println!("(captured, and published again: {})", String::from_utf8_lossy(&message));
    eavesdropper.publish(SUBJECT, &message);
    show_logs(nodes, "replay");
}

fn add_an_admin(fleet: &LocalFleet) {
    heading("6. Bob joins as a second admin, and Alice allows him one verb.");
    let token = manage(fleet, &["invite"]);
    fleet.configure("bob", &["join", &token, "--destination", "ops.bob", "--no-listen"]);
    manage(fleet, &["accept", "ops.bob"]);
    fleet.append("fleet.toml", "[[allow]]\nfrom = \"ops.bob\"\nto = \"demo.*\"\nverbs = [\"greet\"]\n");
    manage(fleet, &["apply"]);
    let replies = fleet.run("remaphore", &["-c", "bob.conf", "-r", "-v", "greet", "from Bob"]);
    assert!(replies.matches("'from Bob'").count() == NODE_NAMES.len(), "every node should have answered Bob");
}

fn revoke_the_admin(fleet: &LocalFleet, nodes: &[Process]) {
    heading("7. Alice revokes Bob. He can still reach the server, but no node believes him.");
    manage(fleet, &["remove", "ops.bob"]);
    manage(fleet, &["apply"]);
    fleet.run("remaphore", &["-c", "bob.conf", "-s", "-v", "greet", "let me in"]);
    show_logs(nodes, "unknown key");
}

fn show_logs(nodes: &[Process], text: &str) {
    for (name, node) in NODE_NAMES.iter().zip(nodes) {
        println!("{name:>4} logs: {}", node.wait_log(text));
    }
}

fn invite(fleet: &LocalFleet) {
    heading("The nodes stay up. Paste these lines into another terminal:");
    println!("    cd {}", quote(fleet.folder.dir()));
    println!("    export PATH={}:\"$PATH\"", quote(&fleet.programs));
    println!("    export XDG_STATE_HOME=\"$PWD\" XDG_CACHE_HOME=\"$PWD\"");
    println!("    remaphorectl -c alice.conf fleet status");
    println!("    remaphore -c alice.conf -r -t 30s -v facts");
    println!("    remaphore -c alice.conf -r -t 30s --json -D demo.db1 -v greet Bergen");
    println!("    remaphore -c alice.conf -r -t 30s --batch 1 -v greet 'one at a time'");
    println!("    remaphorectl doctor -c web1.conf");
    heading("Press Ctrl-C here to stop.");
}
