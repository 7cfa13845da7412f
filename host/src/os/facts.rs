//! Facts about this host. One that the system withholds is empty or 0.

use std::fs::read_to_string;

fn text(path: &str) -> String {
    read_to_string(path).unwrap_or_default().trim().to_owned()
}

fn numbers<const N: usize>(path: &str) -> [f64; N] {
    let text = text(path);
    let mut words = text.split_whitespace();
    [(); N].map(|()| words.next().and_then(|word| word.parse().ok()).unwrap_or(0.0))
}

pub fn hostname() -> String {
    text("/proc/sys/kernel/hostname")
}

pub fn os() -> String {
    let release =
        read_to_string("/etc/os-release").or_else(|_| read_to_string("/usr/lib/os-release")).unwrap_or_default();
    let name = release.lines().find_map(|line| line.strip_prefix("PRETTY_NAME="));
    name.unwrap_or("Linux").trim_matches(['"', '\'']).to_owned()
}

pub fn kernel() -> String {
    text("/proc/sys/kernel/osrelease")
}

pub fn uptime_seconds() -> u64 {
    numbers::<1>("/proc/uptime")[0] as u64
}

/// Over one, five and fifteen minutes.
pub fn load() -> [f64; 3] {
    numbers("/proc/loadavg")
}

/// The total and the available bytes.
pub fn memory() -> [u64; 2] {
    let text = text("/proc/meminfo");
    ["MemTotal:", "MemAvailable:"].map(|name| {
        let kib = text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse::<u64>().ok());
        kib.unwrap_or(0).saturating_mul(1024)
    })
}
