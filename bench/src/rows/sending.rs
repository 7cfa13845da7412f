//! The rows that time a whole sending process, from spawn to exit.

use std::collections::BTreeMap;
use std::fs::File;
use std::process::{Command, Stdio};
use std::time::Instant;

use harness::{Fleet, Folder, Key, Message, WAIT_LIMIT, reply_subject};

use super::settings::RunSettings;
use crate::figures::{Goal, Samples, TableLine, count, median};
use crate::generator::{CHANNEL, LoadGenerator, REQUESTS, frame};
use crate::measured::Side;
use crate::meter::millis;
use crate::requests::payload;

/// Runs the admin's program, and `meanwhile` beside it. Gives the time in ms, and the sorted lines of
/// its output. The harness would add to the time: it forks, and polls for the end.
pub fn time(fleet: &Fleet, args: &[&str], meanwhile: impl FnOnce()) -> (f64, Vec<String>) {
    let mut command = Command::new(&fleet.admin.program);
    command.args(["-c", &fleet.admin.config_path, "-S", CHANNEL]).args(args);
    time_command(fleet, &mut command, meanwhile)
}

/// The same for any command.
pub fn time_command(folder: &Folder, command: &mut Command, meanwhile: impl FnOnce()) -> (f64, Vec<String>) {
    let [out, log] = ["out", "log"].map(|name| File::create(folder.path(name)).unwrap());
    command.env("XDG_STATE_HOME", folder.path("state")).stdin(Stdio::null()).stdout(out).stderr(log);
    let spawned = Instant::now();
    let mut child = command.spawn().unwrap();
    meanwhile();
    let (status, time) = (child.wait().unwrap(), millis(spawned.elapsed()));
    assert!(status.success(), "{command:?} ended with {status}: {}", folder.read("log"));
    let mut lines: Vec<String> = folder.read("out").lines().map(Into::into).collect();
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
    vec![time.line("`-s`, the whole process", "ms").goal(Goal::Lower(2.5))]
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
    let nodes = FakeNodes::new(nodes, payload);
    let expected = nodes.lines();
    let [time] = settings.alternate(|side| {
        let (fleet, mut answer) = nodes.stage(side);
        [time_request(&fleet, "all", &expected, &mut answer)]
    });
    time
}

pub fn group(settings: &RunSettings) -> Vec<TableLine> {
    let sizes = [1_000, 10_000].map(|nodes| settings.size(nodes));
    let [small, large] = sizes.map(count);
    let line = |(kind, output): (&str, fn(usize) -> String)| {
        let [baseline, ours] = sizes.map(|nodes| group_from(settings, &FakeNodes::new(nodes, output)).ours);
        let measure = format!("Linear: `--group` over {large} {kind} replies, against {small}");
        Samples { ours, baseline }.line(measure, "ms").goal(Goal::Within(12.0))
    };
    vec![line(("equal", |_| payload(0))), line(("distinct", payload))]
}

fn group_from(settings: &RunSettings, nodes: &FakeNodes) -> Samples {
    let mut groups: BTreeMap<_, Vec<&str>> = BTreeMap::new();
    nodes.0.iter().for_each(|(name, _, output)| groups.entry(output).or_default().push(name));
    let lines = |(output, names): (&String, Vec<&str>)| {
        let plural = if names.len() == 1 { "" } else { "s" };
        [format!("== {} node{plural} ok: {}", names.len(), names.join(",")), format!("  {output}")]
    };
    let mut expected: Vec<_> = groups.into_iter().flat_map(lines).collect();
    expected.sort();
    let [time] = settings.repeat(|| {
        let (fleet, mut answer) = nodes.stage(Side::Ours);
        let (time, lines) = time(&fleet, &["-r", "-t", "2m", "--group", "all"], &mut answer);
        assert!(lines == expected, "--group printed the wrong {} lines, and {} were due", lines.len(), expected.len());
        [time]
    });
    time
}

/// Nodes with no process: the name, the key and the output of each.
pub struct FakeNodes(pub Vec<(String, Key, String)>);

impl FakeNodes {
    pub fn new(nodes: usize, output: fn(usize) -> String) -> Self {
        Self((0..nodes).map(|serial| (format!("net.web{serial:05}"), Key::generate(), output(serial))).collect())
    }

    /// What `-r` prints for them, sorted.
    pub fn lines(&self) -> Vec<String> {
        self.0.iter().map(|(name, _, output)| format!("{name},0,{output}")).collect()
    }

    /// Makes them peers of the admin.
    pub fn introduce(&self, fleet: &mut Fleet) {
        fleet.admin.edit(|config| self.0.iter().fold(config, |config, (name, key, _)| config.peer(name, key, "*")));
    }

    /// A fleet whose admin knows them, and the work of answering its next request for all of them.
    pub fn stage(&self, side: Side) -> (Fleet, impl FnMut()) {
        let mut fleet = side.install(Fleet::of(0));
        self.introduce(&mut fleet);
        // Only a reply that is bound to no request, as the original's are, can be signed beforehand.
        let replies: Vec<_> =
            self.0.iter().map(|(_, key, output)| Message::reply(format!("0,{output}")).sign(key)).collect();
        let mut generator = LoadGenerator::connect(&fleet.servers[0], REQUESTS);
        (fleet, move || {
            let subject = reply_subject(&generator.receive().bytes);
            generator.write(&replies.iter().map(|reply| frame(&subject, reply)).collect::<Vec<_>>().concat());
        })
    }
}
