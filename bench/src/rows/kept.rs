//! Kept messages and jobs, on one server with JetStream: sending, catching up, waiting, and showing.

use std::process::Command;
use std::time::Instant;

use harness::{Fleet, Folder, paths};

use super::sending::{self, FakeNodes};
use super::settings::RunSettings;
use crate::figures::{Goal, Samples, TableLine, count, median};
use crate::generator::{CHANNEL, LoadGenerator, REQUESTS, frame};
use crate::kept::listener::KeptListener;
use crate::kept::message::{self, KEEP, KeptMessage};
use crate::kept::store::{self, StoreWriter};
use crate::measured::Side;
use crate::meter::{self, millis};
use crate::requests::payload;

pub fn send(settings: &RunSettings) -> Vec<TableLine> {
    let runs = settings.size(50);
    let [time] = settings.against([&["-s", "--keep", KEEP][..], &["-s"]], |flags| {
        let fleet = store::fleet(1);
        let mut generator = LoadGenerator::connect(&fleet.servers[0], REQUESTS);
        let send = |payload: String| {
            let (time, _) = sending::time(&fleet, &[*flags, &[&payload]].concat(), || {});
            let heard = generator.receive();
            assert_eq!((&heard.signer(), heard.message().text()), (&fleet.admin.key.public, payload));
            time
        };
        let times: Vec<_> = (0..runs).map(payload).map(send).collect();
        let stored = if flags.contains(&"--keep") { runs } else { 0 };
        assert_eq!(store::info(&fleet.servers[0])["state"]["messages"], stored, "the messages in the store");
        [median(&times)]
    });
    vec![time.line("`-s --keep`, the whole process, against `-s`", "ms").goal(Goal::Within(1.5))]
}

/// A fleet of one node, whose store has the messages with these serial numbers.
fn holding(serials: std::ops::Range<usize>) -> Fleet {
    let fleet = store::fleet(1);
    StoreWriter::fill(&fleet.servers[0], serials.map(|serial| KeptMessage::sign(serial, "**", &fleet.admin.key).entry));
    fleet
}

pub fn catch_up(settings: &RunSettings) -> Vec<TableLine> {
    let [few, many] = [10_000, 100_000].map(|messages| settings.size(messages));
    let [empty, short, long] = [0, few, many].map(|messages| holding(0..messages));
    // Compiling the policy would set the peak.
    empty.listen(&["--policy", "builtin:echo"]).stop();
    let [rate, peak] =
        settings.against([(&short, false), (&empty, true)], |&(fleet, is_live)| take(fleet, few, is_live));
    let [long_rate, long_peak] = settings.repeat(|| take(&long, many, false));
    let [few, many] = [few, many].map(count);
    vec![
        rate.line(format!("Messages a second, catching up on {few} kept ones, against a live burst"), "")
            .goal(Goal::Higher(0.5)),
        long_rate.line(format!("The same, catching up on {many}"), ""),
        Samples { ours: long_peak.ours, baseline: peak.ours }
            .line(format!("Flat: the listener's peak memory for {many}, against {few}"), "MB")
            .goal(Goal::Within(1.5)),
    ]
}

/// A new listener takes the messages, from the store or live. Gives how many a second, and its peak memory.
fn take(fleet: &Fleet, messages: usize, is_live: bool) -> [f64; 2] {
    let live = |serial| frame(REQUESTS, &KeptMessage::sign(serial, "**", &fleet.admin.key).plain);
    let burst: Option<Vec<u8>> = is_live.then(|| (0..messages).flat_map(live).collect());
    let (mut generator, state) = (LoadGenerator::connect(&fleet.servers[0], "unused"), Folder::new());
    let mut listener = KeptListener::start(fleet.node(), &state.path("state"), &["--policy", "builtin:echo"]);
    let mut start = listener.said().ready_at.unwrap();
    if let Some(burst) = burst {
        start = Instant::now();
        generator.write(&burst);
    }
    listener.wait("the last message", |said| said.begun.len() >= messages);
    let peak = meter::peak_resident(listener.process().pid());
    listener.stop();
    let mut said = listener.said();
    said.begun.sort();
    assert!(said.begun.iter().copied().eq(0..messages), "the listener did not take each message once");
    [messages as f64 / (said.last_begun_at.unwrap() - start).as_secs_f64(), peak]
}

pub fn wait(settings: &RunSettings) -> Vec<TableLine> {
    let others = settings.size(100_000);
    let (name, fleets) = (message::name(others), [0, others].map(|first| holding(first..others + 1)));
    let [time, cpu] = settings.against(fleets, |fleet| {
        let wait = |_| {
            let mut command = Command::new(paths::remaphore());
            command.args(["-c", &fleet.node().config_path, "-S", CHANNEL, "-t", "2m", "--json"]);
            let before = meter::children_cpu();
            let (time, lines) = sending::time_command(fleet, command.args(["-u", &name, "--since", KEEP]), || {});
            assert!(matches!(&lines[..], [line] if line.contains(&payload(others))), "the wait printed {lines:?}");
            (time, millis(meter::children_cpu() - before))
        };
        let (times, cpus): (Vec<_>, Vec<_>) = (0..settings.size(20)).map(wait).unzip();
        [median(&times), median(&cpus)]
    });
    vec![
        time.line(format!("A wait for one id among {} kept messages, against among none", count(others)), "ms"),
        cpu.line("Its CPU", "ms").goal(Goal::Within(1.5)),
    ]
}

pub fn job_show(settings: &RunSettings) -> Vec<TableLine> {
    let nodes = FakeNodes::new(settings.size(10_000), payload);
    let expected = nodes.lines();
    let [time] = settings.against([true, false], |&is_job| {
        if !is_job {
            let (fleet, mut answer) = nodes.stage(Side::Ours);
            return [sending::time_request(&fleet, "all", &expected, &mut answer)];
        }
        let mut fleet = store::fleet(0);
        nodes.introduce(&mut fleet);
        let job = sending::time(&fleet, &["-r", "--keep", KEEP, "--detach", "all"], || {}).1.concat();
        let replies = nodes
            .0
            .iter()
            .map(|(name, key, output)| message::job_reply(&job, &fleet.admin.key, (name, key), &format!("0,{output}")));
        StoreWriter::fill(&fleet.servers[0], replies);
        let mut command = Command::new(paths::remaphorectl());
        command.args(["-c", &fleet.admin.config_path, "job", "show", &job]);
        let (time, lines) = sending::time_command(&fleet, &mut command, || {});
        assert!(lines == expected, "`job show` printed the wrong {} lines for {} nodes", lines.len(), expected.len());
        [time]
    });
    let measure = format!("`job show` for {} nodes, against `-r` collecting their replies", count(expected.len()));
    vec![time.line(measure, "ms").goal(Goal::Within(2.0))]
}
