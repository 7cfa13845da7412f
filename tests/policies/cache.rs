//! The compile cache.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use harness::{Fleet, Run};

use crate::ListeningNode;

fn echo_listener(fleet: &Fleet) -> Run {
    fleet.node().command(&["--policy", "builtin:echo"]).env("XDG_CACHE_HOME", fleet.path("cache"))
}

/// Starts a listener, has it answer, and gives its log.
#[track_caller]
fn log_of_one_run(fleet: &Fleet) -> String {
    let node = ListeningNode::from_run(fleet, echo_listener(fleet));
    assert_eq!(node.order("hi"), "0,hi");
    node.listener.log()
}

/// The cache's one entry.
#[track_caller]
fn cache_entry(fleet: &Fleet) -> PathBuf {
    let paths = fs::read_dir(fleet.path("cache/remaphore")).unwrap().map(|entry| entry.unwrap().path());
    let entries: Vec<_> = paths.filter(|path| path.metadata().unwrap().len() > 0).collect();
    assert_eq!(entries.len(), 1, "{entries:?}");
    entries[0].clone()
}

#[test]
fn many_starts_at_once_make_one_private_entry_that_the_next_uses() {
    let fleet = Fleet::new();
    for listener in [(); 8].map(|()| echo_listener(&fleet).spawn()) {
        listener.wait_log("Ready");
        assert!(!listener.log().contains("cache"), "{}", listener.log());
    }
    let entry = cache_entry(&fleet);
    let (before, folder) = (entry.metadata().unwrap(), entry.parent().unwrap().metadata().unwrap());
    assert_eq!((folder.mode() & 0o777, before.mode() & 0o777), (0o700, 0o600));
    log_of_one_run(&fleet);
    assert_eq!(entry.metadata().unwrap().ino(), before.ino(), "it was compiled again");
}

#[test]
fn a_damaged_entry_is_rebuilt() {
    let fleet = Fleet::new();
    log_of_one_run(&fleet);
    let (path, whole) = (cache_entry(&fleet), fs::read(cache_entry(&fleet)).unwrap());
    let mut flipped = whole.clone();
    flipped[whole.len() / 4] ^= 1;
    for damaged in [&flipped[..], &whole[..whole.len() / 2], b""] {
        fs::write(&path, damaged).unwrap();
        assert!(log_of_one_run(&fleet).contains("is damaged"));
        assert!(!log_of_one_run(&fleet).contains("is damaged"));
    }
}

#[test]
fn a_folder_that_cannot_be_made_or_that_others_can_write_is_skipped_with_a_warning() {
    let fleet = Fleet::new();
    fleet.write("cache", "a file");
    assert!(log_of_one_run(&fleet).contains("not using the compile cache: cannot create"));
    fs::remove_file(fleet.path("cache")).unwrap();
    fleet.mkdir("cache/remaphore");
    for folder in ["cache", "cache/remaphore"] {
        fleet.chmod(folder, 0o777);
        assert!(log_of_one_run(&fleet).contains("not using the compile cache: another user can write to"));
        fleet.chmod(folder, 0o700);
    }
    assert_eq!(fs::read_dir(fleet.path("cache/remaphore")).unwrap().count(), 0);
}

#[test]
fn a_plain_wait_and_a_sender_never_start_the_engine() {
    let fleet = Fleet::new();
    let _listener = fleet.node().command(&[]).env("XDG_CACHE_HOME", fleet.path("cache")).ready();
    fleet.admin.asking(&[]).env("XDG_CACHE_HOME", fleet.path("cache")).run().exits(0);
    assert!(!fleet.has("cache"));
}

#[test]
fn a_folder_that_has_changed_hands_is_not_used_by_a_reload() {
    let fleet = Fleet::new();
    let manifest = |name: &str| fleet.write("policy.toml", format!("module = 'builtin:{name}'"));
    log_of_one_run(&fleet);
    let run = fleet.node().command(&["--policy", &manifest("facts")]).env("XDG_CACHE_HOME", fleet.path("cache"));
    let node = ListeningNode::from_run(&fleet, run);
    // The folder that was checked lives on elsewhere. In its place is one that any user could have filled.
    fs::rename(fleet.path("cache/remaphore"), fleet.path("checked")).unwrap();
    Run::new("cp").args(&["-r", &fleet.path("checked"), &fleet.path("cache/remaphore")]).run().exits(0);
    fleet.chmod("cache/remaphore", 0o777);
    manifest("echo");
    node.listener.reload();
    assert_eq!(node.order("hi"), "0,hi");
    node.listener.wait_log("not using the compile cache: another user can write");
    let mapped = fs::read_to_string(format!("/proc/{}/maps", node.listener.pid())).unwrap();
    assert!(!mapped.contains(&fleet.path("cache/remaphore")), "{mapped}");
}
