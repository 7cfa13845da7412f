//! The wall clock, as the wire counts it, and waiting for a deadline.

use std::time::{SystemTime, UNIX_EPOCH};

/// Nanoseconds since 1970, held inside the range that the wire can carry.
pub fn now_ns() -> u64 {
    let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    since.as_nanos().min(i64::MAX as u128) as u64
}

/// RFC 3339 in UTC, to the millisecond.
pub fn format(time_ns: u64) -> String {
    format!("{:.3}", jiff::Timestamp::from_nanosecond(time_ns.into()).unwrap_or(jiff::Timestamp::MAX))
}

/// Sleeps until `deadline`; with none, for ever and without a timer.
pub async fn sleep_until(deadline: Option<tokio::time::Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}
