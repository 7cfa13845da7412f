//! `--state-dir`: the replay window that outlives the process.

use std::collections::BTreeSet;

use harness::{Fleet, Run, Signal, paths, wait_until};

use crate::limit_files;

#[test]
fn a_message_is_not_acted_on_again_after_a_restart() {
    for signal in [Signal::TERM, Signal::KILL] {
        let fleet = Fleet::new();
        let (flags, tap) = (["--state-dir", "var/state", &fleet.recorder()], fleet.tap());
        let [delayed, finished, running] = ["delayed", "finished", "hold"].map(|payload| fleet.signed(payload));
        let listener = fleet.listen(&flags);
        tap.request(&finished);
        tap.post(&running);
        wait_until("the second script", || fleet.ran().len() == 2);
        listener.signal(signal);
        listener.wait();

        let listener = fleet.listen(&flags);
        tap.post(&finished);
        tap.post(&running);
        tap.request(&delayed);
        assert_eq!(fleet.ran(), ["finished", "hold", "delayed"]);
        listener.wait_log_count("replay", 2);
    }
}

#[test]
fn one_message_releases_one_wait() {
    let fleet = Fleet::new();
    let (flags, tap, first) = (["-o", "--json", "--state-dir", "state"], fleet.tap(), fleet.signed("first"));
    for payload in ["first", "second"] {
        let listener = fleet.listen(&flags);
        tap.post(&first);
        tap.post(&fleet.signed(payload));
        assert_eq!(listener.wait().exits(0).json()[0]["payload"], payload);
    }
}

#[test]
fn kill_9_at_any_moment_runs_nothing_twice() {
    let fleet = Fleet::new();
    let (flags, tap) = (["--state-dir", "state", "--jobs", "4", &fleet.recorder()], fleet.tap());
    let mut sent = Vec::new();
    for round in 0..8 {
        let (_killed_on_drop, before) = (fleet.listen(&flags), fleet.ran().len());
        sent.extend((0..40).map(|number| fleet.signed(format!("{round}.{number}"))));
        sent.iter().for_each(|request| tap.queue("remaphore.all", request));
        tap.flush();
        wait_until("some scripts", || fleet.ran().len() > before + round);
    }
    let ran = fleet.ran();
    assert_eq!(ran.iter().collect::<BTreeSet<_>>().len(), ran.len(), "{ran:?}");
}

#[test]
fn a_second_listener_on_the_folder_is_refused() {
    let fleet = Fleet::new();
    let _first = fleet.listen(&["--state-dir", "state"]);
    let second = fleet.node().command(&["--state-dir", "state"]).run();
    second.exits(2).says("cannot use the state folder state: another listener is using it");
    assert_eq!(fleet.ask(&[]).out(), "net.web1,NO_DATA\n");
}

#[test]
fn a_folder_that_cannot_be_trusted_stops_the_start() {
    let fleet = Fleet::new();
    fleet.write("file", "");
    fleet.write("damaged/state.redb", "x".repeat(10_000));
    fleet.mkdir("open");
    fleet.chmod("open", 0o777);
    fleet.listen(&["--state-dir", "cut"]).stop();
    std::fs::File::options().write(true).open(fleet.path("cut/state.redb")).unwrap().set_len(5000).unwrap();
    for (folder, cause) in [
        ("file", "exists"),
        ("damaged", "state.redb is damaged"),
        ("cut", "state.redb is damaged"),
        ("open", "every user can write"),
    ] {
        let started = fleet.node().command(&["--state-dir", folder]).run();
        started.exits(2).says(&format!("cannot use the state folder {folder}")).says(cause);
    }
}

#[test]
fn nothing_runs_while_the_disk_is_full_and_then_the_listener_serves_again() {
    let fleet = Fleet::new();
    let (flags, tap, first) = (["--state-dir", "state", &fleet.recorder()], fleet.tap(), fleet.signed("first"));
    let listener = fleet.listen(&flags);
    tap.request(&first);
    // Room for the listener's log, and none for the database's pages.
    limit_files(&listener, Some(4096));
    for _ in 0..3 {
        assert_eq!(tap.request(&fleet.signed("lost")).text(), "-3,busy: the message cannot be recorded");
    }
    listener.wait_log("cannot write to the state folder: state.redb: File too large");
    limit_files(&listener, None);
    let second = fleet.signed("second");
    assert_eq!(tap.request(&second).text(), "0,");
    drop(listener);

    let _listener = fleet.listen(&flags);
    [first, second].iter().for_each(|request| tap.post(request));
    tap.request(&fleet.signed("next"));
    assert_eq!(fleet.ran(), ["first", "second", "next"]);
}

#[test]
fn a_start_on_a_full_disk_is_exit_3_and_leaves_nothing_that_stops_the_next() {
    let fleet = Fleet::new();
    fleet.listen(&["--state-dir", "used"]).stop();
    for folder in ["used", "new"] {
        let limited = Run::new("/bin/sh")
            .dir(fleet.dir())
            .args(&["-c", "ulimit -f 8 && exec \"$@\"", "sh"])
            .arg(paths::remaphore());
        limited.args(&["-c", &fleet.node().config_path, "--state-dir", folder]).run().exits(3).says("File too large");
        fleet.listen(&["--state-dir", folder]).stop();
    }
}

#[test]
fn a_file_that_is_deleted_or_emptied_is_made_again_with_the_replay_window() {
    for is_emptied in [false, true] {
        let fleet = Fleet::new();
        let (flags, tap) = (["--state-dir", "state", &fleet.recorder()], fleet.tap());
        let (listener, [before, after]) = (fleet.listen(&flags), ["before", "after"].map(|text| fleet.signed(text)));
        tap.request(&before);
        if is_emptied {
            fleet.write("state/state.redb", "");
            assert_eq!(tap.request(&fleet.signed("lost")).text(), "-3,busy: the message cannot be recorded");
            listener.wait_log("state.redb is damaged (it is empty)");
        }
        std::fs::remove_dir_all(fleet.path("state")).unwrap();
        tap.request(&after);
        listener.stop().says("state.redb was deleted or replaced");
        let _listener = fleet.listen(&flags);
        // What an emptied file held may be lost.
        [after].iter().chain((!is_emptied).then_some(&before)).for_each(|request| tap.post(request));
        tap.request(&fleet.signed("next"));
        assert_eq!(fleet.ran(), ["before", "after", "next"]);
    }
}

#[test]
fn damage_stops_the_start_or_was_to_nothing_that_counts() {
    for signal in [Signal::TERM, Signal::KILL] {
        let fleet = Fleet::new();
        let (flags, tap, first) = (["--state-dir", "state", "/bin/true"], fleet.tap(), fleet.signed("first"));
        let listener = fleet.listen(&flags);
        tap.request(&first);
        listener.signal(signal);
        listener.wait();
        let whole = std::fs::read(fleet.path("state/state.redb")).unwrap();
        let changed = |change: &dyn Fn(&mut Vec<u8>)| {
            let mut bytes = whole.clone();
            change(&mut bytes);
            bytes
        };
        let receipt = hex::decode(&harness::sha256_hex(&first)[..32]).unwrap();
        let flipped = changed(&|bytes| {
            let places = (0..whole.len()).filter(|&at| whole[at..].starts_with(&receipt));
            places.for_each(|at| bytes[at] ^= 1);
        });
        for bytes in [flipped, Vec::new()] {
            fleet.write("state/state.redb", bytes);
            fleet.node().command(&flags).run().exits(2).says("state.redb is damaged").says("restore it, or delete it");
        }
        let in_use = whole.chunks(4096).enumerate().filter(|(_, page)| page.iter().any(|&byte| byte != 0));
        for (page, _) in in_use {
            fleet.write("state/state.redb", changed(&|bytes| bytes[page * 4096..][..4096].fill(0)));
            let listener = fleet.node().command(&flags).spawn();
            wait_until("a verdict", || !listener.is_running() || listener.log().contains("Ready"));
            if listener.log().contains("Ready") {
                tap.publish("remaphore.all", &first);
                assert!(listener.wait_log("ops.admin").contains("replay"), "page {page}");
            } else {
                listener.wait().exits(2).says("state.redb is damaged").never_shows("panicked");
            }
        }
    }
}
