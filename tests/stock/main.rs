//! The stock policies behind a real listener. Each test runs on the shipped build, and on one fresh from source.

use harness::{Fleet, Process, paths};

/// Makes two tests of each `fn(PolicyBuild)`.
macro_rules! on_both_builds {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn shipped() {
                super::$test(crate::PolicyBuild::Shipped);
            }

            #[test]
            fn fresh() {
                super::$test(crate::PolicyBuild::Fresh);
            }
        }
    )+};
}

mod fetch;
mod quorum;
mod run;
mod tail;

#[derive(Clone, Copy)]
enum PolicyBuild {
    Shipped,
    Fresh,
}

impl PolicyBuild {
    fn module(self, name: &str) -> String {
        match self {
            Self::Shipped => format!("builtin:{name}"),
            Self::Fresh => paths::guest(name),
        }
    }

    /// Writes a manifest for the stock policy `name`, and gives its path.
    fn manifest(self, fleet: &Fleet, name: &str, rest: &str) -> String {
        fleet.write(&format!("{name}.toml"), format!("module = '{}'\n{rest}\n", self.module(name)))
    }

    /// Listens with the policy, and behind it a script that answers `script`.
    fn listen(self, fleet: &Fleet, name: &str, rest: &str) -> Process {
        fleet.listen(&["--policy", &self.manifest(fleet, name, rest), &fleet.script("echo script")])
    }
}

/// The node's reply to the admin, as `STATUS,OUTPUT`.
#[track_caller]
fn reply(fleet: &Fleet, verb: &str, payload: &str) -> String {
    let out = fleet.ask(&["-v", verb, payload]).exits(0).out();
    let lines: Vec<_> = out.lines().filter(|line| !line.starts_with("--> ") && !line.starts_with("--< ")).collect();
    lines.join("\n").strip_prefix("net.web1,").unwrap_or_else(|| panic!("no reply in {out:?}")).into()
}

#[track_caller]
fn assert_reply(reply: &str, status: &str, text: &str) {
    assert!(!text.is_empty(), "name the text that is expected");
    assert!(
        reply.starts_with(&format!("{status},")) && reply.contains(text),
        "wanted {status} and {text:?}: {reply:.500}"
    );
}

on_both_builds!(
    echo_answers_any_verb_with_the_payload,
    facts_describes_this_machine,
    each_example_manifest_loads_and_answers,
    an_unknown_setting_stops_the_start,
);

fn echo_answers_any_verb_with_the_payload(build: PolicyBuild) {
    let fleet = Fleet::new();
    let _listener = fleet.listen(&["--policy", &build.module("echo")]);
    assert_eq!(reply(&fleet, "ping", ""), "0,");
    assert_eq!(reply(&fleet, "anything", "Tromsø, 3"), "0,Tromsø, 3");
    // More than fits in the memory that echo starts with.
    let words = vec!["x".repeat(100_000); 8];
    let large = fleet.ask(&words.iter().map(String::as_str).collect::<Vec<_>>()).exits(0).out();
    assert!(large == format!("net.web1,0,{}\n", words.join(" ")));
}

fn facts_describes_this_machine(build: PolicyBuild) {
    let fleet = Fleet::new();
    let _listener = build.listen(&fleet, "facts", "");
    let proc = |name: &str| std::fs::read_to_string(format!("/proc/{name}")).unwrap();
    let word = |name, at| proc(name).split_whitespace().nth(at).unwrap().parse::<f64>().unwrap() as u64;

    let before = word("uptime", 0);
    let line = reply(&fleet, "facts", "");
    assert!(!line.contains('\n'), "{line}");
    let facts: serde_json::Value = serde_json::from_str(line.strip_prefix("0,").unwrap()).unwrap();
    let number = |key: &str| facts[key].as_u64().unwrap();
    assert_eq!(facts["hostname"], proc("sys/kernel/hostname").trim());
    assert_eq!(facts["kernel"], proc("sys/kernel/osrelease").trim());
    assert_ne!(facts["os"].as_str().unwrap(), "");
    assert!((before..=word("uptime", 0) + 1).contains(&number("uptime_seconds")), "{line}");
    assert_eq!(facts["load"].as_array().unwrap().iter().filter(|load| load.is_f64()).count(), 3);
    assert_eq!(number("memory_total_bytes"), word("meminfo", 1) << 10);
    assert!((1..number("memory_total_bytes")).contains(&number("memory_available_bytes")), "{line}");
    assert_eq!(reply(&fleet, "ping", ""), "0,script");
}

fn each_example_manifest_loads_and_answers(build: PolicyBuild) {
    let fleet = Fleet::new();
    let server = harness::http::HttpServer::serve(|_| harness::http::response(200, &[], "release"));
    fleet.write("log/syslog", "booted\n");
    // Only what belongs to a real host is replaced.
    let stand_ins = [
        ("/usr/bin/systemctl", fleet.script("echo \"$@\"")),
        ("/var/log", fleet.path("log")),
        ("/srv/drop", fleet.mkdir("drop")),
        ("https://artifacts.example.com", server.origin()),
    ];
    let order = format!("{}/app app.tar {}", server.origin(), harness::sha256_hex(b"release"));
    for (name, verb, payload, status, text) in [
        ("echo", "echo", "hello", "0", "hello"),
        ("facts", "facts", "", "0", "uptime_seconds"),
        ("run", "restart", "nginx", "0", "restart nginx"),
        ("tail", "tail", "syslog", "0", "booted"),
        ("fetch", "fetch", &order, "0", "app.tar (7 bytes)"),
        ("quorum", "deploy", "web", "-2", "1 of 2"),
    ] {
        let example = std::fs::read_to_string(paths::root().join(format!("policies/{name}/policy.toml"))).unwrap();
        let example = stand_ins.iter().fold(example, |text, (real, stand_in)| text.replace(real, stand_in));
        let manifest = fleet.write("policy.toml", example.replace(&format!("builtin:{name}"), &build.module(name)));
        let _listener = fleet.listen(&[if name == "quorum" { "--guard" } else { "--policy" }, &manifest]);
        assert_reply(&reply(&fleet, verb, payload), status, text);
    }
}

fn an_unknown_setting_stops_the_start(build: PolicyBuild) {
    let fleet = Fleet::new();
    for name in ["echo", "facts", "run", "tail", "fetch", "quorum"] {
        let manifest = build.manifest(&fleet, name, "[settings]\ncolour = 'red'");
        fleet.node().command(&["--policy", &manifest]).run().exits(2).says(&manifest).says("unknown field `colour`");
    }
}
