//! What a process uses, more finely than the tests need to know. Memory is in MB of 10⁶ bytes.

use std::collections::HashMap;
use std::fs;
use std::time::Duration;

/// The CPU time of all of a process's threads, and none of its children's.
pub fn cpu(pid: u32) -> Duration {
    let mut clock = 0;
    // SAFETY: the call writes only through the pointer that it is given.
    let is_found = unsafe { libc::clock_getcpuclockid(pid as libc::pid_t, &mut clock) == 0 };
    is_found
        .then(|| read_clock(clock))
        .flatten()
        .unwrap_or_else(|| panic!("cannot read the CPU clock of process {pid}"))
}

/// Unlike an `Instant`, it can be compared with another process's.
pub fn monotonic_ns() -> u64 {
    read_clock(libc::CLOCK_MONOTONIC).unwrap().as_nanos() as u64
}

fn read_clock(clock: libc::clockid_t) -> Option<Duration> {
    let mut time = libc::timespec::default();
    // SAFETY: the call writes only through the pointer that it is given.
    let is_read = unsafe { libc::clock_gettime(clock, &mut time) == 0 };
    is_read.then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// The CPU time that a process uses during `work`, in µs for each of `count` items.
pub fn cpu_each<T>(pid: u32, count: usize, work: impl FnOnce() -> T) -> (f64, T) {
    let before = cpu(pid);
    let value = work();
    (micros(cpu(pid) - before) / count as f64, value)
}

/// The CPU time of all our children that have ended and been waited for.
pub fn children_cpu() -> Duration {
    // SAFETY: zeros are a valid `rusage`, and the call writes only through the pointer that it is given.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage), 0, "cannot read the children's CPU time");
        usage
    };
    [usage.ru_utime, usage.ru_stime]
        .iter()
        .map(|time| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000))
        .sum()
}

pub fn resident(pid: u32) -> f64 {
    megabytes(&read(pid, "smaps_rollup"), "Rss:")
}

pub fn anonymous(pid: u32) -> f64 {
    megabytes(&read(pid, "smaps_rollup"), "Anonymous:")
}

/// Resident memory, with each shared page divided among the processes that share it.
pub fn proportional(pid: u32) -> f64 {
    megabytes(&read(pid, "smaps_rollup"), "Pss:")
}

pub fn peak_resident(pid: u32) -> f64 {
    megabytes(&read(pid, "status"), "VmHWM:")
}

/// How often each thread has gone to sleep, by its id.
pub fn sleeps(pid: u32) -> HashMap<u32, u64> {
    let of_thread = |entry: std::io::Result<fs::DirEntry>| {
        let entry = entry.ok()?;
        let status = fs::read_to_string(entry.path().join("status")).ok()?;
        Some((entry.file_name().to_str()?.parse().ok()?, number(&status, "voluntary_ctxt_switches:")))
    };
    fs::read_dir(format!("/proc/{pid}/task")).unwrap().filter_map(of_thread).collect()
}

pub fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

pub fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

/// A line of /proc that counts in KiB.
pub fn megabytes(text: &str, key: &str) -> f64 {
    number(text, key) as f64 * 1024.0 / 1e6
}

fn number(text: &str, key: &str) -> u64 {
    let rest = text.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_else(|| panic!("/proc has no {key}"));
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

fn read(pid: u32, file: &str) -> String {
    fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_else(|error| panic!("process {pid} is gone: {error}"))
}
