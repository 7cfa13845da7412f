//! A policy in an interpreted language, against the original running the same logic as a script.

use std::time::Duration;

use harness::{Folder, Run, paths};

use super::settings::RunSettings;
use crate::figures::{Goal, Samples, TableLine, median};
use crate::measured::{MeasuredListener, Side};
use crate::meter::{self, millis};
use crate::requests::VerbAndAnswer;

pub const BUILD_LIMIT: Duration = Duration::from_secs(900);
/// What the project from `remaphorectl policy new` does.
pub const HELLO: VerbAndAnswer = VerbAndAnswer { verb: "hello", answer: |name| format!("0,Hello, {name}") };

pub struct Language {
    name: &'static str,
    interpreter: &'static str,
    /// Makes the interpreter print its own path. The one on PATH may be a version manager's slow shim.
    locate: [&'static str; 2],
    script: &'static str,
}

pub const PYTHON: Language = Language {
    name: "python",
    interpreter: "python3",
    locate: ["-c", "import sys; print(sys.executable)"],
    script: "import sys\nif sys.argv[1] == 'hello':\n    sys.stdout.write(f'Hello, {sys.argv[2]}')\n",
};

pub const JAVASCRIPT: Language = Language {
    name: "js",
    interpreter: "node",
    locate: ["-p", "process.execPath"],
    script: "if (process.argv[2] === 'hello') process.stdout.write(`Hello, ${process.argv[3]}`);\n",
};

pub fn measure(settings: &RunSettings, language: &Language) -> Vec<TableLine> {
    let Language { name, interpreter, locate, script } = language;
    let project = Folder::new();
    project.remaphorectl(&["policy", "new", "--lang", name, "hello"]).run().exits(0);
    project.remaphorectl(&["policy", "build", "hello"]).spawn().wait_within(BUILD_LIMIT).exits(0);
    let real = Run::new(paths::tool(interpreter)).args(locate).run().exits(0).out();
    let script = project.executable("script", &format!("#!{real}{script}"));
    let (manifest, cache) = (project.path("hello/policy.toml"), project.mkdir("cache"));
    project.chmod("cache", 0o700);
    let start = |side| {
        MeasuredListener::start(side, HELLO, |run, _| match side {
            Side::Ours => run.env("XDG_CACHE_HOME", &cache).args(&["--policy", &manifest]),
            Side::Original => run.arg(&script),
        })
    };

    let cold = start(Side::Ours);
    let (cold_start, peak, compiled) =
        (millis(cold.start), meter::peak_resident(cold.listener.pid()), meter::resident(cold.listener.pid()));
    drop(cold);

    let [cached_start, cached, latency, rate, used] = settings.alternate(|side| {
        let (mut measured, count) = (start(side), settings.size(side.pick(200, 20)));
        let (pid, cached_start) = (measured.listener.pid(), millis(measured.start));
        let cached = meter::resident(pid);
        let latency = median(&measured.series(count).latencies) / 1e3;
        [cached_start, cached, latency, measured.burst(count).per_second, meter::resident(pid)]
    });
    let kept = 100.0 * (compiled - median(&cached.ours)).max(0.0) / (peak - median(&cached.ours));
    let once = |sample| Samples::alone(vec![sample]);
    vec![
        latency.line(format!("Median latency, a policy against a `{interpreter}` script"), "ms").goal(Goal::Lower(5.0)),
        rate.line("Requests answered a second, in a burst", "").goal(Goal::Higher(5.0)),
        once(cold_start).line("Cold start", "ms"),
        Samples::alone(cached_start.ours).line("Cached start", "ms"),
        Samples::alone(cached.ours).line("Resident after a cached start", "MB"),
        Samples::alone(used.ours).line("Resident after the burst", "MB"),
        once(peak).line("Resident at the peak of compiling", "MB"),
        once(compiled).line("Resident after compiling", "MB"),
        once(kept).line("Share of the memory for compiling that stays", "%").goal(Goal::AtMost(10.0)),
    ]
}
