//! What the listener holds after each batch, and whether that stays flat.

use std::fmt;

use harness::{Process, Usage};

use crate::figures::{median, number};
use crate::meter;

pub struct UsageSample {
    resident: f64,
    descriptors: usize,
    threads: u64,
}

impl UsageSample {
    pub fn of(listener: &Process) -> Self {
        let Usage { fds, threads, .. } = listener.usage();
        Self { resident: meter::resident(listener.pid()), descriptors: fds, threads }
    }
}

impl fmt::Display for UsageSample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { resident, descriptors, threads } = self;
        write!(f, "{resident:.1} MB, {descriptors} descriptors, {threads} threads")
    }
}

/// Prints the table, and gives whether nothing leaks. The first tenth is left out: the replay window
/// and the queues reach their size in it.
pub fn report(readings: &[UsageSample]) -> bool {
    let line = |name: &str, read: fn(&UsageSample) -> f64, allowance: f64| {
        let (values, tenth): (Vec<f64>, _) = (readings.iter().map(read).collect(), readings.len() / 10);
        let (early, late) = (median(&values[tenth..2 * tenth]), median(&values[values.len() - tenth..]));
        let is_flat = late - early <= allowance;
        let show = |value: f64| if value.fract() == 0.0 { value.to_string() } else { number(value) };
        let cells = [early, late, values.iter().copied().fold(0.0, f64::max), allowance].map(show).join(" | ");
        println!("| {name} | {cells} | {} |", if is_flat { "yes" } else { "**no**" });
        is_flat
    };
    println!("\n| The listener's | Second tenth | Last tenth | Most | May grow by | Flat |\n|---|---|---|---|---|---|");
    line("Resident memory, MB", |reading| reading.resident, 8.0)
        & line("Descriptors", |reading| reading.descriptors as f64, 0.0)
        & line("Threads", |reading| reading.threads as f64, 2.0)
}
