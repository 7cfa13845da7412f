//! The bounds on one instance, and the words in which a reply names them.

use std::fmt;

use wasmtime::component::ResourceTableError;
use wasmtime::{GcHeapOutOfMemory, ResourceLimiter, Trap};
use wasmtime_wasi::I32Exit;

use super::pool::MAX_BLOCKING;
use crate::manifest::Limits;

/// Open files, streams, requests and the like.
pub const MAX_HANDLES: usize = 512;
pub const MAX_STACK_BYTES: usize = 1 << 20;
/// The most that WASI reads ahead on a stream, or that one write to a stream may bring.
pub const STREAM_BYTES: usize = 64 << 10;

/// Why the host ended a call.
#[derive(Debug)]
pub enum EndCause {
    Time,
    Memory,
    /// In what the host holds for it.
    HostMemory,
    /// Its time ran out before it could start.
    ThreadsBlocked,
    /// No fault of the policy's.
    Interrupted(&'static str),
}

impl fmt::Display for EndCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

impl std::error::Error for EndCause {}

/// Adds up all memories and tables of an instance. None of them can shrink, so this is also the peak.
pub struct MemoryMeter {
    pub used: u64,
    pub limit: u64,
}

impl MemoryMeter {
    /// A trap, and not a refusal, so that the reply can name the limit.
    fn grow(&mut self, current: usize, desired: usize, maximum: Option<usize>, unit: u64) -> wasmtime::Result<bool> {
        let used = self.used.saturating_add((desired.saturating_sub(current) as u64).saturating_mul(unit));
        if used > self.limit {
            return Err(EndCause::Memory.into());
        }
        let fits = maximum.is_none_or(|maximum| desired <= maximum);
        if fits {
            self.used = used;
        }
        Ok(fits)
    }
}

impl ResourceLimiter for MemoryMeter {
    fn memory_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> wasmtime::Result<bool> {
        self.grow(current, desired, maximum, 1)
    }

    fn table_growing(&mut self, current: usize, desired: usize, maximum: Option<usize>) -> wasmtime::Result<bool> {
        self.grow(current, desired, maximum, size_of::<usize>() as u64)
    }
}

/// Why a call ended, for the sender.
pub fn cause(error: &wasmtime::Error, limits: &Limits) -> String {
    let root = error.root_cause().to_string();
    let cause = if error.is::<GcHeapOutOfMemory<()>>() { Some(&EndCause::Memory) } else { error.downcast_ref() };
    match (cause, error.downcast_ref(), error.downcast_ref()) {
        (Some(EndCause::Time), ..) => format!("went over its time limit of {}", limits.time.1),
        (Some(EndCause::Memory), ..) => format!("went over its memory limit of {}", limits.memory.1),
        (Some(EndCause::HostMemory), ..) => {
            format!("went over its memory limit of {} with its open requests and streams", limits.memory.1)
        }
        (Some(EndCause::ThreadsBlocked), ..) => format!(
            "went over its time limit of {}, since earlier calls still block all of its {MAX_BLOCKING} threads",
            limits.time.1
        ),
        (Some(EndCause::Interrupted(cause)), ..) => format!("was ended because {cause}"),
        (_, Some(Trap::StackOverflow), _) => format!("went over its stack limit of {}MiB", MAX_STACK_BYTES >> 20),
        (_, Some(trap), _) => trap.to_string(),
        (.., Some(I32Exit(status))) => format!("exited with status {status} instead of returning"),
        _ if root == ResourceTableError::Full.to_string() || root.contains("handle limit") => {
            format!("went over its limit of {MAX_HANDLES} handles")
        }
        _ => root,
    }
}
