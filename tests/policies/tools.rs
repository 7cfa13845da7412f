//! `remaphorectl policy run`, `test`, `inspect` and `list`, with no broker.

use harness::{Finished, Folder, paths, sha256_hex};

use crate::write_probe;

#[track_caller]
fn policy(folder: &Folder, args: &[&str]) -> Finished {
    folder.remaphorectl(&["policy"]).args(args).run()
}

#[test]
fn run_shows_the_verdict_reply_log_time_and_memory() {
    let folder = Folder::new();
    write_probe(&folder, "policy", "grants.send = ['told']");
    let ran =
        policy(&folder, &["run", "--payload", "log careful ; send ** told all ; grow 20 ; echo \x1b[2J"]).exits(0);
    let ran =
        ran.prints("verdict: accept\nstatus: 0\n").prints("log: [warn] careful\n").prints("sent: told to **: all\n");
    ran.prints("time: ").prints("memory: 2").never_shows("\x1b");
    policy(&folder, &["run", "-v", "skip"]).exits(0).prints("verdict: skip\n");
    policy(&folder, &["run", "-v", "refuse"]).exits(0).prints("verdict: refuse\nstatus: -2\nreply: no\n");
    policy(&folder, &["run", "--payload", "message", "--sender", "me", "-D", "a.*", "-u", "x"])
        .prints(" a.* ping x ")
        .prints("reply: me ");
    policy(&folder, &["run", "--payload", "trap"]).exits(1).prints("as ordered").prints("backtrace: ").prints("probe");
}

#[test]
fn the_line_that_run_suggests_allows_what_was_denied() {
    let (folder, data) = (Folder::new(), Folder::new());
    let (log, logs) = (data.write("logs/app.log", "a line"), data.path("logs"));
    let server = harness::http::HttpServer::serve(|_| harness::http::response(200, &[], ""));
    let (probe, command) = (paths::guest("probe"), paths::guest("command"));
    for (module, order) in [
        (&probe, format!("file std-read {log}")),
        (&probe, format!("file std-write {logs}/new")),
        (&probe, format!("http GET {}/", server.origin())),
        (&probe, "get key".into()),
        (&probe, "send ** told".into()),
        (&command, format!("read {log}")),
        (&command, format!("write {logs}/new")),
    ] {
        let denied = policy(&folder, &["run", module, "--payload", &order]).prints("denied: ").out();
        let lines = denied.split_once("add this to the end of a manifest:\n").unwrap().1.lines().take(2);
        folder.write("policy.toml", format!("module = '{module}'\n{}", lines.collect::<Vec<_>>().join("\n")));
        policy(&folder, &["run", "--payload", &order]).exits(0).prints("status: 0\n").never_shows("denied");
    }
    crate::write_probe(&folder, "policy", "[grants.commands.say]\nargv = ['/bin/echo', '{word}']\nargs.word = 'hi'");
    policy(&folder, &["run", "--payload", "run say word=a.b"])
        .prints("set this under [grants.commands.say] in policy.toml:\n    args.word = \"hi|a\\\\.b\"\n");
    policy(&folder, &["run", "--payload", "run other word=a.b"]).prints(
        "add this to the end of policy.toml:\n    [grants.commands.other]\n    \
         argv = [\"/path/to/program\", \"{word}\"]\n    args.word = \"a\\\\.b\"\n",
    );
    policy(&folder, &["run", "--payload", "run say word=\x7f\u{202e}"]).prints(r#"args.word = "hi|\u007f\u202e""#);
    // What the key allows already stays.
    crate::write_probe(&folder, "policy", &format!("[grants]\nsend = ['first']\nread = ['{}']", data.mkdir("other")));
    policy(&folder, &["run", "--payload", "send ** told"])
        .prints("set this under [grants] in policy.toml:\n    send = [\"first\", \"told\"]\n");
    policy(&folder, &["run", "--payload", &format!("file std-read {log}")]).prints(&format!("/other\", \"{logs}\"]\n"));
    policy(&folder, &["run", "--payload", &format!("file std-read {logs}")]).prints(&format!("\"{logs}\"]\n"));
    policy(&folder, &["run", "--payload", "file std-read hosts.json"]).prints("a relative path starts from /");
    policy(&folder, &["run", "--payload", "file std-read /dev/null"])
        .prints("use the grant `commands`")
        .never_shows("to allow it");
}

#[test]
fn cases_run_in_order_with_stand_ins() {
    let folder = Folder::new();
    folder.write("sample/app.log", "a line");
    let grants = "state = true\nread = ['/var/log/absent']\nsend = ['told']";
    let command = format!("argv = ['{}', '{{unit}}']\nargs.unit = 'nginx'", folder.recorder());
    write_probe(&folder, "policy", &format!("[grants]\n{grants}\n[grants.commands.restart]\n{command}"));
    let cases = r#"
        folders."/var/log/absent" = "sample"
        settings.tag = ">"
        case = [
            { payload = "count n", output = ">1" },
            { payload = "count n", output = ">2", status = 0 },
            { payload = "file std-read /var/log/absent/app.log", output_contains = "line" },
            { payload = "run restart unit=nginx", output = ">Some(3) 2/2 no", commands.restart = { status = 3, output = "no" } },
            { payload = "send ** told", sent = ["told"] },
            { verb = "skip", verdict = "skip" },
            { verb = "refuse", verdict = "refuse", status = -2 },
            { payload = "trap", verdict = "fail" },
        ]"#;
    folder.write("cases.toml", cases);
    policy(&folder, &["test"]).exits(0).prints("8 passed, 0 failed");
    assert!(!folder.has("ran"));
}

#[test]
fn each_wrong_expectation_fails_with_a_diff() {
    let folder = Folder::new();
    write_probe(&folder, "policy", "grants.commands.job.argv = ['/bin/true']");
    for (case, expected, got) in [
        ("payload = 'echo Oslo'\noutput = 'Oslo '", r#"-output: "Oslo ""#, r#"+output: "Oslo""#),
        ("payload = 'status 3'\nstatus = 0", "-status: 0", "+status: 3"),
        ("verb = 'skip'", "-verdict: accept", "+verdict: skip"),
        ("payload = 'echo a'\noutput_contains = 'b'", "\"b\": true", "\"b\": false"),
        ("payload = 'echo a'\nsent = ['told']", "-sent: [\"told\"]", "+sent: []"),
        ("payload = 'run job'\ncommands.job.argv = ['/bin/false']", "/bin/false", "/bin/true"),
        ("payload = 'run job'\nverdict = 'fail'", "not run", "with no stand-in"),
    ] {
        folder.write("cases.toml", format!("\n[[case]]\n{case}"));
        policy(&folder, &["test"])
            .exits(1)
            .prints("cases.toml:2")
            .prints(expected)
            .prints(got)
            .prints("0 passed, 1 failed");
    }
    for (cases, cause) in [
        ("", "no [[case]]"),
        ("[[case]]\noutptu = ''", "cases.toml:2: unknown key `outptu`"),
        ("cases_version = 2", "reads version 1"),
    ] {
        folder.write("cases.toml", cases);
        policy(&folder, &["test"]).exits(2).says(cause);
    }
}

#[test]
fn inspect_and_list_say_what_a_policy_is() {
    let folder = Folder::new();
    let digest = sha256_hex(std::fs::read(paths::guest("probe")).unwrap());
    let bare = policy(&folder, &["inspect", &paths::guest("probe")]).exits(0).prints(&digest).prints("grants: nothing");
    bare.prints("remaphore:policy@1.0.0").prints("HTTP, if granted").never_shows("not provided");
    write_probe(&folder, "policy", "grants = { read = ['/var/log'], commands.up.argv = ['/usr/bin/uptime'] }");
    policy(&folder, &["inspect"]).exits(0).prints("read /var/log").prints("run the command up, outside the sandbox");
    policy(&folder, &["inspect", &paths::guest("command")]).exits(0).prints("a preview 1 module");

    let listed = policy(&folder, &["list"]).exits(0).out();
    let names: Vec<_> = listed.lines().map(|line| line.split(' ').next().unwrap()).collect();
    assert_eq!(names, ["echo", "facts", "fetch", "quorum", "run", "tail"].map(|name| format!("builtin:{name}")));
}

#[test]
fn check_takes_a_listeners_flags_and_finds_what_would_stop_it() {
    let fleet = harness::Fleet::new();
    let (logs, script) = (fleet.mkdir("logs"), fleet.executable("logs/react", "#!/bin/sh\n"));
    let manifest = crate::write_probe(&fleet, "probe", &format!("grants.write = ['{logs}']"));
    let check = |flags: &[&str]| fleet.remaphorectl(&["check", "-c", &fleet.node().config_path]).args(flags).run();
    std::os::unix::fs::symlink("absent/name", fleet.path("dangling")).unwrap();
    fleet.write("emptied/state.redb", "");
    fleet.mkdir("open");
    fleet.chmod("open", 0o777);
    for (flags, cause) in [
        (&["--policy", &manifest, "--audit-log", "logs/audit"][..], "it would expose the audit log"),
        (&["--policy", &manifest, "--state-dir", "logs/state"], "it would expose the state folder"),
        (&["--policy", &manifest, &script, "--its-own-flag"], "it would let the policy change the script"),
        (&["--audit-log", "absent/audit"], "cannot open the audit log absent/audit: No such file"),
        (&["--state-dir", "open"], "every user can write"),
        (&["--state-dir", "dangling"], "exists, and is no folder"),
        (&["--state-dir", "emptied"], "state.redb is damaged"),
        (&["--audit-log", "dangling"], "No such file"),
        (&["--audit-log", "net.web1.conf"], "is the config"),
        (&["--state-dir", "new", "--audit-log", "new/state.redb"], "is the state database"),
        (&["-d", "-D", "x"], "-d and -D exclude each other"),
    ] {
        check(flags).exits(2).says(cause);
        fleet.node().command(flags).run().exits(2).says(cause);
    }
    let flags =
        ["-v", "go", "-t=5s", "--jobs", "2", "--policy", &manifest, "--audit-log", "a/audit", "--state-dir", "a/b"];
    check(&flags).exits(0).prints("0 warnings").prints("policy probe: ok");
    assert!(!fleet.has("a"));
    check(&["./absent"]).exits(0).says("the script ./absent cannot run").prints("1 warnings");
    check(&["-r"]).exits(2).says("the flags of a listener");
    fleet.remaphorectl(&["check", "--policy", &manifest, "--config", &fleet.node().config_path]).run().exits(0);
}
