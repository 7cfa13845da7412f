//! Guards, policies, scripts and the records treat a kept message as any other.

use harness::{Message, wait_until};
use serde_json::{Value, json};

use crate::site::{Site, words};

/// The first node trusts the others. Gives the site, and a guard that wants two of them.
fn with_voters() -> (Site, String) {
    let mut site = Site::of(3);
    let (node, voters) = site.nodes.split_first_mut().unwrap();
    for voter in voters {
        node.edit(|config| config.peer(&voter.destination, &voter.key, "*"));
        voter.edit(|config| config.remove_peer("ops.admin").peer(&node.destination, &node.key, "*"));
    }
    let manifest = "module = 'builtin:quorum'\ngrants.state = true\nsettings = { peers = 2, window = '1h' }";
    let guard = site.write("two.toml", manifest);
    (site, guard)
}

#[test]
fn a_barrier_opens_for_parties_that_are_never_connected_together() {
    let (site, guard) = with_voters();
    let barrier = format!("-u migrated --since 1h --guard {guard}");
    (0..2).for_each(|_| site.nodes[1].send(&words("--keep 1h -u migrated")));
    let closed = site.listen(&words(&barrier));
    closed.wait_log_count("1 of 2", 2);
    assert!(closed.is_running());
    drop(closed);
    site.nodes[2].send(&words("--keep 1h -u migrated"));
    site.node().command(&words(&barrier)).run().exits(0);
}

#[test]
fn two_people_who_are_never_connected_together_release_a_script_once() {
    let (site, guard) = with_voters();
    let flags = format!("--guard {guard} {}", site.script("echo \"$2\" | tee -a ran"));
    for (voter, status, reply) in [(1, 4, "-2,1 of 2 peers"), (2, 0, "0,web"), (1, 4, "already accepted")] {
        let voter = &site.nodes[voter];
        let id = voter.command(&words("-r --keep 1h --detach -v deploy -u 42 web")).run().exits(0).out();
        let listener = site.serve(&flags);
        voter.ctl(&["job", "show", id.trim(), "-t", "100s"]).run().exits(status).prints(reply);
        listener.stop();
    }
    assert_eq!(site.ran(), ["web"]);
}

#[test]
fn a_script_and_json_get_the_same_from_the_store_as_live() {
    let site = Site::of(1);
    let script = site.script("{ echo \"$@\"; env | grep ^REMAPHORE_ | sort; } >> ran");
    let flags = format!("-o --json {script}");
    let early = site.listen(&words(&flags));
    site.keep("-D net.* -v deploy -u 42 two words");
    let (early, environment) = (early.wait().exits(0), site.read("ran"));
    assert_eq!(early.json()[0]["payload"], "two words");
    assert_eq!(site.serve(&flags).wait().exits(0).json(), early.json());
    assert_eq!(site.read("ran"), environment.repeat(2));
}

#[test]
fn a_policy_answers_a_job_and_the_metrics_and_the_audit_log_have_it() {
    let site = Site::of(1);
    let policy = site.write("parrot.toml", "module = 'builtin:echo'\nverbs = ['say']");
    let id = site.detach("-v say hi");
    let listener = site.record(&format!("--policy {policy} --audit-log audit --metrics 127.0.0.1:0"));
    assert_eq!(site.outcome(&id).exits(0).out(), "net.web1,0,hi\n");
    site.keep("message");
    let expired = harness::Envelope::job(Message::new("ping"), "net.web1", 1);
    site.tap().publish("remaphore.all", expired.sign(&site.admin.key));
    for series in [
        r#"messages_total{handler="policy",policy="parrot",decision="accepted"}"#,
        r#"messages_total{handler="script",policy="",decision="accepted"}"#,
        r#"dropped_total{reason="expired"}"#,
    ] {
        wait_until(series, || listener.metric(&format!("remaphore_{series}")) == 1);
    }
    listener.stop();

    let audit = site.read("audit");
    let entries: Vec<Value> = audit.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let events: Vec<_> = entries.iter().map(|entry| entry["event"].as_str().unwrap()).collect();
    assert_eq!(events, ["received", "started", "finished"].repeat(2));
    assert_eq!([&entries[0]["job"], &entries[3]["job"]], [&json!(id), &Value::Null]);
    site.ctl(&["verify", "audit"]).exits(0).prints("2 messages verified, 0 faults");
    let until = entries[3]["kept_until"].as_str().unwrap();
    for (field, old, new) in [("job", &*id, &*"0".repeat(24)), ("kept_until", until, "2999-01-01T00:00:00Z")] {
        site.write("changed", audit.replace(old, new));
        let verdict = site.ctl(&["verify", "changed"]);
        assert!(verdict.code != Some(0) && (verdict.out() + &verdict.stderr).contains(field), "{}", verdict.out());
    }
}

#[test]
fn a_message_that_has_passed_the_quorum_and_waits_is_run_by_the_next_listener() {
    let (site, guard) = with_voters();
    let flags = format!("--guard {guard} --jobs 1 {}", site.recorder());
    let listener = site.serve(&flags);
    let vote = |voter: usize, payload| site.nodes[voter].send(&["--keep", "1h", "-u", payload, payload]);
    for (voter, payload) in [(1, "hold"), (2, "hold"), (1, "waits"), (2, "waits"), (1, "later")] {
        vote(voter, payload);
    }
    listener.wait_log_count("1 of 2", 3);
    site.wait_ran("hold");
    listener.stop();
    let _listener = site.serve(&flags);
    site.wait_ran("waits");
    assert_eq!(site.ran(), ["hold", "waits"]);
}
