//! Sending a job, and reading its replies.

use harness::store::REPLIES;
use harness::{Signal, wait_until};
use serde_json::json;

use crate::site::{Site, words};

#[test]
fn an_attached_job_waits_for_a_node_that_comes_back_and_outlives_its_terminal() {
    let site = Site::of(3);
    let script = site.script("echo \"got $2\"");
    let _without_since = site.listen(&[&script]);
    let asker = site.admin.command(&words("-r --keep 1h hi")).spawn();
    let id = asker.wait_log("job ").strip_prefix("job ").unwrap().to_owned();
    asker.wait_out("net.web1,0,got hi");
    let _second = site.serve_on(2, &script);
    asker.wait_out("net.web2,0,got hi");
    asker.signal(Signal::HUP);
    assert_eq!(asker.wait().out().lines().count(), 2);
    let _third = site.serve_on(3, &script);
    assert_eq!(site.outcome(&id).exits(0).sorted_lines(), [1, 2, 3].map(|it| format!("net.web{it},0,got hi")));
}

#[test]
fn an_attached_job_exits_as_a_request_does() {
    let site = Site::of(1);
    site.run("-r --keep 1h -t 2s").exits(1).says("1 of 1 silent: net.web1");
    let _listener = site.serve(&site.script("exit 7"));
    assert_eq!(site.run("-r --keep 1h").exits(0).out(), "net.web1,7,\n");
    site.run("-r --keep 1h --strict").exits(4).says("1 of 1 failed: net.web1");
}

#[test]
fn detach_prints_the_id_alone_and_list_has_each_job_once() {
    let site = Site::of(2);
    assert_eq!(site.control("job list").exits(0).out(), "");
    let sent = site.run("-r --keep 1h --detach -v upgrade 1.4").exits(0);
    let open = sent.out().strip_suffix('\n').unwrap().to_owned();
    assert_eq!((hex::decode(&open).unwrap().len(), &*sent.stderr), (12, ""));
    let cancelled = site.detach("-S blue -D net.web1 \x1b[2J");
    site.keep("no job");
    site.control(&format!("job retry {open}")).exits(0);
    site.control(&format!("job cancel {cancelled}")).exits(0);

    site.control("job list").exits(0).prints("open       2 nodes      ops.admin: upgrade 1.4\n").never_shows("\x1b");
    let fields = |job: &serde_json::Value| json!(["job", "state", "sender", "nodes", "payload"].map(|name| &job[name]));
    assert_eq!(
        Vec::from_iter(site.control("job list --json").exits(0).json().iter().map(fields)),
        [json!([open, "open", "ops.admin", 2, "1.4"]), json!([cancelled, "cancelled", "ops.admin", 1, "\x1b[2J"])]
    );
}

#[test]
fn show_groups_prints_json_and_waits_only_with_t() {
    let site = Site::of(3);
    let (id, script) = (site.detach("hi"), site.script("echo same"));
    let _listeners = [1, 2].map(|number| site.serve_on(number, &script));
    wait_until("two replies", || site.store().count(REPLIES) == 2);
    let grouped = site.control(&format!("job show {} --group", &id[..6])).exits(4).says("1 of 3 silent: net.web3");
    assert_eq!(grouped.out(), "== 2 nodes ok: net.web1,net.web2\n  same\n");
    let lines = site.control(&format!("job show {id} --json -t 200ms")).exits(4).json();
    assert_eq!(Vec::from_iter(lines.iter().map(|line| &line["status"])), ["ok", "ok", "silent"]);
    assert_eq!([&lines[0]["output"], &lines[2]["destination"]], ["same\n", "net.web3"]);

    let waiting = site.admin.ctl(&["job", "show", &id, "-t", "100s"]).spawn();
    waiting.wait_out("net.web2");
    let _third = site.serve_on(3, &site.script("exit 9"));
    let shown = waiting.wait().exits(4).says("1 of 3 failed: net.web3");
    assert_eq!(shown.sorted_lines(), ["net.web1,0,same", "net.web2,0,same", "net.web3,9,"]);
}

#[test]
fn another_node_reads_the_replies_of_those_that_it_believes() {
    let mut site = Site::of(3);
    let id = site.detach("--except net.web3");
    let _listeners = [1, 2].map(|number| site.serve_on(number, &site.script("echo done")));
    site.outcome(&id).exits(0);
    let keys = [0, 1].map(|index| site.nodes[index].key.clone());
    site.nodes[2].edit(|config| config.peer("net.web1", &keys[0], "*"));
    let shown = site.nodes[2].ctl(&["job", "show", &id]).run().exits(4);
    assert_eq!(
        shown.says("1 of 2 unknown to this node, so their replies do not count: net.web2").out(),
        "net.web1,0,done\n"
    );

    site.nodes[2].edit(|config| config.peer("net.web2", &keys[1], "*").remove_peer("ops.admin"));
    site.nodes[2].ctl(&["job", "show", &id]).run().exits(0).prints("net.web2,0,done");
    site.nodes[2].ctl(&["job", "list"]).run().exits(0).says("passed over 1 job of unknown senders").never_shows(&id);
}

#[test]
fn notices_are_stored_and_a_retry_finds_the_handler_that_came_later() {
    let mut site = Site::of(2);
    let admin = site.admin.key.clone();
    site.nodes[1].edit(|config| config.remove_peer("ops.admin").peer("ops.admin", &admin, "ping"));
    let id = site.detach("-v upgrade");
    let listeners = [site.serve_on(1, "-v other"), site.serve_on(2, "")];
    wait_until("two notices", || site.store().count(REPLIES) == 2);
    let shown = site.control(&format!("job show {id} --json")).exits(4);
    let lines = shown.says("no handler for `upgrade`: net.web1").says("forbidden to this sender: net.web2").json();
    assert_eq!(Vec::from_iter(lines.iter().map(|line| &line["detail"])), ["no_handler", "forbidden"]);

    drop(listeners);
    site.nodes[1].edit(|config| config.remove_peer("ops.admin").peer("ops.admin", &admin, "*"));
    let _listeners = [1, 2].map(|number| site.serve_on(number, &site.script("echo ran >> ran")));
    site.control(&format!("job retry {id} -t 100s")).exits(0);
    assert_eq!(site.ran(), ["ran", "ran"]);
}

#[test]
fn a_reply_that_cannot_be_stored_is_tried_again_also_by_the_next_listener() {
    for restarts in [false, true] {
        let site = Site::of(1);
        let (id, store) = (site.detach("once"), site.store());
        let limit = |bytes: u64| {
            let mut config = store.info(REPLIES)["config"].take();
            config["max_msg_size"] = json!(bytes);
            assert!(store.api("UPDATE", REPLIES, config)["error"].is_null());
        };
        limit(1);
        let listener = site.record("");
        listener.wait_log(&format!("cannot store the reply to job {id}, and will try again"));
        let listener = (!restarts).then_some(listener);
        limit(1 << 20);
        let _listener = listener.unwrap_or_else(|| site.record(""));
        assert_eq!(site.outcome(&id).exits(0).out(), "net.web1,0,\n");
        assert_eq!(site.ran_in_all(), ["once"]);
    }
}

#[test]
fn replies_that_cannot_be_stored_hold_up_no_message() {
    let site = Site::prepared(1);
    let mut config = site.store().info(REPLIES)["config"].take();
    config["max_msg_size"] = json!(1);
    assert!(site.store().api("UPDATE", REPLIES, config)["error"].is_null());
    let listener = site.serve(&site.script("echo \"$2\" >> ran; head -c 900000 /dev/zero"));
    (0..6).for_each(|_| drop(site.detach("job")));
    listener.wait_log_count("handled by the script", 6);
    for payload in ["first", "second"] {
        site.keep(payload);
        site.wait_ran(payload);
    }
}

#[test]
fn a_reply_that_is_too_large_is_cut_and_stored() {
    let site = Site::of(1);
    let _listener = site.serve(&site.script("head -c 2000000 /dev/zero | tr '\\0' x"));
    site.outcome(&site.detach("")).exits(0).prints("[truncated: the whole output had 2000000 bytes]");
}
