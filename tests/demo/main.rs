//! What a newcomer meets first: `cargo xtask demo`, and the README.

mod readme;

use std::path::Path;

use harness::{Process, Run, Signal, is_running, paths, wait_until};

fn demo(flags: &[&str]) -> Process {
    Run::new(paths::profile().join("xtask")).args(&["demo", "--bin-dir"]).arg(paths::profile()).args(flags).spawn()
}

/// The folder that the demo says it has made.
fn folder(demo: &Process) -> String {
    demo.wait_out("the configs go to ").rsplit_once(" go to ").unwrap().1.trim_end_matches(')').into()
}

#[test]
fn the_demo_shows_each_step_and_cleans_up() {
    let demo = demo(&[]);
    let out = demo.wait().exits(0).out();
    for (text, count) in [
        ("is in force on 3 of 3 nodes", 4),
        ("deploys the policy facts to 3 nodes", 1),
        ("$ remaphore -c alice.conf -s -u upload_done", 1),
        ("the wait has ended with status 0", 1),
        (",0,{\"hostname\":", 3),
        (",0,the script got the verb 'greet' and the payload 'Oslo'", 2),
        ("and the payload 'from Bob'", 3),
        ("takes [greet] on 3 nodes from ops.bob", 1),
        ("unknown key", 3),
        ("from ops.alice: replay", 3),
    ] {
        assert_eq!(out.matches(text).count(), count, "{text}\n{out}");
    }
    assert!(!Path::new(&folder(&demo)).exists());
}

#[test]
fn with_keep_the_lines_to_paste_work_until_ctrl_c() {
    let demo = demo(&["--keep"]);
    demo.wait_out("Press Ctrl-C");
    let out = demo.out();
    let lines: Vec<_> =
        out.split_once("another terminal:").unwrap().1.lines().filter(|line| line.starts_with(' ')).collect();
    let pasted = Run::new("/bin/sh").args(&["-ec", &lines.join("\n")]).run().exits(0);
    pasted.prints("fleet/facts").prints("demo.db1,0,{").prints("Bergen").prints("one at a time");

    let (folder, children) = (folder(&demo), demo.children());
    assert_eq!(children.len(), 4, "a server and three nodes");
    demo.signal(Signal::INT);
    demo.wait();
    wait_until("the end of what the demo started", || !children.iter().any(|&pid| is_running(pid)));
    assert!(!Path::new(&folder).exists());
}
