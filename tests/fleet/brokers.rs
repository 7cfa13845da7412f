//! Servers that are killed, frozen, late or absent.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use harness::{Fleet, Message, Server, Tap, takes_seconds, wait_until};

/// Under steady traffic, breaks the server that the first of three listeners is on.
fn survives(mut fleet: Fleet, fault: fn(&mut Server)) {
    let listeners = fleet.listen_all(&[&fleet.script("echo \"$REMAPHORE_DESTMATCH $2\" >> ran")]);
    Server::settle(&fleet.servers);
    let ready = listeners[0].wait_log("Ready");
    let broken = fleet.servers.iter().position(|server| ready.ends_with(&server.url())).unwrap();
    let (tap, key, done) =
        (Tap::connect(&fleet.servers[(broken + 1) % 3]), fleet.admin.key.clone(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // Bounded, so that a failure below cannot leave the scope waiting for ever.
            for number in (0..2000).take_while(|_| !done.load(Relaxed)) {
                tap.publish("remaphore.all", Message::new("ping").payload(number.to_string()).sign(&key));
                std::thread::sleep(Duration::from_millis(50));
            }
        });
        fleet.wait_file("ran");
        fault(&mut fleet.servers[broken]);
        listeners[0].wait_log("connected again");
        let mut attempt = 0;
        wait_until("every node to answer again", || {
            attempt += 1;
            fleet.ask(&["--strict", "-t", "6s", &format!("request {attempt}")]).code == Some(0)
        });
        done.store(true, Relaxed);
    });
    let ran = fleet.ran();
    assert_eq!(ran.iter().collect::<HashSet<_>>().len(), ran.len(), "a message ran twice");
}

#[test]
fn listeners_answer_again_after_one_server_of_three_is_killed() {
    survives(Fleet::on(Server::cluster(), 3), Server::kill);
}

#[test]
fn listeners_answer_again_after_one_server_of_three_is_frozen() {
    survives(Fleet::on(Server::cluster(), 3), |server| server.freeze());
}

#[test]
fn a_cluster_of_the_oldest_servers_works_too() {
    survives(Fleet::on(Server::builder().oldest().cluster(), 3), Server::kill);
}

#[test]
fn a_wait_and_a_sender_work_once_their_server_comes_up() {
    let mut fleet = Fleet::on(vec![Server::builder().stopped()], 1);
    let wait = fleet.node().command(&["-u", "done"]).spawn();
    let sender = fleet.admin.command(&["-s"]).spawn();
    wait.wait_log("Connection refused");
    sender.wait_log("Connection refused");
    fleet.servers[0].restart();
    sender.wait().exits(0);
    wait.wait_log("Ready");
    fleet.send(&["-u", "done"]);
    wait.wait().exits(0);
}

#[test]
fn every_one_of_1000_sends_that_exit_0_was_taken() {
    let fleet = Fleet::new();
    let tap = fleet.tap();
    tap.subscribe("remaphore.all");
    std::thread::scope(|scope| {
        for first in 0..4 {
            let fleet = &fleet;
            scope.spawn(move || (first..1000).step_by(4).for_each(|number: u32| fleet.send(&[&number.to_string()])));
        }
    });
    let mut taken: Vec<u32> = tap.collect(1000).iter().map(|heard| heard.message().text().parse().unwrap()).collect();
    taken.sort_unstable();
    assert_eq!(taken, Vec::from_iter(0..1000));
}

#[test]
fn with_no_server_or_a_frozen_one_a_sender_exits_3_after_dash_t_or_10_s() {
    let (absent, frozen) = (Fleet::on(vec![Server::builder().stopped()], 1), Fleet::new());
    frozen.servers[0].freeze();
    std::thread::scope(|scope| {
        for (timeout, seconds) in [("5s", 5), ("0", 10), ("1h", 10)] {
            for (fleet, mode) in [(&absent, "-s"), (&absent, "-r"), (&frozen, "-s"), (&frozen, "-r")] {
                scope.spawn(move || {
                    let ended = takes_seconds(seconds, || fleet.admin.command(&[mode, "-t", timeout]).run());
                    assert_eq!(ended.exits(3).says("cannot connect").out(), "");
                });
            }
        }
    });
}

#[test]
fn a_wait_under_dash_o_gets_its_reply_out_before_it_exits() {
    let fleet = Fleet::new();
    let (tap, script) = (fleet.tap(), fleet.script("head -c 900000 /dev/zero"));
    for (args, size) in [(&["-o"][..], "NO_DATA".len()), (&["-o", &script], 900_002)].repeat(10) {
        let (wait, request) = (fleet.listen(args), fleet.signed(""));
        tap.post(&request);
        wait.wait().exits(0);
        tap.flush();
        assert_eq!(tap.take().pop().expect("the reply was lost").message().payload.len(), size);
    }
}

#[test]
fn a_payload_over_the_servers_limit_is_exit_3_and_names_both_sizes() {
    let fleet = Fleet::on(vec![Server::builder().config("max_payload: 4096").start()], 1);
    for mode in ["-s", "-r"] {
        fleet.admin.command(&[mode, &"x".repeat(5000)]).run().exits(3).says("5000 bytes").says("4096 bytes");
    }
    fleet.send(&[&"x".repeat(3800)]);
    let huge = fleet.write("huge", "");
    std::fs::File::create(&huge).unwrap().set_len(70_000_000).unwrap();
    fleet.admin.command(&["-s", "--payload-file", &huge]).run().exits(3).says("70000000 bytes").says("67108864 bytes");
}

#[test]
fn after_a_freeze_another_server_is_next_and_the_log_names_the_frozen_one() {
    let mut fleet = Fleet::on(Server::cluster(), 12);
    // The cluster lists each server by its address too.
    let names =
        fleet.servers.iter().map(|server| server.url().replace("127.0.0.1", "localhost")).collect::<Vec<_>>().join(",");
    fleet.edit_all(|config| config.set("server", &names));
    let listeners = fleet.listen_all(&[]);
    let ready = listeners[0].wait_log("Ready");
    let frozen =
        fleet.servers.iter().find(|server| ready.ends_with(&server.address().replace("127.0.0.1", ""))).unwrap();
    let port = frozen.address().replace("127.0.0.1", "");
    frozen.freeze();
    for listener in listeners.iter().filter(|listener| listener.wait_log("Ready").ends_with(&port)) {
        assert!(!listener.wait_log("connected again").ends_with(&port));
        assert!(listener.wait_log("lost the connection").ends_with(&port), "{}", listener.log());
        assert!(!listener.log().contains("cannot connect"), "{}", listener.log());
    }
}

#[test]
fn a_reply_that_waits_for_a_server_is_cut_to_fit_the_one_that_comes() {
    let mut fleet = Fleet::on(vec![Server::start(), Server::builder().stopped()], 1);
    let script = fleet.script(&format!("{} x hold; head -c 100000 /dev/zero | tr '\\0' x", fleet.recorder()));
    // The small server is there all along, but takes the node only once it is told to.
    let small =
        |users: &str| format!("max_payload: 4096\nauthorization {{ users: [{{ user: tap, password: pw }}{users}] }}");
    fleet.servers[1].configure(&small(""));
    fleet.servers[1].restart();
    let servers = format!("{}, node:pw@{}", fleet.servers[0].url(), fleet.servers[1].address());
    fleet.nodes[0].edit(|config| config.set("server", &servers));
    let (listener, request) = (fleet.listen(&[&script]), fleet.signed(""));
    let tap = Tap::log_in(&fleet.servers[1], serde_json::json!({"user": "tap", "pass": "pw"}));
    tap.subscribe(&harness::reply_subject(&request));
    fleet.tap().publish("remaphore.all", &request);
    fleet.wait_file("ran");
    fleet.servers[0].kill();
    listener.wait_log("lost the connection");
    fleet.release();
    listener.wait_log("handled by the script");
    fleet.servers[1].configure(&small(", { user: node, password: pw }"));
    fleet.servers[1].reload();
    let reply = tap.reply_to(&request).text();
    assert!(reply.starts_with("0,xxx") && reply.ends_with("[truncated: the whole output had 100000 bytes]"), "{reply}");
    assert_eq!(listener.log().matches("lost the connection").count(), 1);
}

#[test]
fn a_lost_connection_leaves_nothing_behind() {
    let mut fleet = Fleet::new();
    let listener = fleet.listen(&[]);
    let before = listener.usage().fds;
    for count in 1..=5 {
        fleet.servers[0].restart();
        listener.wait_log_count("connected again", count);
    }
    wait_until("the old sockets to close", || listener.usage().fds == before);
    listener.stop().never_shows("panic");
}
