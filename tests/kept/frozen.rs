//! `tests/fixtures/kept-1/`: the first version of the envelope, the cancellation and the runs must stay readable.
//!
//! `entries.json` is the stream of kept messages. Each was sent to last a hundred years, and its payload says what
//! it is. `state.redb` is that of a listener which was killed during `hold`, once as a message and once as a job,
//! when it had run `unstored` and could not store the reply.

use harness::store::KEPT;
use harness::{Key, Message, paths};

use crate::site::{Site, words};

const FOR_EVER: &str = "876000h";

fn read(name: &str) -> Vec<u8> {
    std::fs::read(paths::fixture(name)).unwrap()
}

fn thaw() -> Site {
    let mut site = Site::prepared(1);
    let key = |name: &str| Key::from_private(str::from_utf8(&read(&format!("kept-1/{name}.key"))).unwrap());
    let (admin, node) = (key("admin"), key("node"));
    site.edit_all(|config| {
        (config.identities, config.peers) = (Vec::new(), Vec::new());
        config
    });
    site.admin.edit(|config| config.identity(&admin, "*").peer("net.web1", &node, "*"));
    site.nodes[0].edit(|config| config.identity(&node, "*").peer("ops.admin", &admin, "*"));
    let entries: Vec<(String, String)> = serde_json::from_slice(&read("kept-1/entries.json")).unwrap();
    site.store().put_all(KEPT, entries.into_iter().map(|(subject, text)| (subject, text.into())));
    site
}

fn listen(site: &Site) -> harness::Process {
    site.listen(&words(&format!("--since {FOR_EVER} --state-dir state --jobs 1 {}", site.recorder())))
}

fn job(site: &Site, payload: &str) -> String {
    let jobs = site.control("job list --json").exits(0).json();
    jobs.iter().find(|job| job["payload"] == payload).unwrap()["job"].as_str().unwrap().into()
}

#[test]
fn each_kind_of_envelope_and_the_cancellation_still_count() {
    let site = thaw();
    site.release();
    let listener = listen(&site);
    assert_eq!(site.ran_in_all(), ["unstored", "hold", "hold", "all", "chosen", "retried"]);
    listener.wait_log("not run again");
    site.outcome(&job(&site, "retried")).exits(0);
    site.outcome(&job(&site, "cancelled")).exits(4).prints("the job was cancelled");
}

#[test]
fn the_unfinished_runs_are_reported_and_the_reply_is_stored() {
    let site = thaw();
    site.write("state/state.redb", read("kept-1/state.redb"));
    let listener = listen(&site);
    listener.wait_log_count("interrupted", 2);
    assert_eq!(site.ran_in_all(), ["all", "chosen", "retried"]);
    assert_eq!(site.outcome(&job(&site, "unstored")).exits(0).out(), "net.web1,0,\n");
    site.outcome(&job(&site, "hold")).exits(4).prints("net.web1,-1,interrupted");
}

#[test]
fn a_released_state_folder_opens_whole_and_takes_kept_messages() {
    let mut site = Site::of(1);
    let message = read("state-1/message");
    site.nodes[0].edit(|config| config.set("allow_skew", FOR_EVER));
    site.ctl(&["peer", "add", &format!("old.sender {} [*]", Message::parse(&message).unwrap().0)]).exits(0);
    site.write("state1/state.redb", read("state-1/state.redb"));
    let probe = site.write("probe.toml", format!("module = '{}'\ngrants.state = true", paths::guest("probe")));
    for count in [2, 3] {
        let (id, listener) = (site.detach("count n"), site.serve(&format!("--policy {probe}")));
        assert_eq!(site.outcome(&id).exits(0).out(), format!("net.web1,0,{count}\n"));
        site.tap().post(&message);
        listener.wait_log("from old.sender: replay");
        listener.stop();
    }
}
