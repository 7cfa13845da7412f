//! Timeouts and signals: the script's whole group ends, and a wait that was cut short is no success.

use std::io::Read;

use harness::{Fleet, Message, Process, Run, Server, Signal, Terminal, paths, takes_seconds, wait_ended, wait_until};

/// A script with a child and a grandchild, whose ids it writes to `pids`.
fn script_with_children(fleet: &Fleet, first_line: &str) -> String {
    fleet.script(&format!("{first_line}\nsh -c 'sleep 600 & echo $PPID $$ $! > pids; wait' &\nwait"))
}

#[test]
fn a_signal_ends_the_whole_group_with_term() {
    for signal in [Signal::TERM, Signal::INT, Signal::QUIT] {
        let fleet = Fleet::new();
        let listener =
            fleet.listen(&["-u", "go", &script_with_children(&fleet, "trap 'echo term > told; exit 0' TERM")]);
        let asking = fleet.admin.asking(&["-u", "go"]).spawn();
        let pids = fleet.wait_file("pids");
        listener.signal(signal);
        listener.wait().dies_by(signal);
        wait_ended(&pids);
        assert_eq!(fleet.read("told"), "term\n");
        assert_eq!(asking.wait().out(), "net.web1,-1,\n", "a script that was cut short did not succeed");
    }
}

#[test]
fn ctrl_c_kills_a_group_that_ignores_term() {
    let (fleet, mut terminal) = (Fleet::new(), Terminal::open());
    let listener =
        fleet.node().command(&[&script_with_children(&fleet, "trap '' TERM INT")]).controlled_by(&terminal).ready();
    fleet.send(&[]);
    let pids = fleet.wait_file("pids");
    terminal.press("\x03");
    listener.wait().dies_by(Signal::INT);
    wait_ended(&pids);
}

#[test]
fn a_stubborn_child_is_killed_though_its_parent_obeys() {
    let fleet = Fleet::new();
    let listener = fleet.listen(&[&fleet.script("sh -c 'trap \"\" TERM; echo $$ > pids; exec sleep 600' &\nwait")]);
    fleet.send(&[]);
    let pids = fleet.wait_file("pids");
    listener.stop().dies_by(Signal::TERM);
    wait_ended(&pids);
}

#[test]
fn the_listeners_timeout_ends_the_whole_group() {
    let fleet = Fleet::new();
    let (script, tap) = (script_with_children(&fleet, "trap '' TERM"), fleet.tap());
    let request = fleet.signed("");
    // SIGKILL comes 2 s after the SIGTERM that the group ignores.
    takes_seconds(5 + 2, || {
        let listener = fleet.listen(&["-t", "5s", &script]);
        tap.post(&request);
        listener.wait().exits(0)
    });
    wait_ended(&fleet.wait_file("pids"));
    assert_eq!(tap.reply_to(&request).text(), "-1,");
}

#[test]
fn an_interrupted_wait_deploys_nothing() {
    let fleet = Fleet::new();
    let line = format!("{} -c {} -u go && touch deployed", paths::remaphore().display(), fleet.node().config_path);
    for signal in [Signal::TERM, Signal::INT, Signal::QUIT, Signal::KILL, Signal::USR1] {
        let shell = Run::new("sh").dir(fleet.dir()).args(&["-c", &line]).ready();
        rustix::process::kill_process(rustix::process::Pid::from_raw(shell.children()[0] as i32).unwrap(), signal)
            .unwrap();
        shell.wait().exits(128 + signal.as_raw());
        assert!(!fleet.has("deployed"));
    }
}

#[test]
fn a_wait_that_has_no_server_yet_can_be_interrupted() {
    let fleet = Fleet::on(vec![Server::builder().stopped()], 1);
    let listener = fleet.node().command(&["-u", "go"]).spawn();
    listener.wait_log("cannot connect");
    listener.stop().dies_by(Signal::TERM).never_shows("Ready");
}

#[test]
fn messages_that_wait_when_the_listener_stops_are_answered_as_busy() {
    let fleet = Fleet::new();
    let listener = fleet.listen(&["--audit-log", "audit", &fleet.recorder()]);
    let (tap, waiting) = (fleet.tap(), fleet.signed("waiting"));
    tap.post(&fleet.signed("hold"));
    tap.post(&waiting);
    wait_until("both to be taken", || fleet.read("audit").matches("received").count() == 2 && fleet.has("ran"));
    listener.stop().dies_by(Signal::TERM);
    assert_eq!(tap.reply_to(&waiting).text(), "-3,busy: the listener is stopping");
    assert_eq!(fleet.ran(), ["hold"]);
}

fn is_stuck_writing(process: &Process, pipe: &std::io::PipeReader) -> bool {
    assert!(process.is_running());
    rustix::io::ioctl_fionread(pipe).unwrap() > 60_000
}

#[test]
fn a_reader_of_json_that_has_stalled_holds_up_only_the_handling() {
    let fleet = Fleet::new();
    let (reader, writer) = std::io::pipe().unwrap();
    let listener = fleet.node().command(&["--json"]).stdout(writer).ready();
    let tap = fleet.tap();
    tap.post(&fleet.signed("x".repeat(500_000)));
    wait_until("a full pipe", || is_stuck_writing(&listener, &reader));
    tap.publish("remaphore.all", "garbage");
    listener.wait_log("malformed");
    listener.stop().dies_by(Signal::TERM);
}

#[test]
fn a_reader_of_the_log_that_has_stalled_cannot_keep_the_listener_alive() {
    let fleet = Fleet::new();
    let (mut reader, writer) = std::io::pipe().unwrap();
    let listener = fleet.node().command(&[]).stderr(writer).spawn();
    reader.read_exact(&mut [0]).unwrap();
    let tap = fleet.tap();
    (0..2000).for_each(|_| tap.queue("remaphore.all", Message::new(&"v".repeat(64)).sign(&fleet.admin.key)));
    tap.flush();
    wait_until("a full pipe", || is_stuck_writing(&listener, &reader));
    listener.stop().dies_by(Signal::TERM);
}
