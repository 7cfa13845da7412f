//! `builtin:quorum` as a barrier, and as a two-person rule.

use harness::{Fleet, Key, Node, Signal};

use super::{PolicyBuild, assert_reply};

on_both_builds!(
    a_barrier_opens_when_the_last_peer_arrives,
    two_people_release_a_script_once,
    two_people_release_one_policy,
    many_votes_at_once_release_it_once,
    a_vote_outside_the_window_does_not_count,
    votes_survive_a_kill_with_a_state_dir,
    a_renamed_peer_has_no_second_vote,
);

/// The first node listens, and trusts all the others, which vote.
fn fleet(voters: usize) -> Fleet {
    let mut fleet = Fleet::of(voters + 1);
    let (listener, voters) = fleet.nodes.split_first_mut().unwrap();
    for voter in voters {
        listener.edit(|config| config.peer(&voter.destination, &voter.key, "*"));
        voter.edit(|config| config.remove_peer("ops.admin").peer(&listener.destination, &listener.key, "*"));
    }
    fleet
}

fn quorum_manifest(build: PolicyBuild, fleet: &Fleet, peers: usize, window: &str) -> String {
    build.manifest(
        fleet,
        "quorum",
        &format!("grants.state = true\nsettings = {{ peers = {peers}, window = '{window}' }}"),
    )
}

#[track_caller]
fn vote(voter: &Node, id: &str, payload: &str) -> String {
    voter.ask(&["-v", "deploy", "-u", id, payload]).exits(0).out().trim_end().replacen("net.web1,", "", 1)
}

fn a_barrier_opens_when_the_last_peer_arrives(build: PolicyBuild) {
    let fleet = fleet(3);
    let barrier = fleet.listen(&["-u", "migrated", "--guard", &quorum_manifest(build, &fleet, 3, "1h")]);
    fleet.nodes[3].send(&["-u", "another-id"]);
    for voter in [1, 1, 2] {
        fleet.nodes[voter].send(&["-u", "migrated"]);
    }
    barrier.wait_log("2 of 3");
    assert!(barrier.is_running());
    fleet.nodes[3].send(&["-u", "migrated"]);
    barrier.wait().exits(0);
}

fn two_people_release_a_script_once(build: PolicyBuild) {
    let mut fleet = fleet(3);
    // A second key under the first voter's name is still one person.
    let spare = Key::generate();
    fleet.nodes[0].edit(|config| config.peer("net.web2", &spare, "*"));
    fleet.nodes[1].edit(|config| config.identity(&spare, "*"));
    let script = fleet.script("echo \"$2\" | tee -a ran");
    let _listener = fleet.listen(&["--guard", &quorum_manifest(build, &fleet, 2, "1h"), &script]);
    let [_, first, second, third] = &fleet.nodes[..] else { unreachable!() };

    const WAITING: &str = "-2,1 of 2 peers have sent this";
    assert_eq!(vote(first, "42", "web"), WAITING);
    first.ask(&["-p", &spare.public, "-v", "deploy", "-u", "42", "web"]).prints(WAITING);
    second.ask(&["-v", "undo", "-u", "42", "web"]).prints(WAITING);
    assert_eq!(vote(second, "42", "db"), WAITING);
    assert_eq!(vote(second, "43", "web"), WAITING);
    assert!(!fleet.has("ran"));

    assert_eq!(vote(second, "42", "web"), "0,web");
    for voter in [first, second, third] {
        assert_reply(&vote(voter, "42", "web"), "-2", "already accepted");
    }
    assert_eq!(fleet.read("ran"), "web\n");
}

fn two_people_release_one_policy(build: PolicyBuild) {
    let fleet = fleet(2);
    let guarded = format!("verbs = ['deploy']\nguards = ['{}']", quorum_manifest(build, &fleet, 2, "1h"));
    let _listener = build.listen(&fleet, "echo", &guarded);
    fleet.nodes[1].ask(&["-v", "status"]).prints("net.web1,0,script");
    assert_reply(&vote(&fleet.nodes[1], "42", "web"), "-2", "1 of 2");
    assert_eq!(vote(&fleet.nodes[2], "42", "web"), "0,web");
    assert_reply(&vote(&fleet.nodes[1], "42", "web"), "-2", "already accepted");
}

fn many_votes_at_once_release_it_once(build: PolicyBuild) {
    let fleet = fleet(4);
    let manifest = "grants.state = true\nsettings = { peers = 2, window = '1h' }\nlimits.concurrency = 16";
    let _listener = build.listen(&fleet, "quorum", manifest);
    let voters = fleet.nodes[1..].iter().cycle().take(16);
    let votes: Vec<_> = voters.map(|voter| voter.asking(&["-u", "42"]).spawn()).collect();
    let replies: Vec<_> = votes.iter().map(|vote| vote.wait().out()).collect();
    let count = |start| replies.iter().filter(|reply| reply.starts_with(start)).count();
    assert_eq!((count("net.web1,0,"), count("net.web1,-2,")), (1, 15), "{replies:?}");
}

fn a_vote_outside_the_window_does_not_count(build: PolicyBuild) {
    let fleet = fleet(2);
    // Shorter than it takes to start the second sender.
    let _listener = fleet.listen(&["--guard", &quorum_manifest(build, &fleet, 2, "1us")]);
    assert_reply(&vote(&fleet.nodes[1], "42", "web"), "-2", "1 of 2");
    assert_reply(&vote(&fleet.nodes[2], "42", "web"), "-2", "1 of 2");
}

fn votes_survive_a_kill_with_a_state_dir(build: PolicyBuild) {
    let fleet = fleet(2);
    let (guard, script) = (quorum_manifest(build, &fleet, 2, "1h"), fleet.script("echo ran"));
    for (voter, status, text) in [(1, "-2", "1 of 2"), (2, "0", "ran"), (1, "-2", "already accepted")] {
        let listener = fleet.listen(&["--state-dir", &fleet.path("state"), "--guard", &guard, &script]);
        assert_reply(&vote(&fleet.nodes[voter], "42", "web"), status, text);
        listener.signal(Signal::KILL);
        listener.wait();
    }
}

fn a_renamed_peer_has_no_second_vote(build: PolicyBuild) {
    let mut fleet = fleet(2);
    let listener = fleet.listen(&["--guard", &quorum_manifest(build, &fleet, 2, "1h"), &fleet.recorder()]);
    assert_eq!(vote(&fleet.nodes[1], "7", "web"), "-2,1 of 2 peers have sent this");
    let key = fleet.nodes[1].key.clone();
    fleet.nodes[0].edit(|config| config.remove_peer("net.web2").peer("net.renamed", &key, "*"));
    listener.reload();
    assert_eq!(vote(&fleet.nodes[1], "7", "web"), "-2,1 of 2 peers have sent this");
    assert_eq!(vote(&fleet.nodes[2], "7", "web"), "0,");
}
