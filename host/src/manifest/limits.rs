//! A manifest's `[limits]`.

use std::time::Duration;

use anyhow::Result;

use crate::text::{TomlValue, optional, units};

const MAX_MEMORY: u64 = 4 << 30;
const MAX_CONCURRENCY: i64 = 128;

/// Time and memory keep their spelling in the manifest, which is how a reply names them.
#[derive(Clone)]
pub struct Limits {
    pub time: (Duration, String),
    pub memory: (u64, String),
    pub concurrency: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { time: (Duration::from_secs(10), "10s".into()), memory: (128 << 20, "128MiB".into()), concurrency: 16 }
    }
}

impl Limits {
    /// A policy that changes things takes one message at a time, unless it says otherwise.
    pub(super) fn read(limits: Option<TomlValue<'_>>, changes_things: bool) -> Result<Self> {
        let [time, memory, concurrency] =
            optional(limits, |limits| limits.fields(["time", "memory", "concurrency"]))?.unwrap_or_default();
        let usual = Self::default();
        Ok(Self {
            time: optional(time, |time| time.parsed(read_time))?.unwrap_or(usual.time),
            memory: optional(memory, |memory| memory.parsed(read_memory))?.unwrap_or(usual.memory),
            concurrency: optional(concurrency, read_concurrency)?.unwrap_or(if changes_things {
                1
            } else {
                usual.concurrency
            }),
        })
    }
}

fn read_time(text: &str) -> Result<(Duration, String), String> {
    match units::typed_duration(text)? {
        Duration::ZERO => Err("it must be more than 0".into()),
        time => Ok((time, text.to_owned())),
    }
}

fn read_memory(text: &str) -> Result<(u64, String), String> {
    match units::size(text)? {
        bytes @ 65_536..=MAX_MEMORY => Ok((bytes, text.to_owned())),
        _ => Err("it must be from 64KiB to 4GiB".into()),
    }
}

fn read_concurrency(item: TomlValue<'_>) -> Result<usize> {
    match item.integer()? {
        count @ 1..=MAX_CONCURRENCY => Ok(count as usize),
        _ => Err(item.error(format_args!("`concurrency` must be from 1 to {MAX_CONCURRENCY}"))),
    }
}
