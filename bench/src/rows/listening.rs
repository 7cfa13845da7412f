//! The rows that put one listener under load.

use std::time::Duration;

use harness::Message;

use super::settings::RunSettings;
use crate::figures::{Goal, TableLine, median, quantile};
use crate::generator::{REQUESTS, frame};
use crate::measured::{MeasuredListener, echo_script};
use crate::meter;
use crate::requests::{ECHO, NO_DATA, payload};

pub fn burst(settings: &RunSettings) -> Vec<TableLine> {
    let [rate] = settings
        .alternate(|side| [MeasuredListener::echoing(side).burst(settings.size(side.pick(10_000, 1_000))).per_second]);
    vec![rate.line("Requests answered a second, `builtin:echo` against a script", "").goal(Goal::Higher(20.0))]
}

pub fn latency(settings: &RunSettings) -> Vec<TableLine> {
    let [middle, tail] = settings.alternate(|side| {
        let latencies = MeasuredListener::echoing(side).series(settings.size(side.pick(2_000, 500))).latencies;
        [median(&latencies), quantile(&latencies, 0.99)]
    });
    let [bare] = settings.alternate(|side| {
        [median(&MeasuredListener::start(side, NO_DATA, |run, _| run).series(settings.size(1_000)).latencies)]
    });
    vec![
        middle.line("The same, one at a time: median", "µs").goal(Goal::Lower(5.0)),
        tail.line("p99", "µs"),
        bare.line("The median with no policy and no script", "µs"),
    ]
}

pub fn foreign(settings: &RunSettings) -> Vec<TableLine> {
    let [together, apart] = settings.alternate(|side| {
        let mut measured = MeasuredListener::echoing(side);
        let together = overhear(&mut measured, settings.size(side.pick(20_000, 10_000)), None);
        [together, overhear(&mut measured, settings.size(300), Some(Duration::from_millis(1)))]
    });
    vec![
        together.line("Listener CPU for another node's message, in a burst", "µs").goal(Goal::Lower(30.0)),
        apart.line("The same, 1 ms apart", "µs"),
    ]
}

/// The CPU for each message that is signed by a peer, asks for a reply, and is meant for another node.
fn overhear(measured: &mut MeasuredListener, count: usize, pause: Option<Duration>) -> f64 {
    let foreign = |serial| Message::new("ping").to("net.other").payload(payload(serial)).asking();
    let frames: Vec<_> =
        (0..count).map(|serial| frame(REQUESTS, &foreign(serial).sign(&measured.fleet.admin.key))).collect();
    let writes = if pause.is_some() { frames } else { vec![frames.concat()] };
    // Its reply shows that all before it were read.
    let last = measured.sign(1);
    let (cpu, reply) = meter::cpu_each(measured.listener.pid(), count, || {
        for write in &writes {
            measured.generator.write(write);
            std::thread::sleep(pause.unwrap_or_default());
        }
        measured.generator.write(&last.frames[0]);
        measured.generator.receive()
    });
    measured.check(last, vec![reply]);
    cpu
}

pub fn no_script(settings: &RunSettings) -> Vec<TableLine> {
    let [together, apart] = settings.alternate(|side| {
        let mut measured = MeasuredListener::start(side, NO_DATA, |run, _| run);
        [measured.burst(settings.size(2_000)).cpu, measured.series(settings.size(1_000)).cpu]
    });
    vec![
        together.line("Listener CPU for a request with no script, in a burst", "µs").goal(Goal::Lower(3.0)),
        apart.line("The same, one at a time", "µs").goal(Goal::Lower(2.0)),
    ]
}

pub fn script(settings: &RunSettings) -> Vec<TableLine> {
    let [rate] = settings.alternate(|side| {
        [MeasuredListener::start(side, ECHO, |run, folder| run.arg(echo_script(folder)))
            .burst(settings.size(500))
            .per_second]
    });
    vec![rate.line("Requests answered a second, script against script", "").goal(Goal::Higher(1.3))]
}
