//! The short form of a soak, which CI runs.

use std::time::Duration;

use harness::Run;

/// The soak bounds each of its own waits.
const LIMIT: Duration = Duration::from_secs(600);

#[test]
fn locks_keep_their_limit_through_one_round_of_kills_and_freezes() {
    let soak = Run::new(env!("CARGO_BIN_EXE_bench")).args(&["soak", "locks", "--seconds", "0"]).spawn();
    soak.wait_within(LIMIT).exits(0).prints("| The most at once | 1 | 3 |");
}
