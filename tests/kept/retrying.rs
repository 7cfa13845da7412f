//! `job retry`.

use harness::store::{KEPT, REPLIES};

use crate::site::{Site, outlive_a_second};

#[test]
fn it_asks_only_the_failed_and_the_silent_and_none_runs_both_requests() {
    let site = Site::of(3);
    let script = |name: &str, test: &str| site.script(&format!("echo {name} >> ran\n{test}"));
    let _up = [site.serve_on(1, &script("good", "")), site.serve_on(2, &script("flaky", "test -e mended"))];
    let id = site.detach("");
    harness::wait_until("two replies", || site.store().count(REPLIES) == 2);
    site.write("mended", "");
    site.control(&format!("job retry {id}")).exits(0).says("Asked 2 of 3 nodes again: net.web2, net.web3");
    let late = site.serve_on(3, &script("late", ""));
    assert_eq!(site.outcome(&id).exits(0).sorted_lines(), ["net.web1,0,", "net.web2,0,", "net.web3,0,"]);
    late.wait_log("not run again");
    let mut ran = site.ran();
    ran.sort();
    assert_eq!(ran, ["flaky", "flaky", "good", "late"]);

    let stored = site.store().count(KEPT);
    site.control(&format!("job retry {id}")).exits(0).says("so nothing was sent");
    assert_eq!(site.store().count(KEPT), stored);
}

#[test]
fn each_retry_of_a_failure_runs_once_and_show_has_the_last() {
    let site = Site::of(1);
    let _listener = site.serve(&site.script("echo >> ran\nexit $(wc -l < ran)"));
    let id = site.detach("");
    assert_eq!(site.outcome(&id).exits(4).out(), "net.web1,1,\n");
    for run in [2, 3] {
        assert_eq!(site.control(&format!("job retry {id} -t 100s")).exits(4).out(), format!("net.web1,{run},\n"));
    }
    assert_eq!(site.control(&format!("job show {id}")).exits(4).out(), "net.web1,3,\n");
}

#[test]
fn a_node_that_is_still_running_it_does_not_start_it_again() {
    let site = Site::of(1);
    let (listener, id) = (site.serve(&site.recorder()), site.detach("hold"));
    site.wait_ran("hold");
    site.control(&format!("job retry {id}")).exits(0).says("net.web1");
    listener.wait_log("not run again");
    site.release();
    assert_eq!(site.outcome(&id).exits(0).out(), "net.web1,0,\n");
    assert_eq!(site.ran_in_all(), ["hold"]);
}

#[test]
fn a_reply_that_the_store_has_lost_is_given_again_with_no_second_run() {
    for flags in ["", "--since 1h --state-dir state"] {
        let site = Site::of(1);
        let line = format!("{flags} {}", site.script("echo \"$2\" | tee -a ran"));
        let mut listener = site.listen(&crate::site::words(&line));
        let id = site.detach("once");
        site.outcome(&id).exits(0);
        if !flags.is_empty() {
            listener.stop();
            listener = site.listen(&crate::site::words(&line));
        }
        site.store().replace(REPLIES, &[]);
        assert_eq!(site.control(&format!("job retry {id} -t 100s")).exits(0).out(), "net.web1,0,once\n");
        listener.wait_log("not run again");
        assert_eq!(site.ran(), ["once"]);
    }
}

#[test]
fn an_expired_or_cancelled_job_is_not_asked_again() {
    let site = Site::of(1);
    let expired = site.run("-r --keep 1s --detach").exits(0).out().trim_end().to_owned();
    let cancelled = site.detach("");
    site.control(&format!("job cancel {cancelled}")).exits(0);
    outlive_a_second();
    site.control(&format!("job retry {expired}")).exits(3).says(&format!("job {expired} expired at "));
    site.control(&format!("job retry {cancelled}")).exits(3).says("was cancelled: send a new one");
    assert_eq!(site.store().count(KEPT), 3);
    site.control(&format!("job show {expired}")).exits(4).says("so no node starts it any more");
    site.control("job list").exits(0).prints("expired");
}
