//! `lock run` on a terminal, under a shell with job control.

use harness::{Process, Run, Terminal, paths, wait_ended};

use crate::site::Site;

/// An interactive bash, in which `$RUN` is `remaphorectl lock run job --`.
fn log_in(site: &Site) -> (Terminal, Process) {
    let mut terminal = Terminal::open();
    let run = format!("{} -c {} lock run job --", paths::remaphorectl().display(), site.node().config_path);
    let bash = Run::new("bash").args(&["--norc", "--noprofile", "--noediting", "-i"]).dir(site.dir());
    let bash = bash.env("RUN", run).env("PS1", "[$?]").env("HISTFILE", "").env("LC_ALL", "C");
    let bash = bash.controlled_by(&terminal).stdout(terminal.device()).stderr(terminal.device()).spawn();
    terminal.wait_shows("[0]");
    site.executable("greet", "#!/bin/sh\necho $$ > greet.pid; echo name?; read name; echo hello $name; exit 7\n");
    (terminal, bash)
}

#[test]
fn the_command_reads_the_terminal_and_a_script_gets_it_back() {
    let site = Site::of(1);
    for (line, status) in [("$RUN ./greet", 7), ("$RUN ./greet | cat", 0)] {
        let (mut terminal, _bash) = log_in(&site);
        site.write("script", format!("{line}; echo status $?; read name; echo then $name"));
        terminal.press("sh script\n");
        terminal.wait_shows("name?");
        terminal.press("alice\n");
        terminal.wait_shows("hello alice");
        terminal.wait_shows(&format!("status {status}"));
        terminal.press("bob\n");
        terminal.wait_shows("then bob");
    }
}

#[test]
fn ctrl_c_ends_the_command_and_the_script_around_it_and_frees_the_slot() {
    let site = Site::of(1);
    let (mut terminal, _bash) = log_in(&site);
    site.write("script", "$RUN ./greet; ./note never");
    terminal.press("bash script\n");
    terminal.wait_shows("name?");
    terminal.press("\x03");
    terminal.wait_shows("[130]");
    site.lock(0, "run job --no-wait -- ./after greet").exits(0).prints("alone");
    assert_eq!(site.ran(), ["after"]);
}

#[test]
fn a_wait_is_shown_and_a_lost_slot_leaves_the_terminal_as_it_was() {
    let site = Site::of(1);
    let (mut terminal, _bash) = log_in(&site);
    site.lock(0, "acquire job").exits(0);
    site.write(
        "script",
        "stty -g > before; $RUN sh -c 'stty raw -echo; ./work a'; echo status $?; stty -g > after.modes",
    );
    terminal.press("sh script\n");
    terminal.wait_shows("Waiting for a slot: see `remaphorectl lock list job`.");
    site.lock(0, "release job").exits(0);
    site.pids("a");
    site.lock(0, "release job --holder net.web1").exits(0);
    terminal.wait_shows("status 125");
    assert_eq!(site.wait_file("after.modes"), site.wait_file("before"));
}

#[test]
fn ctrl_z_stops_the_command_with_its_slot_and_fg_goes_on() {
    let site = Site::of(1);
    let (mut terminal, _bash) = log_in(&site);
    terminal.press("$RUN ./greet\n");
    terminal.wait_shows("name?");
    terminal.press("\x1a");
    terminal.wait_shows("[148]");
    assert_eq!(site.states(), ["holding net.web1"]);
    terminal.press("fg\nalice\n");
    terminal.wait_shows("hello alice");
    terminal.wait_shows("[7]");
    assert_eq!(site.states(), [""; 0]);
}

#[test]
fn a_hangup_ends_the_command_and_gives_the_slot_back() {
    let site = Site::of(1);
    let (mut terminal, _bash) = log_in(&site);
    terminal.press("${RUN/job/job --lease 1h} ./work a\n");
    let command = site.pids("a");
    drop(terminal);
    wait_ended(&command);
    site.wait_states(&[]);
}
