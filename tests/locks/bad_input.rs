//! A clear error, and the command does not run.

use harness::store::{LOCKS, WAITERS};
use harness::{Server, paths};

use crate::site::Site;

#[test]
fn a_wrong_name_number_lease_or_config_is_refused() {
    let site = Site::of(1);
    let (long, name, slots) = ("n".repeat(129), "a lock's name is 1 to 128", "a lock has from 1 to 128 slots");
    for (args, cause) in [
        (&["a.b"][..], name),
        (&["*"], name),
        (&[">"], name),
        (&["a b"], name),
        (&["a\r\nb"], name),
        (&["é"], name),
        (&[""], name),
        (&[&long], name),
        (&["job", "-n", "0"], slots),
        (&["job", "-n", "-1"], slots),
        (&["job", "-n", "129"], slots),
        (&["job", "-n", "two"], slots),
        (&["job", "--lease", "999ms"], "too short to renew"),
        (&["job", "--lease", "0"], "too short to renew"),
        (&["job", "-t", "soon"], "invalid value 'soon'"),
        (&["job", "-t", "1s", "--no-wait"], "cannot be used with"),
    ] {
        site.control(1, "lock run").args(args).args(&["--", "./note", "never"]).run().exits(125).says(cause);
        site.control(1, "lock acquire").args(args).run().exits(2).says(cause);
    }
    site.lock(1, "run job ./note never").exits(125).says("'./note'").says("the command goes after `--`");
    site.lock(1, "run job --slots 2 -- ./note never").exits(125).says("'--slots'").says("the flags are -n, -t");
    site.lock(1, "run job --").exits(125).says("<COMMAND>");
    site.lock(1, "release a.b").exits(2).says(name);
    site.lock(1, "list *").exits(2).says(name);
    site.remaphorectl(&["-c", "missing.conf", "lock", "run", "job", "--", "./note"])
        .run()
        .exits(125)
        .says("missing.conf");
    site.remaphorectl(&["-c", "missing.conf", "lock", "acquire", "job"]).run().exits(2).says("missing.conf");
    site.lock(1, &format!("run {:n<128} -n 128 -t 0 --lease 876000h -- ./note most", "A9_-:@/+")).exits(0);
    assert_eq!(site.ran(), ["most"]);
}

#[test]
fn a_command_that_would_wait_for_its_own_slot_is_refused() {
    let site = Site::of(1);
    let inner = |line| format!("{} -c {} lock {line}", paths::remaphorectl().display(), site.node().config_path);
    site.shell(&inner("run job -- ./note never")).run().exits(125).says("already runs under the lock job");
    site.shell(&inner("acquire job")).run().exits(3).says("already runs under the lock job");
    site.shell(&inner("run other -- ./note other")).run().exits(0);
    assert_eq!(site.ran(), ["other"]);
}

#[test]
fn the_number_of_slots_changes_only_while_nobody_holds() {
    let site = Site::of(1);
    site.lock(0, "acquire job -n 2").exits(0);
    let cause = |slots| format!("the holders of the lock job give it 2 slots, and not {slots}: all must name the same");
    site.lock(1, "run job -- ./note never").exits(125).says(&cause(1));
    site.lock(1, "acquire job -n 3").exits(3).says(&cause(3));
    site.lock(0, "acquire job").exits(3).says(&cause(1));
    assert_eq!(site.states(), ["holding ops.admin"]);
    site.lock(0, "release job").exits(0);
    site.lock(1, "run job -n 3 -- ./note three").exits(0);
    assert_eq!(site.ran(), ["three"]);
}

#[test]
fn no_jetstream_is_named_with_the_remedy() {
    for builder in [Server::builder(), Server::builder().oldest()] {
        let (site, remedy) = (Site::on(vec![builder.start()], 1), "start it as `nats-server -js`");
        site.lock(1, "run job -- ./note never").exits(125).says(remedy);
        for line in ["acquire job", "release job", "release job --holder ops.admin", "list", "list job"] {
            site.lock(1, line).exits(3).says(remedy);
        }
        assert!(!site.has("ran"));
    }
}

#[test]
fn no_server_is_a_failure_and_not_a_taken_lock() {
    let site = Site::on(vec![Server::builder().stopped()], 1);
    let acquire = site.control(1, "lock acquire job -t 1s").spawn();
    site.lock(1, "run job -t 1s -- ./note never").exits(125).says("Connection refused");
    acquire.wait().exits(3).says("Connection refused");
    assert!(!site.has("ran"));
}

#[test]
fn a_small_server_and_full_streams_are_named_with_the_remedy() {
    for builder in [Server::builder(), Server::builder().oldest()] {
        let site = Site::on(vec![builder.jetstream_within("20MB").start()], 1);
        let (remedy, tap) = ("remaphorectl storage init --size SIZE", site.tap());
        site.lock(1, "run job -- ./note never").exits(125).says(remedy);
        site.control(0, "storage init --size 1MiB").run().exits(0);
        site.lock(0, "acquire taken").exits(0);
        for (stream, kind, name) in [(WAITERS, "waiters", "taken"), (LOCKS, "locks", "job")] {
            (0..1000).for_each(|number| tap.queue(&format!("remaphore._store.{kind}.junk{number}"), [0; 100]));
            harness::wait_until("a full stream", || {
                let answer = tap.call(&format!("remaphore._store.{kind}.junk"), [0; 100]);
                answer.is_some_and(|answer| !answer["error"].is_null())
            });
            let run = site.lock(1, &format!("run {name} -- ./note never"));
            run.exits(125).says(stream).says("It is full").says(remedy).never_shows("may stay taken");
        }
        site.control(0, "storage init --size 8MiB").run().exits(0);
        site.lock(1, "run job -- ./note roomy").exits(0);
        assert_eq!(site.ran(), ["roomy"]);
    }
}
