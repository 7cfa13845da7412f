//! The grant `commands`.

use harness::{Fleet, Signal, takes_seconds, wait_ended};

use crate::ListeningNode;

fn listen_with_job<'a>(fleet: &'a Fleet, script: &str, more: &str) -> ListeningNode<'a> {
    ListeningNode::with_probe(fleet, &format!("{more}\ngrants.commands.job.argv = ['{}']", fleet.script(script)))
}

#[test]
fn slots_are_matched_whole_and_no_shell_reads_them() {
    let fleet = Fleet::new();
    let script = fleet.script("printf '[%s]' \"$@\" | tee -a ran; exit 7");
    let node = ListeningNode::with_probe(
        &fleet,
        &format!(
            "[grants.commands.unit]\nargv = ['{script}', '--unit={{unit}}', '{{}}']\nargs.unit = 'nginx|haproxy'\n\
             [grants.commands.free]\nargv = ['{script}', '{{a}}', '{{b}}']\nargs = {{ a = '.*', b = '.*' }}"
        ),
    );
    for value in ["nginx2", "my-haproxy", "nginx\n", "nginx\nhaproxy", "NGINX", "", "nginx;id"] {
        node.fails(&format!("run unit unit={value}"), "denied the value");
    }
    for slots in ["", "unit=nginx unit=nginx", "unit=nginx more=1"] {
        node.fails(&format!("run unit {slots}"), "give each of its slots once");
    }
    node.fails("run free a=\0 b=", "NUL");
    node.fails("run other token=hunter2", "denied the command `other`");
    node.listener.wait_log("was denied the command `other`; to allow it, add [grants.commands.other]");
    node.listener.wait_log("was denied a value for `unit` of the command `unit`; to allow it, widen args.unit under");
    let log = node.listener.log();
    assert!(
        !log.contains("hunter2") && !log.lines().any(|line| line.contains("was denied") && line.contains("nginx2"))
    );
    assert!(node.ask("early", "run unit unit=nginx").contains("allowed only during `handle`"));
    assert!(!fleet.has("ran"));
    assert_eq!(node.order("run unit unit=nginx"), "0,Some(7) 18/18 [--unit=nginx][{}]");
    assert_eq!(node.order("run free a={b} b=$(id)+*;'"), "0,Some(7) 16/16 [{b}][$(id) *;']");
}

#[test]
fn the_environment_is_empty() {
    let fleet = Fleet::new();
    let node = ListeningNode::with_probe(
        &fleet,
        "grants.env = ['PATH']\ngrants.commands = { env.argv = ['/usr/bin/env'], cat.argv = ['/bin/cat'] }",
    );
    assert_eq!(node.order("run env"), "0,Some(0) 0/0 ");
    assert_eq!(node.order("run cat"), "0,Some(0) 0/0 ");
}

#[test]
fn output_is_bounded_and_the_status_is_kept() {
    let fleet = Fleet::new();
    let node = listen_with_job(&fleet, "head -c 1000000000 /dev/zero; exit 5", "limits.time = '100s'");
    assert!(node.order("run job").starts_with("0,Some(5) 1048576/1000000000 "));
    assert!(node.listener.usage().peak_rss < 300 << 20);
}

#[test]
fn a_signal_or_a_missing_program_is_told() {
    let fleet = Fleet::new();
    let node = listen_with_job(&fleet, "kill -9 $$", "grants.commands.gone.argv = ['/no/such/program']");
    node.listener.wait_log("/no/such/program cannot run");
    assert_eq!(node.order("run job"), "0,None 0/0 ");
    node.fails("run gone", "cannot start /no/such/program");
}

#[test]
fn a_background_child_outlives_a_normal_exit() {
    let fleet = Fleet::new();
    let node = listen_with_job(
        &fleet,
        "(until [ -e released ]; do sleep 0.02; done; echo late; echo lived > after) & echo started",
        "",
    );
    assert_eq!(node.order("run job"), "0,Some(0) 8/8 started\n");
    fleet.release();
    assert_eq!(fleet.wait_file("after"), "lived");
}

/// It ignores TERM, and so does its child.
const STUBBORN: &str = "trap '' TERM; sleep 600 & echo $$ $! > pids; wait";

#[test]
fn the_time_limit_ends_the_whole_group() {
    let fleet = Fleet::new();
    let node = listen_with_job(&fleet, STUBBORN, "limits.time = '5s'");
    // SIGKILL comes 2 s after the SIGTERM that the group ignores.
    takes_seconds(5 + 2, || node.fails("run job", "policy probe: went over its time limit of 5s"));
    wait_ended(&fleet.wait_file("pids"));
    assert_eq!(node.listener.children(), [0; 0]);
    assert_eq!(node.order("echo next"), "0,next");
}

#[test]
fn a_signal_to_the_listener_ends_the_whole_group() {
    for signal in [Signal::TERM, Signal::INT] {
        let fleet = Fleet::new();
        let node = listen_with_job(&fleet, STUBBORN, "limits.time = '10m'");
        let request = node.post("go", "run job");
        let pids = fleet.wait_file("pids");
        node.listener.signal(signal);
        assert_eq!(node.reply(&request), "-1,policy probe: was ended because the listener is stopping");
        node.listener.wait().dies_by(signal);
        wait_ended(&pids);
    }
}

#[test]
fn a_command_gets_the_variables_of_its_table_and_no_others() {
    let fleet = Fleet::new();
    let table = "[grants.commands.job]\nargv = ['/usr/bin/env']\nenv = { HOME = '/var/{lib} x', Token = 'hunter2' }";
    assert_eq!(
        ListeningNode::with_probe(&fleet, table).order("run job"),
        "0,Some(0) 32/32 HOME=/var/{lib} x\nToken=hunter2\n"
    );
    fleet
        .ctl(&["policy", "inspect", "probe.toml"])
        .exits(0)
        .prints("with HOME set, with Token set")
        .never_shows("hunter2");
    for (env, cause) in [
        ("['HOME']", "`env` must be a table"),
        ("{ 'A=B' = 'hunter2' }", "no name for a variable"),
        ("{ PORT = 80 }", "`PORT` must be a string"),
        ("{ A = \"hunter2\\u0000\" }", "NUL"),
    ] {
        let manifest =
            crate::write_probe(&fleet, "wrong", &format!("[grants.commands.job]\nargv = ['/bin/true']\nenv = {env}"));
        fleet.ctl(&["check", "--policy", &manifest]).exits(2).says("wrong.toml:4").says(cause).never_shows("hunter2");
    }
}
