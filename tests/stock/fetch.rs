//! `builtin:fetch`, against servers that behave and servers that do not.

use std::fs;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::{MetadataExt, chown};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use harness::http::{HttpServer, Request, response};
use harness::web::Daemon;
use harness::{Fleet, Process, Signal, sha256_hex, wait_until};

use super::{PolicyBuild, assert_reply, reply};

on_both_builds!(
    downloads_checks_and_renames,
    a_failure_leaves_the_old_file_and_nothing_else,
    a_stalled_peer_is_given_up,
    redirects_go_only_where_the_grant_allows,
    a_name_cannot_leave_the_folder,
    what_a_killed_run_left_is_cleared_by_the_next,
    clearing_does_not_harm_a_run_in_progress,
    a_body_may_be_larger_than_the_memory_limit,
    a_replaced_file_keeps_its_access_and_a_new_one_gets_the_mode,
    a_file_that_is_already_there_costs_no_request,
    a_redirect_may_hold_a_space,
);

const RELEASE: &[u8] = b"the new release";

/// `more` is further lines, such as `settings.max_bytes = 1`.
fn listen(build: PolicyBuild, fleet: &Fleet, servers: &[&HttpServer], more: &str) -> Process {
    let (drop, origins) = (fleet.mkdir("drop"), servers.iter().map(|server| server.origin()).collect::<Vec<_>>());
    let manifest = format!("settings.folder = '{drop}'\ngrants = {{ write = ['{drop}'], http = {origins:?} }}");
    build.listen(fleet, "fetch", &format!("{manifest}\nlimits.time = '100s'\n{more}"))
}

fn payload(server: &HttpServer, path: &str, name: &str, body: &[u8]) -> String {
    format!("{}{path} {name} {}", server.origin(), sha256_hex(body))
}

/// Asks for [`RELEASE`] under the name `app`.
#[track_caller]
fn fetch(fleet: &Fleet, server: &HttpServer, path: &str) -> String {
    reply(fleet, "fetch", &payload(server, path, "app", RELEASE))
}

fn names(fleet: &Fleet) -> Vec<String> {
    let entries = fs::read_dir(fleet.path("drop")).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// Holds the connection open until the other side closes it.
fn stall(mut stream: TcpStream) -> io::Result<()> {
    stream.read_to_end(&mut Vec::new()).map(drop)
}

fn server() -> HttpServer {
    HttpServer::raw(|mut stream| {
        let whole = response(200, &[], RELEASE);
        let most = &whole[..whole.len() - 3];
        let unsized_body = |body: &[u8]| [b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n", body].concat();
        match Request::read(&mut stream)?.path.as_str() {
            "/app" | "/signed?token=secret" => stream.write_all(&whole),
            "/other" => stream.write_all(&response(200, &[], "something else")),
            "/truncated" => stream.write_all(most),
            "/truncated-unsized" => stream.write_all(&unsized_body(&RELEASE[..5])),
            "/large" => stream.write_all(&response(200, &[], [0; 101])),
            "/large-unsized" => stream.write_all(&unsized_body(&[0; 101])),
            "/silent" => stall(stream),
            "/stalled" => stream.write_all(most).and_then(|()| stall(stream)),
            _ => stream.write_all(&response(404, &[], RELEASE)),
        }
    })
}

/// No two blocks are alike, so one that is lost, repeated or misplaced shows.
fn large_body(megabytes: usize) -> Vec<u8> {
    let mut body = vec![0; megabytes * 1_000_000];
    body.chunks_mut(1000).enumerate().for_each(|(at, block)| block[..8].copy_from_slice(&(at as u64).to_le_bytes()));
    body
}

fn downloads_checks_and_renames(build: PolicyBuild) {
    let (fleet, server) = (Fleet::new(), server());
    let _listener = listen(build, &fleet, &[&server], "");
    fleet.write("drop/app", "old");
    assert_eq!(
        fetch(&fleet, &server, "/signed?token=secret"),
        format!("0,fetched {} (15 bytes)", fleet.path("drop/app"))
    );
    assert_eq!(fleet.read("drop/app").as_bytes(), RELEASE);
    assert_eq!(names(&fleet), ["app"]);
    assert_eq!(reply(&fleet, "ping", ""), "0,script");
}

fn a_failure_leaves_the_old_file_and_nothing_else(build: PolicyBuild) {
    let (fleet, server) = (Fleet::new(), server());
    let listener = listen(build, &fleet, &[&server], "settings.max_bytes = 100");
    fleet.write("drop/app", "old");
    for (path, cause) in [
        ("/other", format!("has the SHA-256 {}", sha256_hex(b"something else")).as_str()),
        ("/missing?token=secret", "/missing answered with the status 404"),
        ("/truncated", "the connection broke"),
        ("/truncated-unsized", "has the SHA-256"),
        ("/large", "larger than max_bytes (100)"),
        ("/large-unsized", "larger than max_bytes (100)"),
    ] {
        assert_reply(&fetch(&fleet, &server, path), "-1", cause);
        assert_eq!((names(&fleet), fleet.read("drop/app")), (vec!["app".into()], "old".into()), "{path}");
    }
    listener.stop().never_shows("token=secret");
}

fn a_stalled_peer_is_given_up(build: PolicyBuild) {
    let (fleet, server) = (Fleet::new(), server());
    let _listener = listen(build, &fleet, &[&server], "settings.stall_timeout = '500ms'");
    for path in ["/silent", "/stalled"] {
        assert_reply(&fetch(&fleet, &server, path), "-1", "nothing came for 500ms");
        assert!(names(&fleet).is_empty());
    }
}

fn redirects_go_only_where_the_grant_allows(build: PolicyBuild) {
    let (fleet, mirror, unlisted) = (Fleet::new(), server(), server());
    let (to_mirror, to_unlisted) = (format!("{}/app", mirror.origin()), format!("{}/app", unlisted.origin()));
    let front = HttpServer::serve(move |request| {
        let location = match request.path.as_str() {
            "/releases/latest" => "../mirror",
            "/mirror" => &to_mirror,
            "/unlisted" => &to_unlisted,
            itself => itself,
        };
        response(302, &[&format!("Location: {location}")], "")
    });
    let _listener = listen(build, &fleet, &[&front, &mirror], "");

    assert_reply(&fetch(&fleet, &unlisted, "/app"), "-1", "grants.http does not list");
    assert_reply(&fetch(&fleet, &front, "/unlisted"), "-1", "grants.http does not list");
    assert_reply(&fetch(&fleet, &front, "/loop"), "-1", "redirects more than 10 times");
    assert_eq!((unlisted.connections(), names(&fleet).len()), (0, 0));
    assert_reply(&fetch(&fleet, &front, "/releases/latest"), "0", "fetched");
    assert_eq!(fleet.read("drop/app").as_bytes(), RELEASE);
}

fn a_name_cannot_leave_the_folder(build: PolicyBuild) {
    let (fleet, server) = (Fleet::new(), server());
    let _listener = listen(build, &fleet, &[&server], "");
    for name in ["../escaped", &fleet.path("escaped"), "sub/app", "..", ".remaphore-fetch-part-1"] {
        let rule = if name.starts_with(".rem") { "NAME cannot begin with" } else { "NAME must be a plain file name" };
        assert_reply(&reply(&fleet, "fetch", &payload(&server, "/app", name, RELEASE)), "-2", rule);
    }
    assert_eq!(server.connections(), 0);

    // A link under the final name is replaced, not written through.
    std::os::unix::fs::symlink("../escaped", fleet.path("drop/app")).unwrap();
    assert_reply(&fetch(&fleet, &server, "/app"), "0", "fetched");
    assert!(!fleet.has("escaped"));
}

fn what_a_killed_run_left_is_cleared_by_the_next(build: PolicyBuild) {
    let (fleet, server) = (Fleet::new(), server());
    let killed = listen(build, &fleet, &[&server], "settings.stall_timeout = '10m'");
    fleet.send(&["-v", "fetch", &payload(&server, "/stalled", "first", RELEASE)]);
    wait_until("the download to begin", || !names(&fleet).is_empty());
    killed.signal(Signal::KILL);
    killed.wait();
    assert!(matches!(&names(&fleet)[..], [left] if left.starts_with(".remaphore-fetch-")));

    fleet.write("drop/.unrelated", "");
    let _listener = listen(build, &fleet, &[&server], "");
    assert_reply(&fetch(&fleet, &server, "/app"), "0", "fetched");
    assert_eq!(names(&fleet), [".unrelated", "app"]);
}

fn clearing_does_not_harm_a_run_in_progress(build: PolicyBuild) {
    let (fleet, quick, body, resume) = (Fleet::new(), server(), large_body(11), Arc::new(AtomicBool::new(false)));
    let (whole, resumed) = (response(200, &[], &body), resume.clone());
    let slow = HttpServer::raw(move |mut stream| {
        Request::read(&mut stream)?;
        let (first, second) = whole.split_at(whole.len() / 2);
        stream.write_all(first)?;
        wait_until("the other download", || resumed.load(SeqCst));
        stream.write_all(second)
    });
    let _listener = listen(build, &fleet, &[&quick, &slow], "limits.concurrency = 2\nsettings.stall_timeout = '10m'");

    let in_progress = fleet.admin.asking(&["-v", "fetch", &payload(&slow, "/", "slow", &body)]).spawn();
    wait_until("the download to begin", || !names(&fleet).is_empty());
    assert_reply(&fetch(&fleet, &quick, "/app"), "0", "fetched");
    resume.store(true, SeqCst);
    in_progress.wait().prints("net.web1,0,fetched");
    assert_eq!(names(&fleet), ["app", "slow"]);
    assert!(fs::read(fleet.path("drop/slow")).unwrap() == body);
}

fn a_body_may_be_larger_than_the_memory_limit(build: PolicyBuild) {
    let (fleet, body) = (Fleet::new(), large_body(50));
    let whole = response(200, &[], &body);
    let server = HttpServer::raw(move |mut stream| Request::read(&mut stream).and_then(|_| stream.write_all(&whole)));
    let _listener = listen(build, &fleet, &[&server], "limits.memory = '16MiB'");
    assert_reply(&reply(&fleet, "fetch", &payload(&server, "/", "app", &body)), "0", "(50000000 bytes)");
    assert!(fs::read(fleet.path("drop/app")).unwrap() == body);
}

fn a_replaced_file_keeps_its_access_and_a_new_one_gets_the_mode(build: PolicyBuild) {
    let (fleet, server) = (Fleet::new(), server());
    let access =
        || fs::metadata(fleet.path("drop/app")).map(|file| (file.mode() & 0o7777, file.uid(), file.gid())).unwrap();
    let listener = listen(build, &fleet, &[&server], "");
    for (old, new) in [(0o750, 0o750), (0o400, 0o400), (0o4755, 0o755)] {
        let _ = fs::remove_file(fleet.path("drop/app"));
        // Only root can give it away. Anyone else's stays their own.
        let _ = chown(fleet.write("drop/app", "old"), Some(4711), Some(4712));
        fleet.chmod("drop/app", old);
        let (_, user, group) = access();
        assert_reply(&fetch(&fleet, &server, "/app"), "0", "fetched");
        assert_eq!(access(), (new, user, group));
    }
    drop(listener);
    let _listener = listen(build, &fleet, &[&server], "settings.mode = '0775'");
    for (old, mode) in [(None, 0o775), (Some("old"), 0o600)] {
        fs::remove_file(fleet.path("drop/app")).unwrap();
        old.map(|old| fleet.write("drop/app", old));
        assert_reply(&fetch(&fleet, &server, "/app"), "0", "fetched");
        assert_eq!(access().0, mode);
    }
}

fn a_file_that_is_already_there_costs_no_request(build: PolicyBuild) {
    let (fleet, server) = (Fleet::new(), server());
    let _listener = listen(build, &fleet, &[&server], "");
    let path = fleet.write("drop/app", RELEASE);
    assert_eq!(fetch(&fleet, &server, "/app"), format!("0,kept {path} (15 bytes): it already has that SHA-256"));
    assert_eq!(server.connections(), 0);
}

fn a_redirect_may_hold_a_space(build: PolicyBuild) {
    let fleet = Fleet::new();
    fleet.write("site/My App.tar", RELEASE);
    let site = format!(
        "server {{ listen LISTEN; root {}; location = /latest {{ return 302 '/My App.tar'; }} }}",
        fleet.path("site")
    );
    let (nginx, drop) = (Daemon::nginx(&site), fleet.mkdir("drop"));
    let manifest =
        format!("settings.folder = '{drop}'\ngrants = {{ write = ['{drop}'], http = ['{}'] }}", nginx.origin());
    let _listener = build.listen(&fleet, "fetch", &manifest);
    assert_reply(
        &reply(&fleet, "fetch", &format!("{}/latest app {}", nginx.origin(), sha256_hex(RELEASE))),
        "0",
        "fetched",
    );
    assert_eq!(fleet.read("drop/app").as_bytes(), RELEASE);
}
