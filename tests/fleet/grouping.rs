//! `--group`: each distinct answer once, under the nodes that gave it.

use harness::{Fleet, Message, Process, Run, Signal, Terminal, reply_subject};
use serde_json::json;

/// Starts the asker, and gives it these replies, each from the node of that number.
fn answer(fleet: &Fleet, asker: Run, replies: &[(usize, &[u8])]) -> Process {
    let tap = fleet.tap();
    tap.subscribe("remaphore.all");
    let (asker, subject) = (asker.spawn(), reply_subject(&tap.next().bytes));
    for (node, payload) in replies {
        tap.publish(&subject, Message::reply(payload).sign(&fleet.nodes[node - 1].key));
    }
    asker
}

/// The failures come first, and are the most.
const REPLIES: [(usize, &[u8]); 8] = [
    (8, b"1,v1"),
    (7, b"1,v1"),
    (6, b"1,v1"),
    (5, b"-2,no"),
    (4, b"0,v2\nbeta\n"),
    (3, b"0,v1\n"),
    (2, b"0,"),
    (1, b"0,v1\n"),
];

#[test]
fn a_pipe_gets_each_answer_once_under_every_name_with_the_failures_last() {
    let fleet = Fleet::of(8);
    let expected = "== 2 nodes ok: net.web1,net.web3\n  v1\n\
                    == 1 node ok: net.web2\n\
                    == 1 node ok: net.web4\n  v2\n  beta\n\
                    == 3 nodes failed with status 1: net.web6,net.web7,net.web8\n  v1\n\
                    == 1 node refused with status -2: net.web5\n  no\n";
    let asked = answer(&fleet, fleet.admin.asking(&["--group"]), &REPLIES).wait().exits(0);
    assert_eq!((&*asked.out(), &*asked.stderr), (expected, ""));
    let strict = answer(&fleet, fleet.admin.asking(&["--group", "--strict"]), &REPLIES).wait().exits(4);
    assert_eq!(strict.out(), expected);
    assert_eq!(strict.stderr, "remaphore: 4 of 8 failed: net.web5,net.web6,net.web7,net.web8\n");
}

#[test]
fn json_has_one_object_for_each_answer_with_its_exact_output() {
    let fleet = Fleet::of(9);
    let replies = [&REPLIES[..], &[(9, b"0,\xff\0")]].concat();
    let lines = answer(&fleet, fleet.admin.asking(&["--group", "--json"]), &replies).wait().exits(0).json();
    let expected = json!([
        {"destinations": ["net.web1", "net.web3"], "status": "ok", "exit_code": 0, "output": "v1\n"},
        {"destinations": ["net.web2"], "status": "ok", "exit_code": 0, "output": ""},
        {"destinations": ["net.web4"], "status": "ok", "exit_code": 0, "output": "v2\nbeta\n"},
        {"destinations": ["net.web9"], "status": "ok", "exit_code": 0, "output_base64": "/wA="},
        {"destinations": ["net.web6", "net.web7", "net.web8"], "status": "failed", "exit_code": 1, "output": "v1"},
        {"destinations": ["net.web5"], "status": "refused", "exit_code": -2, "output": "no"},
    ]);
    assert_eq!(json!(lines), expected);
}

#[test]
fn a_terminal_gets_long_runs_of_names_folded() {
    let (fleet, mut terminal) = (Fleet::of(42), Terminal::open());
    let replies: Vec<_> = (1..=42).map(|node| (node, if node == 41 { &b"0,odd"[..] } else { b"0,same" })).collect();
    answer(&fleet, fleet.admin.asking(&["--group"]).stdout(terminal.device()), &replies).wait().exits(0);
    let expected = "== 41 nodes ok: net.web[1-40,42]\r\n  same\r\n== 1 node ok: net.web41\r\n  odd\r\n";
    assert_eq!(terminal.wait_shows("odd\r\n"), expected);
}

#[test]
fn an_output_can_neither_forge_a_heading_nor_move_the_cursor() {
    let (fleet, mut terminal) = (Fleet::new(), Terminal::open());
    let forged = "== 9 nodes ok: net.db1";
    let breaks = [
        "\n",
        "\r",
        "\r\n",
        "\x08\x08",
        "\x0b",
        "\x0c",
        "\x1b[2K\x1b[G",
        "\u{85}",
        "\u{9b}G",
        "\u{2028}",
        "\u{2029}",
        "\u{202e}",
    ];
    let hostile = format!("0,{forged}{}\nend", breaks.map(|start| format!("{start}{forged}")).concat());
    let run = |asker| answer(&fleet, asker, &[(1, hostile.as_bytes())]).wait().exits(0).out();
    run(fleet.admin.asking(&["--group"]).stdout(terminal.device()));
    for shown in [run(fleet.admin.asking(&["--group"])), terminal.wait_shows("end\r\n").replace("\r\n", "\n")] {
        assert_eq!(Vec::from_iter(shown.lines().filter(|line| !line.starts_with("  "))), ["== 1 node ok: net.web1"]);
        assert_eq!(shown.matches(forged).count(), breaks.len() + 1);
        assert!(shown.chars().all(|char| char == '\n' || (' '..='~').contains(&char)), "{shown:?}");
    }
}

#[test]
fn an_interrupted_wait_still_prints_its_groups_and_names_the_silent() {
    let fleet = Fleet::of(4);
    let interrupt = |flags: &[&str]| {
        let mut terminal = Terminal::open();
        let asker = answer(&fleet, fleet.admin.asking(flags).stderr(terminal.device()), &[(4, b"0,up")]);
        terminal.wait_shows("1/4 answered");
        assert_eq!(asker.out(), "");
        asker.signal(Signal::INT);
        terminal.wait_shows("3 of 4 silent: net.web[1-3]\r\n");
        asker.wait().dies_by(Signal::INT)
    };
    assert_eq!(interrupt(&["--group"]).out(), "== 1 node ok: net.web4\n  up\n");
    let expected = json!([
        {"destinations": ["net.web4"], "status": "ok", "exit_code": 0, "output": "up"},
        {"destinations": ["net.web1", "net.web2", "net.web3"], "status": "silent", "exit_code": null, "output": null},
    ]);
    assert_eq!(json!(interrupt(&["--group", "--json"]).json()), expected);
}

#[test]
fn an_idle_wait_beside_a_listener_makes_no_group() {
    let fleet = Fleet::new();
    let asker = answer(&fleet, fleet.admin.asking(&["--group", "-v", "go"]), &[(1, b"NO_DATA"), (1, b"0,done")]);
    assert_eq!(asker.wait().exits(0).out(), "== 1 node ok: net.web1\n  done\n");
}

#[test]
fn the_groups_of_a_rolling_run_span_its_waves_and_their_names_serve_for_dash_d() {
    let fleet = Fleet::of(3);
    let _listeners = fleet.listen_all(&[&fleet.script("echo \"$2\"")]);
    let rolled = fleet.ask(&["--group", "--batch", "1", "--except", "net.web2", "hi"]).exits(0).out();
    assert_eq!(rolled, "== 2 nodes ok: net.web1,net.web3\n  hi\n");
    let names = rolled.lines().next().unwrap().rsplit(' ').next().unwrap();
    assert_eq!(fleet.ask(&["--group", "-D", names, "hi"]).exits(0).out(), rolled);
}
