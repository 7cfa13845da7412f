//! `cargo xtask demo`: three nodes and an admin on one machine. Each step checks what it shows.

use std::path::Path;

use anyhow::Result;
use harness::{Process, Tap};

use crate::local_fleet::LocalFleet;
use crate::program::quote;

const NODE_NAMES: [&str; 3] = ["web1", "web2", "db1"];
const SUBJECT: &str = "remaphore.all";
const FALLBACK_SCRIPT: &str = "#!/bin/sh\necho \"the script got the verb '$1' and the payload '$2'\"\n";

pub fn run(programs: &Path, keep: bool) -> Result<()> {
    println!("# A NATS server, on a free loopback port. Nothing here trusts it.");
    let fleet = LocalFleet::new(programs)?;
    println!("(it listens on {}; the configs go to {})", fleet.server.address(), fleet.folder.dir().display());
    let nodes = start_nodes(&fleet);
    release_a_wait(&fleet);
    ask_for_facts(&fleet);
    fall_back_to_the_script(&fleet);
    refuse_a_stranger(&fleet, &nodes);
    refuse_a_replay(&fleet, &nodes);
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

fn start_nodes(fleet: &LocalFleet) -> Vec<Process> {
    heading("A key and a config for an admin and for three nodes. Each lists who may say what to it.");
    let admin = fleet.add_node("admin", "ops.admin", "ping,facts,greet");
    for name in NODE_NAMES {
        let node = fleet.add_node(name, &format!("demo.{name}"), "ping");
        fleet.trust(name, &admin);
        fleet.trust("admin", &node);
    }

    heading("The nodes listen: a sandboxed WebAssembly policy comes first, and a script gets what it skips.");
    fleet.folder.executable("fallback.sh", FALLBACK_SCRIPT);
    let listen = |name| fleet.listen(&["-c", &format!("{name}.conf"), "--policy", "builtin:facts", "./fallback.sh"]);
    NODE_NAMES.into_iter().map(listen).collect()
}

fn release_a_wait(fleet: &LocalFleet) {
    heading("1. A wait on web1, released by the admin.");
    let wait = fleet.listen(&["-c", "web1.conf", "-u", "upload_done"]);
    fleet.run("remaphore", &["-c", "admin.conf", "-s", "-u", "upload_done"]);
    wait.wait().exits(0);
    println!("(the wait has ended with status 0)");
}

fn ask_for_facts(fleet: &LocalFleet) {
    heading("2. One signed request, answered by the policy on all three nodes.");
    let replies = fleet.run("remaphore", &["-c", "admin.conf", "-r", "-v", "facts"]);
    for name in NODE_NAMES {
        assert!(replies.contains(&format!("demo.{name},0,{{")), "{name} gave no facts");
    }
}

fn fall_back_to_the_script(fleet: &LocalFleet) {
    heading("3. The policy skips another verb, so the script answers. The pattern picks the two web nodes.");
    let replies = fleet.run("remaphore", &["-c", "admin.conf", "-r", "-D", "demo.web*", "-v", "greet", "Oslo"]);
    assert!(replies.matches(",0,the script got the verb 'greet'").count() == 2, "two scripts should have answered");
}

fn refuse_a_stranger(fleet: &LocalFleet, nodes: &[Process]) {
    heading("4. A stranger can reach the server, but no node lists its key.");
    fleet.add_node("stranger", "ops.admin", "greet");
    fleet.run("remaphore", &["-c", "stranger.conf", "-s", "-v", "greet", "let me in"]);
    show_logs(nodes, "unknown key");
}

fn refuse_a_replay(fleet: &LocalFleet, nodes: &[Process]) {
    heading("5. An eavesdropper captures a message from the admin, and publishes the same bytes again.");
    let eavesdropper = Tap::connect(&fleet.server);
    eavesdropper.subscribe(SUBJECT);
    fleet.run("remaphore", &["-c", "admin.conf", "-s", "-v", "greet", "only once"]);
    let message = eavesdropper.next().bytes;
    println!("(captured, and published again: {})", String::from_utf8_lossy(&message));
    eavesdropper.publish(SUBJECT, &message);
    show_logs(nodes, "replay");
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
    println!("    remaphore -c admin.conf -r -t 30s -v facts");
    println!("    remaphore -c admin.conf -r -t 30s --json -D demo.db1 -v greet Bergen");
    println!("    remaphore -c admin.conf -r -t 30s --batch 1 -v greet 'one at a time'");
    println!("    remaphorectl doctor -c web1.conf");
    heading("Press Ctrl-C here to stop.");
}
