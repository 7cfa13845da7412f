//! Our lists and `--except` reach the listener that `REMAPHORE_LISTENER_BIN` names, which may be the original.

use harness::{Fleet, paths, wait_until};

use crate::contract::start_listener;

#[test]
fn a_list_and_except_reach_each_chosen_listener_once_and_no_other() {
    let mut fleet = Fleet::of(3).mixed();
    fleet.admin.program = paths::remaphore();
    let script = |name: &str| fleet.script(&format!("echo \"$2 {name}\" >> ran"));
    let _listeners: Vec<_> =
        fleet.nodes.iter().map(|node| start_listener(&fleet, node.command(&[&script(&node.destination)]))).collect();
    fleet.send(&["-D", "net.web1,net.*1,net.web2", "a"]);
    fleet.send(&["--except", "net.web1,net.web2", "b"]);
    assert_eq!(fleet.ask(&["-D", "net.web2,net.web3", "c"]).exits(0).sorted_lines(), ["net.web2,0,", "net.web3,0,"]);
    assert_eq!(fleet.ask(&["--batch", "1", "--except", "net.web2", "d"]).exits(0).out(), "net.web1,0,\nnet.web3,0,\n");
    fleet.ask(&["--strict", "e"]).exits(0);

    let expected = [("a", "12"), ("b", "3"), ("c", "23"), ("d", "13"), ("e", "123")];
    let runs = |(payload, nodes): (&'static str, &'static str)| {
        nodes.chars().map(move |node| format!("{payload} net.web{node}"))
    };
    let expected: Vec<_> = expected.into_iter().flat_map(runs).collect();
    wait_until("every run", || fleet.ran().len() >= expected.len());
    let mut ran = fleet.ran();
    ran.sort();
    assert_eq!(ran, expected);
}
