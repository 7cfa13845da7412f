//! `builtin:tail`, on real files in a granted folder.

use std::fs::File;
use std::os::unix::fs::{FileExt, symlink};

use harness::{Fleet, Process};

use super::{PolicyBuild, assert_reply, reply};

on_both_builds!(gives_the_last_lines_of_the_chosen_file, a_ten_gigabyte_log_needs_no_memory, stays_inside_its_grant);

/// Offers `log/app` and `log/other`, and a file outside the grant.
fn listen(build: PolicyBuild, fleet: &Fleet) -> Process {
    let (log, secret) = (fleet.mkdir("log"), fleet.write("secret", "classified\n"));
    let manifest = format!(
        "grants.read = ['{log}']
        limits.memory = '8MiB'
        [settings]
        lines = 2
        max_lines = 50
        files = {{ app = '{log}/app', other = '{log}/other', outside = '{secret}' }}"
    );
    build.listen(fleet, "tail", &manifest)
}

fn gives_the_last_lines_of_the_chosen_file(build: PolicyBuild) {
    let fleet = Fleet::new();
    let _listener = listen(build, &fleet);
    assert_reply(&reply(&fleet, "tail", "app"), "-1", "it is missing");

    fleet.write("log/app", "one\ntwo\nthree\n");
    fleet.write("log/other", "");
    assert_eq!(reply(&fleet, "tail", "app"), "0,two\nthree");
    assert_eq!(reply(&fleet, "tail", "app 50"), "0,one\ntwo\nthree");
    assert_eq!(reply(&fleet, "tail", "other"), "0,");
    assert_eq!(reply(&fleet, "tail", "app 51"), "-2,LINES must be a number from 1 to 50");
    assert_eq!(reply(&fleet, "ping", "app"), "0,script");

    fleet.write("log/other", b"one\n\xff\0 and no newline");
    assert_eq!(fleet.ask(&["-v", "tail", "other", "1"]).stdout, b"net.web1,0,\xff\0 and no newline\n");
}

fn a_ten_gigabyte_log_needs_no_memory(build: PolicyBuild) {
    let fleet = Fleet::new();
    let _listener = listen(build, &fleet);
    // Sparse: its first line is ten gigabytes of zeros.
    File::create(fleet.path("log/app")).unwrap().write_all_at(b"end\nlast but one\nlast\n", 10_000_000_000).unwrap();
    assert_eq!(reply(&fleet, "tail", "app"), "0,last but one\nlast");
    let cut = reply(&fleet, "tail", "app 3");
    assert!(cut.starts_with("0,[cut to the last 262144 bytes]\n\0") && cut.ends_with("\0end\nlast but one\nlast"));
}

fn stays_inside_its_grant(build: PolicyBuild) {
    let fleet = Fleet::new();
    let _listener = listen(build, &fleet);
    symlink("../secret", fleet.path("log/app")).unwrap();
    assert_reply(&reply(&fleet, "tail", "app"), "-1", "secret: add its folder to grants.read");
    assert_reply(&reply(&fleet, "tail", "outside"), "-1", "outside grants.read");
    for path in ["../secret", &fleet.path("secret")] {
        assert_eq!(reply(&fleet, "tail", path), "-2,send NAME [LINES], where NAME is one of: app, other, outside");
    }
}

on_both_builds!(a_file_that_reports_no_size_is_read_whole, an_absolute_link_is_followed_inside_the_grants);

fn a_file_that_reports_no_size_is_read_whole(build: PolicyBuild) {
    let fleet = Fleet::new();
    let _listener = build.listen(
        &fleet,
        "tail",
        "settings.files.os = '/proc/sys/kernel/ostype'\ngrants.read = ['/proc/sys/kernel']",
    );
    assert_eq!(reply(&fleet, "tail", ""), "0,Linux");
}

fn an_absolute_link_is_followed_inside_the_grants(build: PolicyBuild) {
    let fleet = Fleet::new();
    let (logs, secret) = (fleet.mkdir("logs"), fleet.write("outside/secret", "hidden"));
    let link = |name: &str, target: &str| std::os::unix::fs::symlink(target, format!("{logs}/{name}")).unwrap();
    link("current", &fleet.write("logs/2026/app.log", "a line"));
    link("year", &fleet.path("logs/2026"));
    link("out", &secret);
    link("dangling", &fleet.path("logs/gone"));
    link("circle", &fleet.path("logs/circle"));
    // Granted under another name than the one in its links.
    let seen = fleet.path("alias");
    std::os::unix::fs::symlink(&logs, &seen).unwrap();
    let files = ["current", "out", "dangling", "circle"].map(|name| format!("{name} = '{seen}/{name}'")).join(", ");
    let settings = format!("settings.files = {{ {files}, deep = '{seen}/year/app.log' }}");
    let _listener = build.listen(&fleet, "tail", &format!("{settings}\ngrants.read = ['{seen}']"));
    assert_eq!([reply(&fleet, "tail", "current"), reply(&fleet, "tail", "deep")], ["0,a line"; 2]);
    for (name, cause) in [
        ("out", format!("leads to {secret}: add its folder to grants.read")),
        ("dangling", format!("leads to {seen}/gone, which is missing")),
        ("circle", "leads round in a circle".into()),
    ] {
        assert_reply(&reply(&fleet, "tail", name), "-1", &format!("the link {seen}/{name} {cause}"));
    }
}
