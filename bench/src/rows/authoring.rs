//! How long a policy's author waits for a result, and what an SDK adds to a reply.

use std::time::Instant;

use harness::{Folder, Run, paths};

use super::languages::{BUILD_LIMIT, HELLO};
use super::settings::RunSettings;
use crate::figures::{Goal, Samples, TableLine, median};
use crate::measured::{MeasuredListener, Side};

/// Each with its `--lang`, its name, its source, and the goal for an edit in seconds.
const LANGUAGES: [(&str, &str, &str, f64); 6] = [
    ("rust", "Rust", "src/lib.rs", 5.0),
    ("python", "Python", "policy.py", 30.0),
    ("js", "JavaScript", "policy.js", 30.0),
    ("ts", "TypeScript", "policy.ts", 30.0),
    ("go", "Go", "main.go", 5.0),
    ("c", "C", "policy.c", 5.0),
];

/// `remaphorectl policy ARGS` in the project `name`, with caches that only this folder's commands have filled.
fn policy(folder: &Folder, name: &str, args: &[&str]) {
    let run = Run::new(paths::remaphorectl()).dir(folder.path(name)).arg("policy").args(args);
    let run = run.env("XDG_CACHE_HOME", folder.path("cache")).env("CARGO_TARGET_DIR", folder.path("target"));
    run.spawn().wait_within(BUILD_LIMIT).exits(0);
}

fn seconds(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

pub fn waits(settings: &RunSettings) -> Vec<TableLine> {
    let lines = |(language, name, source, goal): (&str, &str, &str, f64)| {
        let [first, next] = settings.repeat(|| {
            let folder = Folder::new();
            let build_and_test = || ["build", "test"].into_iter().for_each(|step| policy(&folder, "hello", &[step]));
            let first = seconds(|| {
                policy(&folder, ".", &["new", "--lang", language, "hello"]);
                build_and_test();
            });
            for file in [source, "cases.toml"].map(|file| format!("hello/{file}")) {
                folder.write(&file, folder.read(&file).replace("Hello, ", "Howdy, "));
            }
            [first, seconds(build_and_test)]
        });
        [
            first.line(format!("{name}: from `policy new` to a passing test"), "s").goal(Goal::AtMost(60.0)),
            next.line(format!("{name}: from an edit to the next result"), "s").goal(Goal::AtMost(goal)),
        ]
    };
    LANGUAGES.into_iter().flat_map(lines).collect()
}

/// The projects of release 0.1 use no SDK in these languages.
pub fn sdk_latency(settings: &RunSettings) -> Vec<TableLine> {
    let line = |(language, name): (&str, &str)| {
        let folder = Folder::new();
        let archive = paths::fixture("projects-0.1.tar.gz");
        Run::new("tar").arg("-xf").arg(archive).arg(language).dir(folder.dir()).run().exits(0);
        policy(&folder, ".", &["new", "--lang", language, "hello"]);
        ["hello", language].into_iter().for_each(|project| policy(&folder, project, &["build"]));
        let both = RunSettings { sides: vec![Side::Ours, Side::Original], ..*settings };
        let [latency]: [Samples; 1] = both.alternate(|side| {
            let manifest = folder.path(&format!("{}/policy.toml", side.pick("hello", language)));
            let mut measured = MeasuredListener::start(Side::Ours, HELLO, |run, _| run.args(&["--policy", &manifest]));
            [median(&measured.series(settings.size(500)).latencies) / 1e3]
        });
        latency.line(format!("{name}: median latency on the SDK, against none"), "ms").goal(Goal::Within(1.1))
    };
    [("python", "Python"), ("js", "JavaScript"), ("go", "Go")].map(line).into()
}
