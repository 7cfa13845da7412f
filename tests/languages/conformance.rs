//! The same cases for every language: each capability, granted and denied, on a real listener.
//!
//! Each language has one project in `tests/guests/conformance/`. Its payload is an order and its words, with
//! single spaces between them. The table in docs/writing-policies.md is made from this file.

use std::fs;

use harness::http::{HttpServer, response};
use harness::{Fleet, Message, Process, Run, paths};

use super::{lint, policy};

/// The table's columns: each language's `--lang`, and its name in the docs.
const LANGUAGES: [(&str, &str); 6] =
    [("rust", "Rust"), ("python", "Python"), ("js", "JavaScript"), ("ts", "TypeScript"), ("go", "Go"), ("c", "C")];

/// A row of the table, its cases, and the languages that lack it.
type Capability = (&'static str, fn(&Subject), &'static [&'static str]);

const CAPABILITIES: [Capability; 13] = [
    ("Give its own verdict", verdicts, &[]),
    ("Reply with text, bytes or a status", replies, &[]),
    ("Read the message", message, &[]),
    ("Read and check its settings", settings, &[]),
    ("Read facts about the node", facts, &[]),
    ("Log", log, &[]),
    ("Read granted variables", variables, &[]),
    ("Read and write granted files", files, &[]),
    ("Make HTTP requests", http, &["c"]),
    ("Keep state", state, &[]),
    ("Run granted commands", commands, &[]),
    ("Send messages", send, &[]),
    ("Show the file and line of a crash", crashes, &["c"]),
];

/// One language's policy, loaded twice: the verb `granted` has every grant, and the verb `denied` has none.
struct Subject {
    fleet: Fleet,
    listener: Process,
    web: HttpServer,
    source: &'static str,
}

impl Subject {
    fn start(language: &str, source: &'static str) -> Self {
        let (fleet, original) = (Fleet::new(), paths::root().join("tests/guests/conformance").join(language));
        let copy = fleet.dir().join("project");
        Run::new("cp").arg("-RL").arg(&original).arg(&copy).run().exits(0);
        // The Rust one finds the SDK by a relative path, and leaves nothing in its folder.
        let project = if language == "rust" { &original } else { &copy };
        policy(project, &["build", "--output", &fleet.path("policy.wasm")]).exits(0);
        lint(language, project);

        let web = HttpServer::serve(|request| match request.path.as_str() {
            "/missing" => response(404, &[], "no such page"),
            "/large" => response(200, &[], "x".repeat(300_000)),
            path => {
                let (header, body) =
                    (request.header("x-test").unwrap_or("none"), String::from_utf8_lossy(&request.body));
                response(
                    200,
                    &[],
                    format!("{} {path} {header} {}", request.method, &body[..body.len().min(20)])
                        + &format!(" {}", body.len()),
                )
            }
        });
        fleet.write("read/note.txt", "blåbær");
        let (read, write, say) =
            (fleet.path("read"), fleet.mkdir("write"), fleet.script("printf 'said %s' \"$1\"; exit 4"));
        let grants = format!(
            "read = ['{read}']\nwrite = ['{write}']\nenv = ['REGION']\nhttp = ['{}']\nstate = true\nsend = ['told']\n\
             commands.say = {{ argv = ['{say}', '{{word}}'], args.word = '[a-z]+' }}",
            web.origin()
        );
        for (verb, grants) in [("granted", grants.as_str()), ("denied", "")] {
            let head = format!("module = '../policy.wasm'\nverbs = ['{verb}']\nlimits.time = '60s'");
            fleet.write(
                &format!("policies/{verb}.toml"),
                format!("{head}\n[settings]\ncolour = 'grønn'\n[grants]\n{grants}\n"),
            );
        }
        // It fills the compile cache, which may take longer than a listener may to get ready.
        policy(fleet.dir(), &["run", "policies", "-v", "denied", "--payload", "nothing"]).exits(0);
        let listener = fleet.node().command(&["--policy", "policies", &fleet.script("printf 'the script'")]);
        let listener = listener.env("REGION", "nørth").env("SECRET", "hidden").ready();
        Self { fleet, listener, web, source }
    }

    fn reply(&self, verb: &str, order: &str) -> Message {
        self.fleet.tap().request(&Message::new(verb).payload(order).asking().sign(&self.fleet.admin.key))
    }

    #[track_caller]
    fn answers(&self, order: &str, expected: &str) {
        assert_eq!(self.reply("granted", order).text(), expected, "{order:.80}");
    }

    #[track_caller]
    fn fails(&self, verb: &str, order: &str, cause: &str) -> String {
        let reply = self.reply(verb, order).text();
        assert!(
            reply.starts_with("-1,") && reply.to_lowercase().contains(cause),
            "{order} should fail with {cause:?}: {reply}"
        );
        reply
    }

    /// With no grant it fails, and `policy run` names lines that can be pasted into the manifest. Gives what
    /// `policy run` prints with those.
    #[track_caller]
    fn is_denied(&self, order: &str, cause: &str) -> String {
        self.fails("denied", order, cause);
        let manifest = "module = 'policy.wasm'\nlimits.time = '60s'\n";
        let run = |manifest: &str| {
            policy(self.fleet.dir(), &["run", &self.fleet.write("pasted.toml", manifest), "--payload", order])
        };
        let denied = run(manifest).exits(1).prints("to allow it, add this to the end of ").out();
        assert_eq!(denied.matches("\ndenied: ").count(), 1, "{denied}");
        let lines = denied.split_once("pasted.toml:\n").unwrap().1.lines().take_while(|line| line.starts_with("    "));
        let pasted =
            format!("{manifest}{}", lines.collect::<Vec<_>>().join("\n")).replace("/path/to/program", "/bin/echo");
        run(&pasted).exits(0).prints("status: 0\n").never_shows("denied").out()
    }
}

fn verdicts(policy: &Subject) {
    policy.answers("echo accepted", "0,accepted");
    policy.answers("skip", "0,the script");
    policy.answers("refuse ikke-nå", "-2,ikke-nå");
    policy.fails("granted", "run-in-matches", "only during `handle`");
}

fn replies(policy: &Subject) {
    policy.answers("echo Tromsø", "0,Tromsø");
    assert_eq!(policy.reply("granted", "bytes").payload, b"0,\xff\x00\xfe");
    policy.answers("status 255", "255,text");
    policy.answers("nothing", "0,");
    policy.fails("granted", "fail", "told to fail");
    let large = "x".repeat(900_000);
    assert!(policy.reply("granted", &format!("echo {large}")).text() == format!("0,{large}"));
}

fn message(policy: &Subject) {
    let (sent, key) =
        (Message::new("granted").to("net.*").id(b"\x01\xff").payload("message").asking(), &policy.fleet.admin.key);
    let expected = format!("0,ops.admin {} net.* granted 01ff {} true", key.public, sent.time_ns / 1_000_000_000);
    assert_eq!(policy.fleet.tap().request(&sent.sign(key)).text(), expected);
}

fn settings(policy: &Subject) {
    policy.answers("setting colour", "0,grønn");
    let manifest = policy.fleet.write("rejected.toml", "module = 'policy.wasm'\nsettings.reject = true");
    policy.fleet.ctl(&["check", "--policy", &manifest]).exits(2).says("rejects its settings").says("told to reject");
}

fn facts(policy: &Subject) {
    let [hostname, kernel] =
        ["hostname", "osrelease"].map(|name| fs::read_to_string(format!("/proc/sys/kernel/{name}")).unwrap());
    let memory = fs::read_to_string("/proc/meminfo").unwrap();
    let total = memory.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() * 1024;
    policy.answers("facts", &format!("0,net.web1 {} {} {total}", hostname.trim(), kernel.trim()));
}

fn log(policy: &Subject) {
    policy.answers("log sørvest", "0,");
    policy.listener.wait_log("WARN  policy granted: sørvest");
    policy.answers("print nordøst", "0,");
    policy.listener.wait_log("INFO  policy granted: nordøst");
}

fn variables(policy: &Subject) {
    policy.answers("env REGION", "0,nørth");
    policy.answers("env SECRET", "0,unset");
    assert_eq!(policy.reply("denied", "env REGION").text(), "0,unset");
}

fn files(policy: &Subject) {
    let (fleet, [read, write]) = (&policy.fleet, ["read", "write"].map(|name| policy.fleet.path(name)));
    policy.answers(&format!("read {read}/note.txt"), "0,blåbær");
    let large = "ø".repeat(100_000);
    for text in [&large, "short"] {
        policy.answers(&format!("write {write}/new.txt {text}"), "0,");
        assert!(fleet.read("write/new.txt") == text);
        assert!(policy.reply("granted", &format!("read {write}/new.txt")).text() == format!("0,{text}"));
    }
    fleet.write("write/old.txt", "");
    policy.answers(&format!("list {write}"), "0,new.txt old.txt");
    policy.answers(&format!("remove {write}/old.txt"), "0,");
    assert!(!fleet.has("write/old.txt"));

    policy.fails("granted", &format!("read {read}/absent.txt"), "no such file");
    policy.fails("granted", &format!("write {read}/note.txt changed"), "not permitted");
    assert_eq!(fleet.read("read/note.txt"), "blåbær");
    assert!(policy.is_denied(&format!("read {read}/note.txt"), "note.txt").contains("reply: blåbær"));
    policy.is_denied(&format!("write {write}/pasted.txt text"), "pasted.txt");
}

fn http(policy: &Subject) {
    let origin = policy.web.origin();
    policy.answers(&format!("get {origin}/page?a=b"), "0,200 GET /page?a=b none  0");
    policy.answers(&format!("get {origin}/missing"), "0,404 no such page");
    assert!(policy.reply("granted", &format!("get {origin}/large")).text() == format!("0,200 {}", "x".repeat(300_000)));
    policy.answers(
        &format!("post {origin}/form {}", "y".repeat(200_000)),
        &format!("0,200 POST /form yes {} 200000", "y".repeat(20)),
    );
    let other = HttpServer::serve(|_| response(200, &[], "reached"));
    policy.fails("granted", &format!("get {}/", other.origin()), "denied");
    assert_eq!(other.connections(), 0);
    assert!(policy.is_denied(&format!("get {}/", other.origin()), "denied").contains("reply: 200 reached"));
}

fn state(policy: &Subject) {
    for (order, reply) in [
        ("load a/1", "none"),
        ("store a/1 én", ""),
        ("store a/2 to", ""),
        ("store b tre", ""),
        ("load a/1", "én"),
        ("keys a/", "a/1 a/2"),
        ("swap a/1 wrong new", "false"),
        ("swap a/1 én new", "true"),
        ("load a/1", "new"),
        ("delete a/1", ""),
        ("load a/1", "none"),
        ("store-for long kept 600", ""),
        ("store-for short gone 1", ""),
    ] {
        policy.answers(order, &format!("0,{reply}"));
    }
    harness::wait_until("a key to expire", || policy.reply("granted", "load short").text() == "0,none");
    policy.answers("load long", "0,kept");
    policy.is_denied("store a b", "denied state");
}

fn commands(policy: &Subject) {
    policy.answers("run say hello", "4,said hello");
    policy.fails("granted", "run say --force", "denied the value");
    assert!(policy.is_denied("run say hello", "denied the command").contains("reply: hello"));
}

fn send(policy: &Subject) {
    let tap = policy.fleet.tap();
    tap.subscribe("remaphore.all");
    policy.answers("send ops.* told ferdig", "0,");
    let sent = std::iter::repeat_with(|| tap.next())
        .find(|heard| heard.signer() == policy.fleet.node().key.public)
        .unwrap()
        .message();
    assert_eq!([&sent.destination, &sent.verb, &sent.text()], ["ops.*", "told", "ferdig"]);
    policy.fails("granted", "send ops.* other x", "denied sending");
    assert!(policy.is_denied("send ops.* told x", "denied sending").contains("sent: told to ops.*: x"));
}

/// The line that crashes has the comment `CRASH`.
fn crashes(policy: &Subject) {
    let source = policy.fleet.read(&format!("project/{}", policy.source));
    let line = source.lines().position(|line| line.contains("CRASH")).unwrap() + 1;
    policy.fails("granted", "crash", &format!("{}:{line}", policy.source));
}

fn conforms(language: &str, source: &'static str) {
    let subject = Subject::start(language, source);
    for (name, cases, lacking) in CAPABILITIES {
        if !lacking.contains(&language) {
            eprintln!("{language}: {name}");
            cases(&subject);
        }
    }
}

each_language!(conforms);

#[test]
fn the_docs_show_what_this_suite_checks() {
    let row = |first: &str, cells: [&str; 6]| format!("| {first} | {} |\n", cells.join(" | "));
    let mut table = row("A policy can", LANGUAGES.map(|(_, name)| name)) + "|---|---|---|---|---|---|---|\n";
    for (name, _, lacking) in CAPABILITIES {
        table += &row(name, LANGUAGES.map(|(language, _)| if lacking.contains(&language) { "no" } else { "yes" }));
    }
    let page = fs::read_to_string(paths::root().join("docs/writing-policies.md")).unwrap();
    assert!(page.contains(&format!("\n\n{table}\n")), "docs/writing-policies.md should have this table:\n\n{table}");
}
