//! Listeners whose policy has a `lock`.

use harness::store::LOCKS;
use harness::{Process, Server, Signal, wait_ended, wait_until};

use crate::site::{Site, words};

/// That node serves the verbs `note`, `work` and `stubborn` under the lock `job`, with the WHO `webN`.
fn serve(site: &Site, host: usize, lock: &str, flags: &str) -> Process {
    let verb = |name| {
        let argv = format!("['{}', 'web{host}']", site.path(name));
        format!("settings.verbs.{name} = {{}}\ngrants.commands.{name}.argv = {argv}\n")
    };
    let verbs = ["note", "work", "stubborn"].map(verb).concat();
    let manifest = format!("module = 'builtin:run'\nlock = {{ name = 'job', {lock} }}\nlimits.time = '2m'\n{verbs}");
    let policy = site.write(&format!("web{host}/tasks.toml"), manifest);
    site.host(host).listen(&words(&format!("--metrics 127.0.0.1:0 --policy {policy} {flags}")))
}

fn ask(site: &Site, line: &str) -> Process {
    site.admin.asking(&words(line)).spawn()
}

fn waits(listener: &Process, result: &str) -> u64 {
    listener.metric(&format!("remaphore_lock_wait_seconds_count{{lock=\"job\",result=\"{result}\"}}"))
}

const LOST_LEASES: &str = "remaphore_lock_lost_leases_total{lock=\"job\"}";

#[test]
fn the_nodes_keep_the_limit_and_their_commands_get_the_fence() {
    let site = Site::of(5);
    let listeners = [1, 2, 3, 4, 5].map(|host| serve(&site, host, "slots = 2", ""));
    let asker = ask(&site, "--strict -v work");
    wait_until("two at work and three waiting", || site.rows().len() == 5 && site.most_at_once() >= 2);
    let rows = site.rows();
    assert!(rows.iter().all(|row| row["by"] == "policy tasks" && row["slots"] == 2), "{rows:?}");
    let who = |row: usize| &rows[row]["destination"].as_str().unwrap()["net.".len()..];
    assert_eq!([0, 1].map(|row| rows[row]["fence"].as_u64()), [0, 1].map(|row| Some(site.fence(who(row)))));
    for row in 2..5 {
        site.finish(who(row - 2));
        site.pids(who(row));
    }
    site.release();
    assert_eq!(asker.wait().exits(0).sorted_lines(), [1, 2, 3, 4, 5].map(|host| format!("net.web{host},0,")));
    assert_eq!(site.most_at_once(), 2);
    site.wait_states(&[]);
    for listener in listeners {
        assert_eq!(waits(&listener, "taken"), 1);
        assert!(listener.metrics().contains(&format!("{LOST_LEASES} 0\n")), "an alert needs the zero");
        wait_until("the end of its watchdog", || listener.children().is_empty());
    }
}

#[test]
fn no_slot_in_time_is_busy_and_what_the_policy_skips_takes_none() {
    let site = Site::of(3);
    let script = site.script("echo script");
    let listeners = [(1, "wait = '0s'"), (2, "wait = '1s'"), (3, "slots = 2")];
    let listeners = listeners.map(|(host, lock)| serve(&site, host, lock, &script));
    site.lock(0, "acquire job").exits(0);
    ask(&site, "--strict -v note")
        .wait()
        .exits(4)
        .prints("net.web1,-3,busy: no slot of the lock job was free\n")
        .prints("net.web2,-3,busy: no slot of the lock job was free within 1s\n")
        .prints("net.web3,-3,busy: cannot take the lock job: the holders of the lock job give it 1 slot, and not 2");
    assert_eq!(ask(&site, "--strict -v other").wait().exits(0).out().matches(",0,script").count(), 3);
    assert_eq!(listeners.each_ref().map(|it| [waits(it, "busy"), waits(it, "failed")]), [[1, 0], [1, 0], [0, 1]]);
    assert_eq!(site.states(), ["holding ops.admin"]);
    assert!(!site.has("ran"));
}

#[test]
fn no_jetstream_is_busy_with_the_remedy() {
    let site = Site::on(vec![Server::start()], 1);
    let _listener = serve(&site, 1, "slots = 1", "");
    ask(&site, "-v note").wait().prints("net.web1,-3,busy: cannot take the lock job").prints("nats-server -js");
    assert!(!site.has("ran"));
}

#[test]
fn background_children_are_dead_before_the_slot_passes_on() {
    let site = Site::of(1);
    let (_listener, asker) = (serve(&site, 1, "slots = 1", ""), ask(&site, "-v stubborn"));
    site.pids("web1");
    let next = site.queue(0, "-- ./after web1");
    site.finish("web1");
    next.wait().exits(0).prints("alone");
    asker.wait().exits(0).prints("net.web1,0,");
}

#[test]
fn a_lost_slot_ends_the_command_and_is_counted() {
    let site = Site::of(1);
    let (listener, asker) = (serve(&site, 1, "slots = 1", ""), ask(&site, "-v stubborn"));
    site.pids("web1");
    let next = site.queue(0, "-- ./after web1");
    site.lock(0, "release job --holder net.web1").exits(0);
    next.wait().exits(0).prints("alone");
    asker.wait().prints("net.web1,-1,").prints("its slot of the lock is lost");
    listener.wait_log("the slot of the lock job is lost: it was freed");
    assert_eq!(listener.metric(LOST_LEASES), 1);
    ask(&site, "-v note").wait().prints("net.web1,0,");
}

#[test]
fn the_command_of_a_killed_or_frozen_listener_is_dead_before_its_slot_passes_on() {
    // Side by side, since each waits out a lease.
    std::thread::scope(|scope| {
        for signal in [Signal::KILL, Signal::STOP] {
            scope.spawn(move || {
                let site = Site::of(1);
                let (listener, _asker) = (serve(&site, 1, "slots = 1", ""), ask(&site, "-v stubborn"));
                site.pids("web1");
                let next = site.queue(0, "-- ./after web1");
                listener.signal(signal);
                next.wait().exits(0).prints("alone");
            });
        }
    });
}

#[test]
fn a_listener_that_stops_gives_back_its_ticket_and_its_slot() {
    let site = Site::of(2);
    let [holder, waiter] = [1, 2].map(|host| serve(&site, host, "slots = 1", ""));
    let _working = ask(&site, "-D net.web1 -v work");
    let command = site.pids("web1");
    let waiting = ask(&site, "-D net.web2 -v note");
    site.wait_states(&["holding net.web1", "waiting net.web2"]);
    waiter.stop();
    waiting.wait().prints("net.web2,-3,busy").prints("stopping");
    assert_eq!(site.store().count(harness::store::WAITERS), 0);
    holder.signal(Signal::TERM);
    site.release();
    holder.wait();
    wait_ended(&command);
    assert_eq!((site.states(), site.ran()), (vec![], vec!["web1".into()]));
}

#[test]
fn a_sender_that_is_revoked_during_the_wait_runs_nothing() {
    let mut site = Site::of(1);
    site.lock(0, "acquire job").exits(0);
    let (listener, asker) = (serve(&site, 1, "slots = 1", ""), ask(&site, "-v note"));
    site.wait_states(&["holding ops.admin", "waiting net.web1"]);
    site.nodes[0].edit(|config| config.remove_peer("ops.admin"));
    listener.reload();
    site.lock(0, "release job").exits(0);
    asker.wait().prints("net.web1,-3,busy: its sender's right was revoked while it waited");
    site.wait_states(&[]);
    assert!(!site.has("ran"));
}

#[test]
fn a_job_that_finds_no_slot_is_tried_again_and_runs_once() {
    let site = Site::of(1);
    site.lock(0, "acquire job").exits(0);
    let listener = serve(&site, 1, "wait = '0s'", "--since 1h --state-dir state");
    let asker = ask(&site, "--keep 1h --strict -v note");
    wait_until("a second try", || waits(&listener, "busy") >= 2);
    assert!(!site.has("ran"));
    site.lock(0, "release job").exits(0);
    assert_eq!(asker.wait().exits(0).out(), "net.web1,0,\n");
    assert_eq!(site.ran(), ["web1"]);
}

#[test]
fn a_job_that_is_cancelled_leaves_the_queue() {
    let site = Site::of(1);
    site.lock(0, "acquire job").exits(0);
    let _listener = serve(&site, 1, "slots = 1", "--since 1h --state-dir state");
    let id = site.admin.command(&words("-r --keep 1h --detach -v note")).run().exits(0).out();
    site.wait_states(&["holding ops.admin", "waiting net.web1"]);
    site.control(0, &format!("job cancel {id}")).run().exits(0);
    site.wait_states(&["holding ops.admin"]);
    site.control(0, &format!("job show {id} -t 100s")).run().exits(4).prints("cancelled");
    assert_eq!((site.store().count(LOCKS), site.has("ran")), (1, false));
}
