//! Others' bytes on a pipe, on a terminal and in a log, and output that cannot be written.

use std::fs::File;
use std::io::{PipeReader, PipeWriter, Read, pipe};

use harness::{Fleet, Message, Process, Signal, Terminal, wait_until};

const HOSTILE: &str = "a\x1b]0;title\x07\r\u{9b}2J\u{202e}z";
const ESCAPED: &str = r"a\x1b]0;title\x07\r\u{9b}2J\u{202e}z";

#[test]
fn a_reply_reaches_a_pipe_byte_for_byte() {
    let fleet = Fleet::new();
    let bytes: Vec<u8> = (0..=255).filter(|&byte| byte != b'\n').cycle().take(510_000).collect();
    let _listener = fleet.listen(&[&fleet.script(&format!("cat {}", fleet.write("bytes", &bytes)))]);
    for blocks in [true, false] {
        let (mut reader, writer) = pipe().unwrap();
        rustix::io::ioctl_fionbio(&writer, !blocks).unwrap();
        let (sender, mut got) = (fleet.admin.asking(&[]).stdout(writer).spawn(), Vec::new());
        reader.read_to_end(&mut got).unwrap();
        sender.wait().exits(0);
        assert!(got == [b"net.web1,0,", &bytes[..], b"\n"].concat());
    }
}

#[test]
fn a_terminal_gets_control_characters_escaped() {
    let fleet = Fleet::new();
    let _listener = fleet.listen(&[&fleet.script(r#"printf '%s\n\tü\377' "$2""#)]);
    for (flags, end) in [(&[][..], format!("{ESCAPED}\r\n\tü\\xff\r\n--< ")), (&["--json"], "}\r\n".into())] {
        let mut terminal = Terminal::open();
        fleet.admin.asking(flags).arg(HOSTILE).stdout(terminal.device()).run().exits(0);
        assert!(!terminal.wait_shows(&end).contains(['\x1b', '\x07', '\u{9b}', '\u{202e}']));
    }
}

#[test]
fn logs_watch_and_json_show_control_characters_escaped() {
    let fleet = Fleet::new();
    let (listener, watch) = (fleet.listen(&["--json"]), fleet.node().ctl(&["watch"]).ready());
    let tap = fleet.tap();
    tap.publish("remaphore.all", format!("{HOSTILE},1,**,1,,ping,_,"));
    tap.request(&Message::new(&format!("{HOSTILE}\nforged")).payload(HOSTILE).asking().sign(&fleet.admin.key));
    watch.wait_out("accepted");
    for shown in [listener.log(), watch.out()] {
        assert!(
            shown.contains(&format!("unknown key {ESCAPED}")) && shown.contains(&format!("{ESCAPED}\\nforged")),
            "{shown}"
        );
    }
    for shown in [listener.log(), listener.out(), watch.out()] {
        assert!(!shown.contains(['\x1b', '\x07', '\r', '\u{9b}', '\u{202e}']), "{shown:?}");
    }
    assert_eq!(listener.stop().json()[0]["payload"], HOSTILE);
}

fn full_disk() -> File {
    File::create("/dev/full").unwrap()
}

fn closed_pipe() -> PipeWriter {
    let (_, mut writer) = pipe().unwrap();
    // A child that another test is just starting may hold the other end for a moment.
    wait_until("the pipe to close", || std::io::Write::write(&mut writer, b"x").is_err());
    writer
}

#[test]
fn a_full_disk_is_exit_3_and_a_closed_pipe_is_a_quiet_sigpipe() {
    let fleet = Fleet::new();
    let _listener = fleet.listen(&[]);
    let commands = || {
        let admin = &fleet.admin;
        let asks = [admin.asking(&[]), admin.asking(&["--json"]), admin.command(&["-C"]), admin.command(&["--help"])];
        asks.into_iter().chain([admin.ctl(&["whoami"]), admin.ctl(&["peer", "list"]), admin.ctl(&["doctor"])])
    };
    for command in commands() {
        command.stdout(full_disk()).run().exits(3).says("No space left on device");
    }
    for command in commands() {
        assert_eq!(command.stdout(closed_pipe()).run().dies_by(Signal::PIPE).stderr, "");
    }
    let waits = [full_disk().into(), closed_pipe().into()]
        .map(|to: std::process::Stdio| fleet.node().command(&["-o", "--json"]).stdout(to).ready());
    fleet.send(&[]);
    waits[0].wait().exits(3).says("No space left on device");
    waits[1].wait().dies_by(Signal::PIPE);
}

#[test]
fn a_log_that_cannot_be_written_stops_nothing() {
    let fleet = Fleet::new();
    let wait = fleet.node().command(&["-o"]).stderr(full_disk()).spawn();
    wait_until("the wait to end", || {
        fleet.send(&[]);
        !wait.is_running()
    });
    wait.wait().exits(0);
}

/// A request whose first reply is larger than a pipe, with nobody reading. The second reply is held back.
fn ask_into_a_full_pipe(fleet: &Fleet, timeout: &str) -> ([Process; 3], PipeReader) {
    let first = fleet.nodes[0].listen(&[&fleet.script("head -c 500000 /dev/zero")]);
    let second = fleet.nodes[1].listen(&[&fleet.recorder()]);
    let (mut reader, writer) = pipe().unwrap();
    let sender = fleet.admin.asking(&["-t", timeout, "hold"]).stdout(writer).spawn();
    reader.read_exact(&mut [0]).unwrap();
    ([sender, first, second], reader)
}

#[test]
fn a_slow_reader_loses_no_reply_to_dash_t() {
    let fleet = Fleet::of(2);
    let ([sender, _first, second], reader) = ask_into_a_full_pipe(&fleet, "5s");
    fleet.release();
    second.wait_log("handled");
    // The reader must be slower than `-t`. More time cannot fail the test.
    std::thread::sleep(std::time::Duration::from_secs(5));
    let rest = std::io::read_to_string(reader).unwrap();
    sender.wait().exits(0);
    assert!(rest.ends_with("\nnet.web2,0,\n"), "the second reply was lost");
}

#[test]
fn a_signal_ends_a_request_whose_reader_is_stuck() {
    let fleet = Fleet::of(2);
    let (processes, _reader) = ask_into_a_full_pipe(&fleet, "0");
    processes[0].stop().dies_by(Signal::TERM);
}

#[test]
fn a_reader_that_has_had_enough_makes_no_node_silent() {
    let fleet = Fleet::of(3);
    let _listener = fleet.listen(&[]);
    for flags in [&[][..], &["--json"], &["--batch", "2"]] {
        assert_eq!(fleet.admin.asking(flags).stdout(closed_pipe()).run().dies_by(Signal::PIPE).stderr, "");
        fleet.admin.asking(flags).stdout(full_disk()).run().exits(3).says("No space left").never_shows("silent");
    }
}
