//! The wall clock, as the wire counts it, and waiting for a deadline.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::protocol::keys;

/// Nanoseconds since 1970, held inside the range that the wire can carry.
pub fn now_ns() -> u64 {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_nanos().min(i64::MAX as u128) as u64
}

/// When the host was started, by the wall clock. It changes when that clock is set.
pub fn boot_time_ns() -> u64 {
    now_ns().saturating_sub(since_boot_ns())
}

/// Nanoseconds since the boot. Unlike the timers' clock, it counts a suspend.
pub fn since_boot_ns() -> u64 {
    // SAFETY: all zeros is a valid `timespec`, and the call only writes to it.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time);
        time
    };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The time from now to a moment of [`since_boot_ns`].
pub fn until_ns(since_boot: u64) -> Duration {
    Duration::from_nanos(since_boot.saturating_sub(since_boot_ns()))
}

/// RFC 3339 in UTC, to the millisecond.
pub fn format(time_ns: u64) -> String {
    format!("{:.3}", jiff::Timestamp::from_nanosecond(time_ns.into()).unwrap_or(jiff::Timestamp::MAX))
}

/// RFC 3339.
pub fn parse(text: &str) -> Option<u64> {
    text.parse::<jiff::Timestamp>().ok()?.as_nanosecond().try_into().ok()
}

/// That long after `time_ns`, inside the range that the wire can carry.
pub fn after(time_ns: u64, duration: Duration) -> u64 {
    (u128::from(time_ns) + duration.as_nanos()).min(i64::MAX as u128) as u64
}

/// Sleeps until `deadline`; with none, for ever and without a timer.
pub async fn sleep_until(deadline: Option<tokio::time::Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}

/// A random part of `most`, so that many nodes do not act at one moment.
pub fn jitter(most: Duration) -> Duration {
    most * u32::from(keys::random::<1>()[0]) / 256
}
