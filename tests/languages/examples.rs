//! Each project in policies/examples passes its cases and its linters, and does its job on a listener.

use std::io::{self, Write};
use std::time::{SystemTime, UNIX_EPOCH};

use harness::http::{HttpServer, response};
use harness::{Fleet, Process, Run, paths};

use super::{compile, lint, policy};

/// An example, built into a fleet's folder.
pub struct Example {
    pub fleet: Fleet,
    name: &'static str,
}

impl Example {
    pub fn build(name: &'static str, language: &str) -> Self {
        let (fleet, source) = (Fleet::new(), paths::root().join("policies/examples").join(name));
        let copy = fleet.dir().join(name);
        Run::new("cp").arg("-R").arg(&source).arg(&copy).run().exits(0);
        // The Rust one finds the SDK by a relative path, and leaves nothing in its folder.
        let folder = if language == "rust" { &source } else { &copy };
        policy(folder, &["build", "--output", &fleet.path(&format!("{name}/{name}.wasm"))]).exits(0);
        lint(language, folder);
        policy(&copy, &["test"]).exits(0);
        Self { fleet, name }
    }

    /// Writes the example's own manifest with some of its text replaced, and gives the path.
    pub fn manifest(&self, changes: &[(&str, &str)]) -> String {
        let text = changes.iter().fold(self.fleet.read(&format!("{}/policy.toml", self.name)), |text, (old, new)| {
            assert!(text.contains(old), "the manifest has no {old}");
            text.replace(old, new)
        });
        self.fleet.write(&format!("{}/changed.toml", self.name), text)
    }

    pub fn listen(&self, changes: &[(&str, &str)]) -> Process {
        self.fleet.listen(&["--policy", &self.manifest(changes)])
    }

    #[track_caller]
    pub fn rejects(&self, change: (&str, &str), cause: &str) {
        self.fleet.node().command(&["--policy", &self.manifest(&[change])]).run().exits(2).says(cause);
    }

    /// The output of `remaphore -r`, with the example's name as the verb.
    #[track_caller]
    pub fn ask(&self, payload: &str) -> String {
        self.fleet.ask(&["-v", self.name, payload]).exits(0).out()
    }
}

#[test]
fn health_in_javascript_asks_over_http() {
    let example = Example::build("health", "js");
    let serve = |status| HttpServer::serve(move |_| response(status, &[], "the body"));
    let (api, web, ungranted) = (serve(200), serve(503), serve(200));
    let origins = [api.origin(), web.origin()];
    let ours = [("http://127.0.0.1:8080", origins[0].as_str()), ("http://127.0.0.1:8081", &origins[1])];
    let more = format!("[settings.services]\nother = '{}'", ungranted.origin());
    let listener = example.listen(&[ours[0], ours[1], ("[settings.services]", &more), ("3000", "9000")]);
    assert_eq!(example.ask("api"), "net.web1,0,api: ok\n");
    let all = example.ask("");
    assert!(all.contains("net.web1,1,") && all.contains("api: ok") && all.contains("web: HTTP 503"), "{all}");
    assert!(example.ask("web api other").contains("web: HTTP 503\napi: ok\nother: unreachable"));
    assert_eq!(ungranted.connections(), 0);
    drop(listener);

    let silent = HttpServer::raw(|mut stream| io::copy(&mut stream, &mut io::sink()).map(drop));
    let _listener = example.listen(&[ours[0], (ours[1].0, &silent.origin()), ("3000", "100")]);
    assert_eq!(example.ask("web"), "net.web1,1,web: no answer in time\n");
    example.rejects(("timeout_ms", "timeout"), "unknown setting `timeout`");
}

#[test]
fn log_summary_in_python_reads_the_end_of_a_file() {
    let example = Example::build("log-summary", "python");
    let logs = example.fleet.mkdir("logs");
    // Sparse, and larger than the policy's memory.
    let mut log = std::fs::File::options().create_new(true).append(true).open(format!("{logs}/app.log")).unwrap();
    log.set_len(1 << 30).unwrap();
    log.write_all(b"\n2025-03-01T12:00:00Z ERROR job 1 died\n2025-03-01T12:00:01Z ERROR job 22 died\n").unwrap();
    let _listener = example.listen(&[("/var/log/app", &logs)]);
    let summary = r#"{"since": "2025-03-01T12:00:00+00:00", "levels": {"ERROR": 2}, "errors": {"job N died": 2}}"#;
    assert_eq!(example.ask("app.log"), format!("net.web1,0,{summary}\n"));
}

#[test]
fn window_in_c_guards_by_the_clock() {
    let example = Example::build("window", "c");
    // A window that opens some hours from now, and the answer from behind it.
    let answer = |opens_in: i64, hours: i64| {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
        let opens = now / 3600 + opens_in;
        let day = ["Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "Wed"][(opens / 24 % 7) as usize];
        let [from, until] = [opens, opens + hours].map(|hour| format!("\"{:02}:00\" # ", hour % 24));
        let changes =
            [("Sat Sun", day), ("from = ", &format!("from = {from}")), ("until = ", &format!("until = {until}"))];
        let _listener = example.fleet.listen(&["--guard", &example.manifest(&changes), "--policy", "builtin:echo"]);
        example.ask("through")
    };
    for (opens_in, hours) in [(0, 2), (-21, 23)] {
        assert_eq!(answer(opens_in, hours), "net.web1,0,through\n");
    }
    for (opens_in, hours) in [(2, 2), (-3, 2), (-25, 4)] {
        assert!(answer(opens_in, hours).starts_with("net.web1,-2,outside the maintenance window"));
    }
    example.rejects(("Sat Sun", "Sat Son"), "days must be like");
    example.rejects(("22:00", "25:00"), "from and until must be like");
    example.rejects(("until", "to"), "the settings are days, from and until");
}

#[test]
fn restart_in_rust_runs_a_command_and_remembers_it() {
    let example = Example::build("restart", "rust");
    let cargo = Run::new(paths::tool("cargo")).dir(paths::root().join("policies/examples/restart"));
    compile(cargo.args(&["test", "--locked"])).exits(0).prints("1 passed");

    let _listener = example.listen(&[("/usr/bin/systemctl", &example.fleet.script("echo \"$@\" >> calls"))]);
    assert_eq!(example.ask("nginx"), "net.web1,0,restarted nginx\n");
    assert_eq!(example.ask("nginx"), "net.web1,-2,nginx was just restarted by ops.admin\n");
    assert_eq!(example.fleet.read("calls"), "restart nginx\n");
}

#[test]
fn disk_usage_in_go_walks_a_folder() {
    let example = Example::build("disk-usage", "go");
    example.fleet.write("data/small", [0; 5]);
    example.fleet.write("data/large/deep/file", [0; 700]);
    let data = example.fleet.path("data");
    let _listener = example.listen(&[("/srv/app", &data)]);
    assert!(example.ask(&data).contains("net.web1,0,700 large\n5 small\n705 in all"));
    let outside = example.ask(&example.fleet.path("disk-usage"));
    assert!(outside.starts_with("net.web1,1,") && outside.contains("Bad file number"), "{outside}");
}
