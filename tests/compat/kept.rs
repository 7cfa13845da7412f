//! Our `-s --keep` reaches the listener that `REMAPHORE_LISTENER_BIN` names, which may be the original.

use harness::{Fleet, Server, paths, wait_until};

use crate::contract::start_listener;

#[test]
fn a_connected_listener_hears_a_kept_message_at_once_and_once() {
    let mut fleet = Fleet::on(vec![Server::builder().jetstream().start()], 2).mixed();
    fleet.admin.program = paths::remaphore();
    let _listener = start_listener(&fleet, fleet.node().command(&[&fleet.recorder()]));
    fleet.send(&["--keep", "1h", "a"]);
    fleet.send(&["--keep", "1h", "--except", "net.web2", "b"]);
    fleet.send(&["--keep", "1h", "--except", "net.web1", "not for it"]);
    assert_eq!(fleet.ask(&["-D", "net.web1", "c"]).exits(0).out(), "net.web1,0,\n");
    wait_until("every run", || fleet.ran().len() >= 3);
    let mut ran = fleet.ran();
    ran.sort();
    assert_eq!(ran, ["a", "b", "c"]);
}
