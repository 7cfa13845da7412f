//! A bad day for a listener: odd scripts, typed configs, wrong clocks and floods.

mod clocks;
mod configs;
mod floods;
mod interruptions;
mod queue;
mod scripts;

const MIB: u64 = 1 << 20;

/// How many messages a log accounts for: those in its lines that hold `line`, and those that it
/// only counted, under `kind`.
fn messages_in_log(log: &str, line: &str, kind: &str) -> u64 {
    let summary = format!(" more messages were not logged one by one: {kind}");
    let number = |text: &str| text.rsplit(' ').next()?.parse::<u64>().ok();
    let messages = |text: &str| match text.strip_suffix(&summary) {
        Some(start) => number(start),
        None if text.contains(line) => text.split_once(" unverified").map_or(Some(1), |(start, _)| number(start)),
        None => None,
    };
    log.lines().filter_map(messages).sum()
}
