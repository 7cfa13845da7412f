//! The line above a table that says how and where it was measured.

use std::fs;

use harness::{Run, paths};

use crate::meter;

pub fn describe() -> String {
    let read = |path| fs::read_to_string(path).unwrap();
    let cpus = read("/proc/cpuinfo");
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    let server = Run::new(paths::tool("nats-server")).arg("--version").run().exits(0).out();
    format!(
        "`cargo xtask {}`, {} build, on {} cores of {}, {:.0} GB, Linux {}, {}. The load average was {} at the start.",
        std::env::args().skip(1).collect::<Vec<_>>().join(" "),
        if cfg!(debug_assertions) { "**debug**" } else { "release" },
        std::thread::available_parallelism().unwrap(),
        model.map_or(std::env::consts::ARCH, |(_, name)| name.trim()),
        meter::megabytes(&read("/proc/meminfo"), "MemTotal:") / 1e3,
        read("/proc/sys/kernel/osrelease").trim().split('-').next().unwrap(),
        server.trim().replace(": v", " "),
        read("/proc/loadavg").split(' ').next().unwrap(),
    )
}

/// With more than this percentage stolen, a figure says more about the neighbours than about the program.
const MOST_STOLEN: f64 = 3.0;

/// Does the work, and gives the percentage of the cores' time that a hypervisor gave to other guests meanwhile.
pub fn stolen_during<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let ticks = || {
        let stat = fs::read_to_string("/proc/stat").unwrap();
        let ticks: Vec<f64> = stat.split_whitespace().skip(1).take(8).map(|ticks| ticks.parse().unwrap()).collect();
        [ticks[7], ticks.iter().sum()]
    };
    let (before, value, after) = (ticks(), work(), ticks());
    (100.0 * (after[0] - before[0]) / (after[1] - before[1]).max(1.0), value)
}

/// What follows a row's name. Every row of a disturbed run is disturbed.
pub fn row_mark(stolen_in_run: f64, stolen_in_row: f64) -> &'static str {
    if stolen_in_run.max(stolen_in_row) > MOST_STOLEN { " **disturbed**" } else { "" }
}

/// The first line of the output.
pub fn run_mark(stolen_in_run: f64, most_in_a_row: f64) -> String {
    let mark = match [stolen_in_run, most_in_a_row].map(|stolen| stolen > MOST_STOLEN) {
        [true, _] => "**This run was disturbed: take no figure from it.** ",
        [_, true] => "**Some rows were disturbed: take no figure from those that are marked.** ",
        _ => "",
    };
    format!(
        "{mark}A hypervisor took {stolen_in_run:.1} % of the cores' time, and at most {most_in_a_row:.1} % in a row."
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn over_three_percent_is_disturbed() {
        assert!(run_mark(3.0, 3.0).starts_with("A hypervisor took 3.0 %"));
        assert!(run_mark(1.0, 3.1).starts_with("**Some rows were disturbed"));
        assert!(run_mark(3.1, 9.0).starts_with("**This run was disturbed"));
        assert_eq!(
            [row_mark(3.0, 3.0), row_mark(1.0, 3.1), row_mark(3.1, 0.0)],
            ["", " **disturbed**", " **disturbed**"]
        );
    }
}
