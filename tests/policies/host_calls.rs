//! What a policy can make the host do or keep is bounded, and charged to that policy alone.

use std::fs::File;
use std::net::TcpListener;

use harness::{Fleet, Message, Run, reply_subject, wait_until};

use crate::{ListeningNode, assemble, write_probe};

/// A module that does `step` 10,000 times, on its way back out of a recursion, and so in no loop.
fn without_a_loop(fleet: &Fleet, step: &str, time: &str) -> String {
    let text = format!(
        r#"(module
            (import "wasi_snapshot_preview1" "random_get" (func $random (param i32 i32) (result i32)))
            (memory (export "memory") 1024) (global $x (mut f64) (f64.const 2))
            (func $nothing)
            (func $down (param $depth i32)
                (if (local.get $depth) (then (call $down (i32.sub (local.get $depth) (i32.const 1)))))
                {step})
            (func (export "_start") (call $down (i32.const 10000))))"#
    );
    let module = assemble(fleet, "greedy.wasm", &text);
    fleet.write("greedy.toml", format!("module = '{module}'\nverbs = ['go']\nlimits.time = '{time}'"))
}

/// Calls to the host, bulk instructions, and plain arithmetic: straight on, and in pieces that a branch joins.
/// Each takes ten seconds or more in all.
fn slow_steps() -> [String; 4] {
    let roots = |count| format!("global.get $x {} global.set $x ", "f64.sqrt ".repeat(count));
    [
        roots(100_000),
        format!("block {} local.get $depth br_if 0 {} call $nothing end ", roots(200), "nop ".repeat(300)).repeat(500),
        "(drop (call $random (i32.const 0) (i32.const 1048576)))".repeat(100),
        "(memory.fill (i32.const 0) (i32.const 1) (i32.const 67108864))".repeat(100),
    ]
}

#[test]
fn work_outside_any_loop_meets_the_time_limit() {
    for step in slow_steps() {
        let fleet = Fleet::new();
        let node = ListeningNode::start(&fleet, &["--policy", &without_a_loop(&fleet, &step, "100ms")]);
        assert_eq!(node.order(""), "-1,policy greedy: went over its time limit of 100ms");
    }
}

#[test]
fn work_outside_any_loop_holds_up_no_other_policy() {
    for step in slow_steps() {
        let fleet = Fleet::new();
        let node = ListeningNode::start(
            &fleet,
            &["--policy", &without_a_loop(&fleet, &step, "1h"), "--policy", "builtin:echo"],
        );
        for _ in 0..4 {
            node.post("go", "");
        }
        // In a burst, so that some are handed to the threads that those keep busy.
        let others = [(); 20].map(|()| Message::new("other").payload("served").asking().sign(&fleet.admin.key));
        others.iter().for_each(|request| node.tap.subscribe(&reply_subject(request)));
        others.iter().for_each(|request| node.tap.queue("remaphore.all", request));
        node.tap.flush();
        others.iter().for_each(|request| assert_eq!(node.reply(request), "0,served"));
        assert!(node.tap.heard().is_empty(), "it was served only once those had ended");
    }
}

#[test]
fn calls_that_need_no_grant_meet_the_time_limit_and_keep_nothing() {
    let fleet = Fleet::new();
    let node = ListeningNode::with_probe(&fleet, "limits = { time = '2s', memory = '16MiB' }");
    node.order("echo");
    let before = node.listener.usage();
    node.fails("pester", "went over its time limit of 2s");
    let after = node.listener.usage();
    assert!(after.rss < before.rss + (8 << 20) && after.fds == before.fds, "{before:?} {after:?}");
}

const OVER_MEMORY: &str = "went over its memory limit of 4MiB with its open requests and streams";

#[test]
fn requests_that_are_never_sent_count_as_memory() {
    let fleet = Fleet::new();
    let text = r#"(component
        (import "wasi:http/types@0.2.0" (instance $http
            (export "fields" (type $fields (sub resource)))
            (export "outgoing-request" (type $request (sub resource)))
            (type $verbs (variant (case "get") (case "head") (case "post") (case "put") (case "delete") (case "connect")
                (case "options") (case "trace") (case "patch") (case "other" string)))
            (export "method" (type $method (eq $verbs)))
            (export "[constructor]fields" (func (result (own $fields))))
            (export "[constructor]outgoing-request" (func (param "headers" (own $fields)) (result (own $request))))
            (export "[method]outgoing-request.set-method"
                (func (param "self" (borrow $request)) (param "method" $method) (result (result))))))
        (core module $heap (memory (export "memory") 32))
        (core instance $heap (instantiate $heap))
        (alias core export $heap "memory" (core memory $memory))
        (core func $fields (canon lower (func $http "[constructor]fields")))
        (core func $request (canon lower (func $http "[constructor]outgoing-request")))
        (core func $name (canon lower (func $http "[method]outgoing-request.set-method") (memory $memory)))
        (core module $hoarder
            (import "host" "memory" (memory 32))
            (import "host" "fields" (func $fields (result i32)))
            (import "host" "request" (func $request (param i32) (result i32)))
            (import "host" "name" (func $name (param i32 i32 i32 i32) (result i32)))
            (func (export "run") (result i32)
                (memory.fill (i32.const 0) (i32.const 77) (i32.const 2097152))
                (loop (br_if 0 (i32.eqz (call $name (call $request (call $fields)) (i32.const 9) (i32.const 0) (i32.const 2097152)))))
                (i32.const 0)))
        (core instance $hoarder (instantiate $hoarder (with "host" (instance
            (export "memory" (memory $memory)) (export "fields" (func $fields))
            (export "request" (func $request)) (export "name" (func $name))))))
        (func $run (result (result)) (canon lift (core func $hoarder "run")))
        (instance $exports (export "run" (func $run)))
        (export "wasi:cli/run@0.2.0" (instance $exports)))"#;
    let module = assemble(&fleet, "hoarder.wasm", text);
    let manifest =
        fleet.write("hoarder.toml", format!("module = '{module}'\nlimits = {{ memory = '4MiB', time = '100s' }}"));
    let node = ListeningNode::start(&fleet, &["--policy", &manifest]);
    let before = node.listener.usage().peak_rss;
    node.fails("", OVER_MEMORY);
    assert!(node.listener.usage().peak_rss - before < 32 << 20);
}

#[test]
fn headers_bodies_connections_streams_and_listings_count_as_memory() {
    let (fleet, silent) = (Fleet::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = silent.local_addr().unwrap();
    fleet.write("drop/file", vec![0; 1 << 20]);
    let grants = format!("grants = {{ write = ['{}'], http = ['http://{address}'] }}", fleet.path("drop"));
    let node = ListeningNode::with_probe(&fleet, &format!("{grants}\nlimits = {{ memory = '4MiB', time = '100s' }}"));
    for what in ["headers", "room", "paths", "bodies", &address.to_string()] {
        node.fails(&format!("http hoard {what}"), OVER_MEMORY);
    }
    node.fails("file hoard-streams 0:file", OVER_MEMORY);
    node.fails("file hoard-listings 0:. 500", OVER_MEMORY);
    node.fails("file pour 0:new 65537", "wrote more to a stream than `check-write` allows");
    assert_eq!(node.order("file hoard-listings 0:. 20 ; file pour 0:new 65536"), "0,done");
}

#[test]
fn no_call_takes_a_list_that_would_be_slow_to_copy() {
    let fleet = Fleet::new();
    let node = ListeningNode::with_probe(&fleet, "");
    for call in ["set", "from-list", "poll", "run"] {
        node.fails(&format!("http list {call}"), "went over its limit of 8192 items in a list");
    }
}

#[test]
fn calls_that_a_module_gives_up_do_not_pile_up_behind_blocked_threads() {
    let fleet = Fleet::new();
    fleet.write("logs/file", "text");
    Run::new("mkfifo").arg(fleet.path("logs/fifo")).run().exits(0);
    // With a payload it opens the FIFO. With none it polls a clock that is due and 99 reads of the file, for ever.
    let text = r#"(module
        (import "wasi_snapshot_preview1" "args_sizes_get" (func $sizes (param i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "path_open" (func $open (param i32 i32 i32 i32 i32 i64 i64 i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "poll_oneoff" (func $poll (param i32 i32 i32 i32) (result i32)))
        (memory (export "memory") 1) (data (i32.const 16) "filefifo")
        (func (export "_start") (local $at i32)
            (drop (call $sizes (i32.const 0) (i32.const 4)))
            (drop (call $open (i32.const 3) (i32.const 0) (select (i32.const 20) (i32.const 16) (i32.gt_u (i32.load (i32.const 4)) (i32.const 2000)))
                (i32.const 4) (i32.const 0) (i64.const 2) (i64.const 0) (i32.const 0) (i32.const 8)))
            (loop $fill
                (local.set $at (i32.add (local.get $at) (i32.const 48)))
                (i32.store8 offset=1032 (local.get $at) (i32.const 1))
                (i32.store offset=1040 (local.get $at) (i32.load (i32.const 8)))
                (br_if $fill (i32.lt_u (local.get $at) (i32.const 4752))))
            (loop $again (br_if $again (i32.eqz (call $poll (i32.const 1024) (i32.const 8192) (i32.const 100) (i32.const 0)))))))"#;
    let module = assemble(&fleet, "poller.wasm", text);
    let limits = "limits = { time = '5s', memory = '4MiB', concurrency = 20 }";
    let manifest = format!("module = '{module}'\ngrants.read = ['{}']\n{limits}", fleet.path("logs"));
    let node = ListeningNode::start(&fleet, &["--policy", &fleet.write("poller.toml", manifest)]);
    let before = node.listener.usage();
    let polling = node.post("go", "");
    wait_until("it to be busy", || node.listener.usage().cpu > before.cpu + std::time::Duration::from_millis(100));
    (0..16).for_each(|_| _ = node.post("go", &"x".repeat(2000)));
    assert_eq!(node.reply(&polling), "-1,policy poller: went over its time limit of 5s");
    assert!(node.listener.usage().peak_rss < before.peak_rss + (64 << 20), "{:?}", node.listener.usage());
}

#[test]
fn a_policy_that_blocks_in_the_kernel_clogs_only_its_own_threads() {
    let fleet = Fleet::new();
    fleet.write("logs/app.log", "a line");
    Run::new("mkfifo").arg(fleet.path("logs/fifo")).run().exits(0);
    let grant = format!("grants.read = ['{}']", fleet.path("logs"));
    let stuck = write_probe(
        &fleet,
        "stuck",
        &format!("{grant}\nverbs = ['go']\nlimits = {{ time = '1s', concurrency = 100 }}"),
    );
    let node = ListeningNode::start(&fleet, &["--policy", &stuck, "--policy", &write_probe(&fleet, "healthy", &grant)]);
    let before = node.listener.usage();
    for request in Vec::from_iter((0..600).map(|_| node.post("go", "file read 0:fifo"))) {
        assert!(node.reply(&request).starts_with("-1,policy stuck: went over its time limit of 1s"));
    }
    assert_eq!(node.ask("other", "file read 0:app.log"), "0,a line");
    node.fails("file read 0:app.log", "earlier calls still block all of its 16 threads");
    let after = node.listener.usage();
    assert!(after.threads < before.threads + 40 && after.fds < before.fds + 150, "{before:?} {after:?}");

    let _writer = File::options().write(true).open(fleet.path("logs/fifo")).unwrap();
    wait_until("the policy to serve again", || node.order("file read 0:app.log") == "0,a line");
}

#[test]
fn a_policy_that_takes_every_instance_leaves_one_for_each_other() {
    let fleet = Fleet::new();
    let hog = write_probe(
        &fleet,
        "hog",
        &format!(
            "verbs = ['go']\ngrants.write = ['{}']\nlimits = {{ time = '1h', concurrency = 128 }}",
            fleet.mkdir("in")
        ),
    );
    let node = ListeningNode::start(&fleet, &["--policy", &hog, "--policy", "builtin:echo"]);
    for number in 0..128 {
        node.post("go", &format!("file write 0:{number} ; sleep"));
    }
    wait_until("every instance", || std::fs::read_dir(fleet.path("in")).unwrap().count() == 128);
    assert_eq!(node.ask("other", "served"), "0,served");
}

#[test]
fn exceptions_work_and_their_heap_counts_as_memory() {
    let fleet = Fleet::new();
    let write = |name: &str, keep: &str| {
        let text = format!(
            r#"(module
                (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
                (memory (export "memory") 1) (tag $plain (param i32)) (tag $chain (param exnref))
                (func (export "_start") (local $left i32) (local $kept exnref)
                    (local.set $left (i32.const 300000))
                    (loop $again
                        (block $caught (result exnref)
                            (try_table (catch_all_ref $caught) (throw $chain (local.get $kept))) unreachable)
                        {keep}
                        (br_if $again (local.tee $left (i32.sub (local.get $left) (i32.const 1)))))
                    (call $exit (block $status (result i32)
                        (try_table (catch $plain $status) (throw $plain (i32.const 7))) unreachable))))"#
        );
        let module = assemble(&fleet, &format!("{name}.wasm"), &text);
        fleet.write(
            &format!("all/{name}.toml"),
            format!("module = '{module}'\nverbs = ['{name}']\nlimits = {{ memory = '1MiB', time = '100s' }}"),
        );
    };
    write("drops", "drop");
    write("keeps", "(local.set $kept)");
    let node = ListeningNode::start(&fleet, &["--policy", "all"]);
    assert_eq!(node.ask("drops", ""), "7,");
    assert_eq!(node.ask("keeps", ""), "-1,policy keeps: went over its memory limit of 1MiB");
}

#[test]
fn atomics_work_and_nothing_can_wait_on_one() {
    let fleet = Fleet::new();
    let wait = "(drop (memory.atomic.wait32 (i32.const 0) (i32.const 0) (i64.const -1)))";
    let module = |memory: &str, body: &str| {
        assemble(
            &fleet,
            "atomic.wasm",
            &format!(r#"(module (memory (export "memory") {memory}) (func (export "_start") {body}))"#),
        )
    };
    let add = "(drop (i32.atomic.rmw.add (i32.const 0) (i32.const 1)))";
    assert_eq!(ListeningNode::start(&fleet, &["--policy", &module("1", add)]).order(""), "0,");
    ListeningNode::start(&fleet, &["--policy", &module("1", wait)]).fails("", "non-shared memory");
    fleet.node().command(&["--policy", &module("1 1 shared", wait)]).run().exits(2).says("memory is shared");
}

#[test]
fn what_is_too_new_or_too_old_to_run_gets_a_sentence() {
    let fleet = Fleet::new();
    let later = r#"(component
        (import "wasi:cli/stdout@0.3.0-rc-2026-03-15" (instance (export "write" (func (param "data" (stream u8))))))
        (instance $none) (export "wasi:cli/run@0.3.0-rc-2026-03-15" (instance $none)))"#;
    let legacy = r#"(module (func (export "_start") try nop catch_all end))"#;
    for (text, sentence) in [(later, "it is built for WASI 0.3 or later"), (legacy, "the legacy form of exceptions")] {
        let module = assemble(&fleet, "odd.wasm", text);
        fleet.node().command(&["--policy", &module]).run().exits(2).says(sentence).never_shows("offset");
    }
}
