//! `job cancel`.

use harness::{Document, Key, Signal, wait_ended, wait_until};
use serde_json::json;

use crate::site::Site;

const REFUSED: &str = "net.web1,-2,the job was cancelled\n";
const SLEEPER: &str = "sleep 500 &\necho $$ $! > pids\nwait";

fn cancel(site: &Site, id: &str) {
    site.control(&format!("job cancel {id}")).exits(0).says("A broker can withhold that");
}

#[test]
fn a_job_that_has_not_started_never_does() {
    let site = Site::of(1);
    let id = site.detach("never");
    cancel(&site, &id);
    let _listener = site.record("");
    assert_eq!(site.outcome(&id).exits(4).says("was cancelled").out(), REFUSED);
    assert!(site.ran_in_all().is_empty());
}

#[test]
fn nor_does_one_that_is_queued() {
    let site = Site::of(1);
    let listener = site.record("--metrics 127.0.0.1:0");
    let [first, queued] = ["hold", "never"].map(|payload| site.detach(payload));
    wait_until("the queue", || listener.metric("remaphore_queued_messages") == 2);
    cancel(&site, &queued);
    assert_eq!(site.outcome(&queued).exits(4).out(), REFUSED);
    site.release();
    site.outcome(&first).exits(0);
    assert_eq!(site.ran_in_all(), ["hold"]);
}

#[test]
fn a_running_script_or_policy_is_ended_with_its_children() {
    for is_policy in [false, true] {
        let site = Site::of(1);
        let script = site.script(SLEEPER);
        let manifest = format!(
            "module = 'builtin:run'\nsettings.verbs.work = {{}}\ngrants.commands.work.argv = ['{script}']\nlimits.time = '10m'"
        );
        let flags = if is_policy { format!("--policy {}", site.write("run.toml", manifest)) } else { script };
        let (listener, id) = (site.serve(&flags), site.detach("-v work"));
        let pids = site.wait_file("pids");
        cancel(&site, &id);
        wait_ended(&pids);
        site.outcome(&id).exits(4).prints("the job was cancelled");
        assert!(listener.is_running());
    }
}

#[test]
fn a_node_that_was_disconnected_ends_it_when_it_is_back() {
    let mut site = Site::of(1);
    let (listener, id) = (site.serve(&site.script(SLEEPER)), site.detach(""));
    let pids = site.wait_file("pids");
    listener.signal(Signal::STOP);
    site.servers[0].restart();
    cancel(&site, &id);
    listener.signal(Signal::CONT);
    wait_ended(&pids);
    site.outcome(&id).exits(4).prints("the job was cancelled");
}

#[test]
fn only_the_sender_may_and_only_for_that_job() {
    let mut site = Site::of(2);
    let peer = site.nodes[1].key.clone();
    site.nodes[0].edit(|config| config.peer("net.web2", &peer, "*"));
    let id = site.detach("-D net.web1 hold");
    for action in ["cancel", "retry"] {
        let refused = site.nodes[1].ctl(&["job", action, &id]).run().exits(3);
        refused.says(&format!("only its sender may {action} job {id}, and that is ops.admin"));
    }
    let of = |id: &str| Document::new("cancel", &json!({"job": id}));
    let forgeries = [
        of(&id).0,
        of(&id).signed(&[&peer]),
        of(&id).signed_as(&site.admin.key, &Key::generate()),
        of(&"0".repeat(24)).signed(&[&site.admin.key]),
    ];
    let (store, tap, place) = (site.store(), site.tap(), format!("kept.cancel.{id}"));
    forgeries.iter().for_each(|forgery| store.put(&place, forgery));
    let _listener = site.record("");
    site.wait_ran("hold");
    forgeries.iter().for_each(|forgery| tap.publish("remaphore.all", forgery));
    site.control("job list").exits(0).prints("open");
    site.release();
    assert_eq!(site.outcome(&id).exits(0).out(), "net.web1,0,\n");

    // Nor do they hide a true one.
    store.put(&place, of(&id).signed(&[&site.admin.key]));
    store.put(&place, "junk");
    site.control("job list").exits(0).prints("cancelled");
}
