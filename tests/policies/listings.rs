//! Listing a large folder.

use std::os::unix::fs::symlink;

use harness::{Fleet, paths};

use crate::{ListeningNode, assemble};

const FILES: usize = 20_000;

/// A folder of [`FILES`] entries, with names of many lengths.
fn large_folder(fleet: &Fleet) -> String {
    let folder = fleet.mkdir("large");
    (0..FILES).for_each(|number| symlink("x", format!("{folder}/{number:0width$}", width = number % 200)).unwrap());
    folder
}

/// If listing were quadratic, this would take hours.
#[test]
fn a_module_or_a_component_sees_each_entry_once() {
    let fleet = Fleet::new();
    let folder = large_folder(&fleet);
    let rest = format!("grants.read = ['{folder}']\nlimits = {{ time = '100s', memory = '16MiB' }}");
    let command =
        fleet.write("command.toml", format!("module = '{}'\nverbs = ['list']\n{rest}", paths::guest("command")));
    let node =
        ListeningNode::start(&fleet, &["--policy", &command, "--policy", &crate::write_probe(&fleet, "probe", &rest)]);
    assert_eq!(node.ask("list", &format!("list {folder}")), format!("0,{FILES} entries, {FILES} names, {FILES} links"));
    // An open listing holds one batch, and not the folder.
    assert_eq!(node.order("file hoard-listings 0:. 100 ; file count 0:."), format!("0,{FILES}"));
}

#[test]
fn a_module_may_start_again_at_any_entry_and_gets_the_inode_of_stat() {
    let fleet = Fleet::new();
    fleet.write("small/only", "");
    // Entry 2 is the first after `.` and `..`. It is read after the end was, and then from a fresh start.
    let text = r#"(module
        (import "wasi_snapshot_preview1" "fd_readdir" (func $list (param i32 i32 i32 i64 i32) (result i32)))
        (import "wasi_snapshot_preview1" "path_filestat_get" (func $stat (param i32 i32 i32 i32 i32) (result i32)))
        (memory (export "memory") 1)
        (func $expect (param i32) (if (i32.eqz (local.get 0)) (then unreachable)))
        (func $from (param $entry i64) (param $bytes i32)
            (call $expect (i32.eqz (call $list (i32.const 3) (i32.const 1024) (i32.const 1024) (local.get $entry) (i32.const 0))))
            (call $expect (i32.eq (i32.load (i32.const 0)) (local.get $bytes))))
        (func (export "_start")
            (call $from (i64.const 0) (i32.const 79)) (call $from (i64.const 3) (i32.const 0))
            (call $from (i64.const -1) (i32.const 0)) (call $from (i64.const 2) (i32.const 28))
            (call $expect (i32.eqz (call $stat (i32.const 3) (i32.const 0) (i32.const 1048) (i32.const 4) (i32.const 64))))
            (call $expect (i64.eq (i64.load (i32.const 1032)) (i64.load (i32.const 72))))
            (call $expect (i32.eq (i32.load8_u (i32.const 1044)) (i32.load8_u (i32.const 80))))
            (call $expect (i32.eq (call $list (i32.const 1) (i32.const 1024) (i32.const 64) (i64.const 0) (i32.const 0)) (i32.const 8)))))"#;
    let manifest =
        format!("module = '{}'\ngrants.read = ['{}']", assemble(&fleet, "lister.wasm", text), fleet.path("small"));
    assert_eq!(ListeningNode::start(&fleet, &["--policy", &fleet.write("lister.toml", manifest)]).order(""), "0,");
}

#[test]
fn listings_that_a_module_leaves_half_read_hold_few_descriptors() {
    let fleet = Fleet::new();
    let text = r#"(module
        (import "wasi_snapshot_preview1" "path_open" (func $open (param i32 i32 i32 i32 i32 i64 i64 i32 i32) (result i32)))
        (import "wasi_snapshot_preview1" "fd_readdir" (func $list (param i32 i32 i32 i64 i32) (result i32)))
        (import "wasi_snapshot_preview1" "path_create_directory" (func $mkdir (param i32 i32 i32) (result i32)))
        (memory (export "memory") 1) (data (i32.const 16) ".done")
        (func (export "_start")
            (loop $again
                (drop (call $open (i32.const 3) (i32.const 0) (i32.const 16) (i32.const 1) (i32.const 2) (i64.const 2) (i64.const 0) (i32.const 0) (i32.const 8)))
                (if (call $list (i32.load (i32.const 8)) (i32.const 1024) (i32.const 30) (i64.const 0) (i32.const 0)) (then unreachable))
                (br_if $again (i32.lt_u (i32.load (i32.const 8)) (i32.const 400))))
            (drop (call $mkdir (i32.const 3) (i32.const 17) (i32.const 4)))
            (loop $wait (br $wait))))"#;
    let module = assemble(&fleet, "lister.wasm", text);
    let manifest = format!("module = '{module}'\ngrants.write = ['{}']\nlimits.time = '1h'", fleet.mkdir("small"));
    let node = ListeningNode::start(&fleet, &["--policy", &fleet.write("lister.toml", manifest)]);
    let before = node.listener.usage().fds;
    node.post("go", "");
    harness::wait_until("the listings", || fleet.has("small/done"));
    assert!((390..=416).contains(&(node.listener.usage().fds - before)), "{before} {:?}", node.listener.usage());
}
