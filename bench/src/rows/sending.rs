//! The rows that time a whole sending process, from spawn to exit.

use std::fs::File;
use std::process::{Command, Stdio};
use std::time::Instant;

use harness::{Fleet, Key, Message, WAIT_LIMIT, reply_subject};

use super::settings::RunSettings;
use crate::figures::{Goal, Samples, TableLine, count, median};
use crate::generator::{CHANNEL, LoadGenerator, REQUESTS, frame};
use crate::meter::millis;
use crate::requests::payload;

/// Runs the admin's program, and `meanwhile` beside it. Gives the time in ms, and the sorted lines of
/// its output. The harness would add to the time: it forks, and polls for the end.
pub fn time(fleet: &Fleet, args: &[&str], meanwhile: impl FnOnce()) -> (f64, Vec<String>) {
    let [out, log] = ["out", "log"].map(|name| File::create(fleet.path(name)).unwrap());
    let mut command = Command::new(&fleet.admin.program);
    command.args(["-c", &fleet.admin.config_path, "-S", CHANNEL]).args(args);
    command.env("XDG_STATE_HOME", fleet.path("state")).stdin(Stdio::null()).stdout(out).stderr(log);
    let spawned = Instant::now();
    let mut child = command.spawn().unwrap();
    meanwhile();
    let (status, time) = (child.wait().unwrap(), millis(spawned.elapsed()));
    assert!(status.success(), "{command:?} ended with {status}: {}", fleet.read("log"));
    let mut lines: Vec<String> = fleet.read("out").lines().map(Into::into).collect();
    lines.sort();
    (time, lines)
}

/// One `-r`, which must print exactly these sorted lines.
pub fn time_request(fleet: &Fleet, payload: &str, expected: &[String], meanwhile: impl FnOnce()) -> f64 {
    let (time, lines) = time(fleet, &["-r", "-t", &format!("{}s", WAIT_LIMIT.as_secs()), payload], meanwhile);
    let odd = lines.iter().zip(expected).find(|(line, expected)| line != expected);
    assert!(
        lines == expected,
        "-r printed {} lines for {} nodes; first mismatch: {odd:?}",
        lines.len(),
        expected.len()
    );
    time
}

pub fn send(settings: &RunSettings) -> Vec<TableLine> {
    let [time] = settings.alternate(|side| {
        let fleet = side.install(Fleet::new());
        let mut generator = LoadGenerator::connect(&fleet.servers[0], REQUESTS);
        let send = |payload: String| {
            let (time, _) = time(&fleet, &["-s", &payload], || {});
            let heard = generator.receive();
            assert_eq!((&heard.signer(), heard.message().text()), (&fleet.admin.key.public, payload));
            time
        };
        [median(&(0..settings.size(50)).map(payload).map(send).collect::<Vec<_>>())]
    });
    vec![time.line("`-s`, the whole process", "ms").goal(Goal::Lower(2.0))]
}

pub fn collect(settings: &RunSettings) -> Vec<TableLine> {
    let sizes = [1_000, 10_000].map(|nodes| settings.size(nodes));
    let [few, many] = sizes.map(|nodes| collect_from(settings, nodes));
    let growth = Samples { ours: many.ours.clone(), baseline: few.ours.clone() };
    let [small, large] = sizes.map(count);
    vec![
        few.line(format!("`-r` collecting {small} nodes' replies"), "ms"),
        many.line(format!("`-r` collecting {large}"), "ms").goal(Goal::Lower(5.0)),
        growth.line(format!("Linear: {large} against our own {small}"), "ms").goal(Goal::Within(12.0)),
    ]
}

fn collect_from(settings: &RunSettings, nodes: usize) -> Samples {
    let nodes: Vec<_> = (0..nodes).map(|serial| (format!("net.web{serial:05}"), Key::generate())).collect();
    let answer = |serial| format!("0,{}", payload(serial));
    let expected: Vec<_> =
        nodes.iter().enumerate().map(|(serial, (name, _))| format!("{name},{}", answer(serial))).collect();
    let [time] = settings.alternate(|side| {
        let mut fleet = side.install(Fleet::of(0));
        fleet.admin.edit(|config| nodes.iter().fold(config, |config, (name, key)| config.peer(name, key, "*")));
        // Only a reply that is bound to no request, as the original's are, can be signed beforehand.
        let replies: Vec<_> =
            nodes.iter().enumerate().map(|(serial, (_, key))| Message::reply(answer(serial)).sign(key)).collect();
        let mut generator = LoadGenerator::connect(&fleet.servers[0], REQUESTS);
        [time_request(&fleet, "all", &expected, || {
            let subject = reply_subject(&generator.receive().bytes);
            generator.write(&replies.iter().map(|reply| frame(&subject, reply)).collect::<Vec<_>>().concat());
        })]
    });
    time
}
