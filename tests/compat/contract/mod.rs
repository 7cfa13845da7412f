//! What the original and remaphore both promise. `REMAPHORE_SENDER_BIN` and `REMAPHORE_LISTENER_BIN`
//! choose each side's program, so nothing here may depend on the wording of the original's log.

mod config;
mod flags;
mod replies;
mod scripts;
pub mod wire;

use harness::{Fleet, Node, Process, Run, paths, wait_until};

fn fleet(nodes: usize) -> Fleet {
    Fleet::of(nodes).mixed()
}

/// Starts a listener, and waits until it hears. The original says `Ready` before the server has its
/// subscription, so this sends garbage until the listener complains.
pub fn start_listener(fleet: &Fleet, listener: Run) -> Process {
    let listener = listener.ready();
    let (tap, lines) = (fleet.tap(), listener.log().lines().count());
    wait_until("the listener to hear", || {
        ["remaphore.all", "remaphore.blue", "site.a.all"].iter().for_each(|subject| tap.publish(subject, "?"));
        listener.log().lines().count() > lines
    });
    listener
}

/// The first node listens.
fn listen(fleet: &Fleet, args: &[&str]) -> Process {
    start_listener(fleet, fleet.node().command(args))
}

/// The command exits with `status` and prints nothing. Ours must also name `cause`.
#[track_caller]
fn fails(node: &Node, args: &[&str], status: i32, cause: &str) {
    let ended = node.command(args).run().exits(status);
    assert_eq!(ended.out(), "", "{args:?}");
    if node.program == paths::remaphore() {
        ended.says(cause);
    }
}

/// Waits until the recorder has run with `last`, and gives all that it ran with.
fn ran_until(fleet: &Fleet, last: &str) -> Vec<String> {
    wait_until(&format!("the script to run with {last}"), || fleet.ran().iter().any(|payload| payload == last));
    fleet.ran()
}
