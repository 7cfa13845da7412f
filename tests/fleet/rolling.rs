//! `--batch`.

use harness::{Fleet, Heard, Message, Process, Signal, Tap, reply_subject, takes_seconds};

fn tap(fleet: &Fleet) -> Tap {
    let tap = fleet.tap();
    tap.subscribe("remaphore.all");
    tap
}

/// Answers a request as the node that it is addressed to.
fn answer(fleet: &Fleet, tap: &Tap, request: &Heard, payload: &str) {
    let node = fleet.nodes.iter().find(|node| node.destination == request.message().destination).unwrap();
    tap.publish(&reply_subject(&request.bytes), Message::reply(payload).sign(&node.key));
}

/// Each node records its name, and fails if the payload holds it.
fn listeners(fleet: &Fleet) -> Vec<Process> {
    fleet.listen_all(&[
        &fleet.script("echo $REMAPHORE_DESTMATCH >> ran; case $2 in *$REMAPHORE_DESTMATCH*) exit 9; esac")
    ])
}

#[test]
fn each_wave_addresses_its_nodes_by_name_and_waits_for_all_of_them() {
    let fleet = Fleet::of(5);
    let tap = tap(&fleet);
    for (size, waves) in [("2", &[2, 2, 1][..]), ("50%", &[2, 2, 1]), ("1%", &[1; 5]), ("100%", &[5]), ("9", &[5])] {
        let sender = fleet.admin.asking(&["--batch", size, "-v", "go"]).spawn();
        let mut asked = Vec::new();
        for &wave in waves {
            let requests = tap.collect(wave);
            assert_eq!(requests.len(), wave);
            for request in &requests {
                tap.flush();
                assert!(tap.heard().is_empty(), "the next wave began early");
                asked.push(request.message().destination);
                answer(&fleet, &tap, request, "0,");
                sender.wait_out(&request.message().destination);
            }
        }
        assert_eq!(sender.wait().exits(0).stderr, "");
        assert_eq!(asked, [1, 2, 3, 4, 5].map(|number| format!("net.web{number}")));
    }
}

#[test]
fn a_run_stops_once_more_nodes_have_failed_than_allowed_and_names_the_skipped() {
    let fleet = Fleet::of(4);
    let _listeners = listeners(&fleet);
    for (allowed, failing, ran, status, told) in [
        ("0", "none", 4, 0, ""),
        ("0", "net.web2", 2, 4, "1 of 4 failed: net.web2\n2 of 4 skipped: net.web3, net.web4\n"),
        ("1", "net.web2", 4, 4, "1 of 4 failed: net.web2\n"),
        ("1", "net.web1 net.web3", 3, 4, "2 of 4 failed: net.web1, net.web3\n1 of 4 skipped: net.web4\n"),
    ] {
        fleet.write("ran", "");
        let asked = fleet.ask(&["--batch", "1", "--max-failures", allowed, "-v", "go", failing]).exits(status);
        assert_eq!(asked.stderr.replace("remaphore: ", ""), told);
        assert_eq!(fleet.ran(), ["net.web1", "net.web2", "net.web3", "net.web4"][..ran]);
    }
}

#[test]
fn silence_stops_a_run_and_json_lists_the_skipped() {
    let fleet = Fleet::of(3);
    let _listener = fleet.nodes[1].listen(&[&fleet.recorder()]);
    let lines = fleet.ask(&["--batch", "1", "--json", "-t", "5s"]).exits(4).says("skipped: net.web2, net.web3").json();
    let statuses: Vec<_> = lines.iter().map(|line| [&line["destination"], &line["status"]]).collect();
    assert_eq!(statuses, [["net.web1", "silent"], ["net.web2", "skipped"], ["net.web3", "skipped"]]);
    assert!(!fleet.has("ran"));
}

#[test]
fn dash_t_is_per_wave_and_the_pause_is_not_part_of_it() {
    let fleet = Fleet::of(2);
    let flags = ["--batch", "1", "--max-failures", "1", "-t", "5s", "--batch-wait", "5s"];
    takes_seconds(5 + 5 + 5, || fleet.ask(&flags)).exits(4).says("2 of 2 silent");
}

#[test]
fn an_interrupted_run_names_the_skipped() {
    let fleet = Fleet::of(2);
    let _listeners = listeners(&fleet);
    let sender = fleet.admin.asking(&["--batch", "1", "--batch-wait", "1h"]).spawn();
    sender.wait_out("net.web1");
    sender.signal(Signal::INT);
    sender.wait().dies_by(Signal::INT).says("skipped: net.web2");
    assert_eq!(fleet.ran(), ["net.web1"]);
}

#[test]
fn a_wave_that_finds_no_server_is_not_sent() {
    let mut fleet = Fleet::of(2);
    let _listeners = listeners(&fleet);
    let sender = fleet.admin.asking(&["--batch", "1", "--batch-wait", "5s", "--max-failures", "9"]).spawn();
    sender.wait_out("net.web1");
    sender.signal(Signal::STOP);
    fleet.servers[0].kill();
    sender.signal(Signal::CONT);
    sender.wait().exits(3).says("cannot connect").says("skipped: net.web2");
}

#[test]
fn one_waves_reply_cannot_be_replayed_for_a_node_that_shares_its_key() {
    let mut fleet = Fleet::new();
    let key = fleet.node().key.clone();
    fleet.admin.edit(|config| config.peer("net.twin", &key, ""));
    let tap = tap(&fleet);
    let sender = fleet.admin.asking(&["--batch", "1"]).spawn();
    let success = Message::reply("0,").sign(&key);
    tap.publish(&reply_subject(&tap.next().bytes), &success);
    let second = reply_subject(&tap.next().bytes);
    tap.publish(&second, &success);
    tap.publish(&second, Message::reply("1,").sign(&key));
    sender.wait().exits(4).says("replay").says("failed: net.twin");
}
