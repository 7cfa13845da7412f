//! `kill -9` before each message that a process sends. A second run must finish the work.

use std::cell::Cell;

use harness::acme::{ALICE, Acme, ECHO, Host};
use harness::{Gate, Process, Signal, wait_until};

/// Kills the process when the gate holds it, or once it `is_done`. True if the gate never held it.
fn kill_at_gate(gate: &Gate, process: Process, is_done: impl Fn(&Process) -> bool) -> bool {
    wait_until("the step", || gate.is_holding() || is_done(&process));
    let was_held = gate.is_holding();
    process.signal(Signal::KILL);
    process.wait();
    gate.cut();
    !was_held
}

fn has_ended(process: &Process) -> bool {
    !process.is_running()
}

#[test]
fn apply_publishes_all_of_a_revision_or_none() {
    let (acme, node) = Acme::with_node();
    let (listener, gate) = (node.listen("--deployed"), acme.gate_for(&acme));
    acme.deploy("echo", ECHO);
    for (step, number) in (0..).zip(3..) {
        let admin = acme.add_member(&format!("acme.admin.a{step}"));
        acme.write("policies/echo.toml", format!("module = 'builtin:echo'\nverbs = ['v{step}']"));
        // Reads before the first write change nothing, and there are more with each revision.
        let steps = Cell::new(0);
        gate.hold(move |_, message| {
            (steps.get() > 0 || message.starts_with("remaphore._store.")) && steps.replace(steps.get() + 1) >= step
        });
        let is_last = kill_at_gate(&gate, acme.ctl_command("fleet apply -t 100s").spawn(), has_ended);
        acme.apply().exits(0).prints(&format!("Revision {number} is in force on 1 of 1"));
        assert_eq!(acme.outcome(&listener, &admin, &format!("v{step}"), "hi"), "0,hi");
        if is_last {
            return assert!(step >= 6, "only {step} steps");
        }
    }
}

#[test]
fn apply_that_published_and_wrote_no_lock_is_not_stale() {
    let (acme, _node) = Acme::with_node();
    let lock = acme.read("fleet.lock");
    acme.add_member("acme.ci");
    acme.publish();
    acme.write("fleet.lock", lock);
    acme.publish().prints("says the same as revision 3");
    assert!(acme.read("fleet.lock").contains("revision = 3"));
}

#[test]
fn a_node_takes_all_of_a_revision_after_a_restart() {
    let (acme, node) = Acme::with_node();
    let gate = acme.gate_for(&node);
    acme.deploy("echo", ECHO);
    for (step, number) in (0..).zip(3..) {
        let admin = acme.add_member(&format!("acme.admin.a{step}"));
        acme.write("policies/echo.toml", format!("module = 'builtin:echo'\nverbs = ['v{step}']"));
        acme.publish();
        gate.hold(move |passed, _| passed >= step);
        let is_last = kill_at_gate(&gate, node.command("--deployed").spawn(), |it| it.log().contains("Ready"));
        let listener = node.listen("--deployed");
        assert_eq!(listener.revision(), number);
        assert_eq!(acme.outcome(&listener, &admin, &format!("v{step}"), "hi"), "0,hi");
        listener.stop().never_shows("WARN");
        if is_last {
            return assert!(step >= 5, "only {step} steps");
        }
    }
}

#[test]
fn join_can_be_run_again() {
    let acme = Acme::new();
    let (token, gate) = (acme.invite("--uses 99"), Gate::to(&acme.servers[0]));
    for step in 0.. {
        let (host, server) = (Host::new(&format!("acme.web.web{step}")), format!("--server {}", gate.address()));
        gate.hold(move |passed, _| passed >= step);
        let joining = host.ctl_command(&format!("join {token} --destination {} {server}", host.name)).spawn();
        let is_last = kill_at_gate(&gate, joining, has_ended);
        host.join(&token, &server).exits(0);
        acme.ctl("fleet accept --all").exits(0).says("Wrote 1 member ").prints(&host.key().public);
        if is_last {
            return assert!(step >= 4, "only {step} steps");
        }
    }
}

#[test]
fn init_can_be_run_again_or_says_how_to_go_on() {
    let acme = Acme::new();
    let gate = Gate::to(&acme.servers[0]);
    for step in 0.. {
        let (host, init) =
            (Host::new(ALICE), format!("fleet init acme --destination {ALICE} --server {}", gate.address()));
        gate.hold(move |passed, _| passed >= step);
        if kill_at_gate(&gate, host.ctl_command(&init).spawn(), has_ended) {
            return assert!(step >= 8, "only {step} steps");
        }
        if host.has("node.conf") {
            host.ctl(&init).exits(2).says("get its folder with `remaphorectl fleet pull`");
            host.ctl("fleet pull").exits(0);
        } else {
            host.ctl(&init).exits(0);
        }
        host.add_member("acme.ci");
        host.publish().prints("Published revision 2");
    }
}
