//! `storage init`, `doctor` and `watch`.

use harness::store::{KEPT, PENDING, REPLIES, REVISIONS};

use crate::site::{HOUR, Site};

#[test]
fn storage_init_sets_the_age_of_kept_messages_and_replies_only() {
    let site = Site::prepared(1);
    let ages =
        || [KEPT, REPLIES, REVISIONS, PENDING].map(|it| site.store().info(it)["config"]["max_age"].as_u64().unwrap());
    let [.., revisions, pending] = ages();
    assert_eq!(ages(), [168 * HOUR, 168 * HOUR, revisions, pending]);
    site.keep("stays");
    for (keep, age) in [("1m", HOUR / 60), ("720h", 720 * HOUR)] {
        site.control(&format!("storage init --keep {keep}")).exits(0).prints(KEPT).prints(REPLIES);
        site.control("storage init --size 1GiB").exits(0);
        assert_eq!(ages(), [age, age, revisions, pending]);
    }
    assert_eq!(site.store().count(KEPT), 1);
    site.control("storage init --keep 0s").exits(2).says("it must be 1s or more");
}

#[test]
fn doctor_tries_each_right_and_makes_and_stores_nothing() {
    let site = Site::of(1);
    let rights = ["keep messages", "read kept messages", "store replies to jobs", "read replies to jobs"];
    let doctor = || rights.iter().fold(site.control("doctor").exits(0), |it, right| it.prints(&format!("may {right}")));
    doctor().never_shows(KEPT);
    assert_eq!(site.store().api("INFO", KEPT, serde_json::json!({}))["error"]["code"], 404);
    site.control("storage init --size 1MiB").exits(0);
    doctor().prints("remaphore_kept: 0 of 262144 bytes").never_shows("warning");
    assert_eq!([KEPT, REPLIES].map(|stream| site.store().count(stream)), [0, 0]);
    site.store().put("replies.junk", vec![0; 250_000]);
    assert!(doctor().out().lines().any(|line| line.contains("warning") && line.contains(REPLIES)));
}

#[test]
fn watch_names_jobs_and_cancellations() {
    let site = Site::of(2);
    let watch = site.node().ctl(&["watch"]).ready();
    site.keep("hello");
    let [ours, theirs] = ["-D net.web1", "-D net.web2"].map(|flags| site.detach(flags));
    site.control(&format!("job cancel {ours}")).exits(0);
    watch.wait_out(&format!("what claims to cancel job {ours}"));
    let verdicts = [
        "accepted, with 5 bytes: hello".into(),
        format!("job {ours}: accepted"),
        format!("job {theirs}: ignored: other destination"),
    ];
    let shown = watch.stop().never_shows("malformed").out();
    assert_eq!(shown.lines().count(), 4, "{shown}");
    assert!(shown.lines().zip(verdicts).all(|(line, verdict): (_, String)| line.contains(&verdict)), "{shown}");
}
