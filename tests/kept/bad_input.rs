//! What is refused, in which words, and that nothing is sent then.

use std::collections::HashMap;

use harness::store::KEPT;
use harness::{Envelope, Fleet, Message, Server, now_ns};

use crate::site::{HOUR, SECOND, Site, words};

/// The admin's command fails so, and no listener could have heard of it.
#[track_caller]
fn refuses(site: &Site, line: &str, status: i32, causes: &[&str]) {
    let tap = site.tap();
    ["remaphore.all", "remaphore.all.>"].iter().for_each(|subject| tap.subscribe(subject));
    let ended = causes.iter().fold(site.run(line).exits(status), |ended, cause| ended.says(cause));
    tap.flush();
    assert_eq!((&*ended.out(), tap.heard().len()), ("", 0), "{line}");
}

#[test]
fn flags_that_do_not_fit_are_exit_2() {
    let site = Site::prepared(1);
    for (line, cause) in [
        ("-s --keep 0", "invalid value '0' for '--keep"),
        ("-s --keep 0s", "invalid value '0s' for '--keep"),
        ("-s --keep soon", "invalid value 'soon' for '--keep"),
        ("-o --since 0s", "invalid value '0s' for '--since"),
        ("-r --keep 1h --batch 1", "'--keep <DURATION>' cannot be used with '--batch <N>'"),
        ("-r --detach", "--keep <DURATION>"),
        ("-r --keep 1h --detach --strict", "'--detach' cannot be used with '--strict'"),
        ("-s --keep 1h --detach", "--detach"),
        ("--keep 1h", "--keep"),
        ("-s --since 1h", "--since"),
        ("--since 1h", "--since needs --state-dir"),
        ("-s --keep 1h -S *", "which has a wildcard"),
        ("-o --since 1h -S *", "which has a wildcard"),
        ("-s --keep 1h hello --json", "Nothing was sent"),
    ] {
        refuses(&site, line, 2, &[cause]);
    }
    site.run("-r --keep 1h --dry-run").exits(0).prints("net.web1");
    assert_eq!(site.store().count(KEPT), 0);
}

#[test]
fn no_jetstream_is_exit_3_with_the_remedy() {
    let check = |server: Server| {
        let (site, remedy) = (Site(Fleet::on(vec![server], 1)), "start it as `nats-server -js`");
        for line in ["-s --keep 1h", "-r --keep 1h", "-r --keep 1h --detach"] {
            refuses(&site, line, 3, &[remedy, "Nothing was sent"]);
        }
        site.run("-o --since 1h")
            .exits(3)
            .says("--since cannot read the kept messages")
            .says(remedy)
            .never_shows("Ready");
        site.control("job list").exits(3).says(remedy);
    };
    check(Server::start());
    check(Server::builder().oldest().start());
}

#[test]
fn a_keep_that_is_longer_than_the_streams_age_is_exit_3_with_the_remedy() {
    let site = Site::of(1);
    for mode in ["-s", "-r"] {
        let causes =
            ["keeps nothing for longer than 168h", "`remaphorectl storage init --keep 169h`", "Nothing was sent"];
        refuses(&site, &format!("{mode} --keep 169h"), 3, &causes);
    }
    assert_eq!(site.store().count(KEPT), 0);
    site.run("-s --keep 168h").exits(0);
    site.control("storage init --keep 169h").exits(0);
    site.run("-r --keep 169h --detach").exits(0);
}

#[test]
fn a_full_store_is_exit_3_with_the_remedy_and_loses_nothing() {
    for builder in [Server::builder(), Server::builder().oldest()] {
        let site = Site(Fleet::on(vec![builder.jetstream().start()], 1));
        site.control("storage init --size 1MiB").exits(0);
        let flags = format!("--payload-file {}", site.write("payload", "x".repeat(200_000)));
        site.keep(&flags);
        for mode in ["-s", "-r --detach"] {
            let causes = ["It is full", "remaphorectl storage init --size SIZE", "Nothing was sent"];
            refuses(&site, &format!("{mode} --keep 1h {flags}"), 3, &causes);
        }
        assert_eq!(site.store().count(KEPT), 1);
        site.control("storage init --size 8MiB").exits(0);
        site.keep(&flags);
    }
}

#[test]
fn a_message_that_fits_only_without_its_envelope_is_exit_3() {
    let site = Site::of(1);
    let flags = format!("--payload-file {}", site.write("payload", "x".repeat((1 << 20) - 220)));
    site.send(&words(&flags));
    for mode in ["-s", "-r"] {
        refuses(
            &site,
            &format!("{mode} --keep 1h {flags}"),
            3,
            &["the server's limit is 1048576 bytes. Nothing was sent"],
        );
    }
    assert_eq!(site.store().count(KEPT), 0);
}

#[test]
fn an_id_that_is_unknown_expired_ambiguous_or_no_id_says_which() {
    let (site, mut by_start) = (Site::prepared(1), HashMap::new());
    let key = &site.admin.key;
    let mut jobs = std::iter::repeat_with(|| Envelope::job(Message::new("ping"), "net.web1", now_ns() + HOUR));
    let pair = jobs.find_map(|job| Some([by_start.insert(job.job_id(key).remove(0), job.clone())?, job])).unwrap();
    site.store().put_all(KEPT, pair.iter().map(|job| job.entry(key)));
    let ids = pair.map(|job| job.job_id(key));
    let aged = |hours: u64| format!("{:016x}{:08x}", 0, (now_ns() - hours * HOUR) / SECOND);
    for action in ["show", "cancel", "retry"] {
        let job = |id: &str| site.control(&format!("job {action} {id}"));
        job(&aged(1)).exits(3).says("is unknown: see `remaphorectl job list`");
        job(&"0".repeat(20)).exits(3).says("is unknown");
        job(&aged(169)).exits(3).says("has expired").says("the store keeps a job for 168h");
        job(&ids[0][..1]).exits(3).says("is ambiguous").says(&ids[0]).says(&ids[1]);
        job("*").exits(2).says("a job's id is 24 hex digits");
    }
    assert_eq!(site.store().count(KEPT), 2);
}
