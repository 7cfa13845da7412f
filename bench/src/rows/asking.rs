//! Asking ten nodes, beside `serf query` and `consul exec`, and what such a node costs while it is idle.

use std::collections::HashSet;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use harness::{Fleet, wait_for};

use super::fleet::Listeners;
use super::settings::RunSettings;
use crate::figures::{Goal, Samples, TableLine, median};
use crate::generator::CHANNEL;
use crate::measured::{Side, echo_script};
use crate::meter::{self, micros, millis};
use crate::peers::Peer;
use crate::requests::payload;

const NODES: usize = 10;
/// The default of both peers.
const GOSSIP_INTERVAL: Duration = Duration::from_millis(200);
const PEERS: [(Peer, &str); 2] = [(Peer::Serf, "`serf query`"), (Peer::Consul, "`consul exec`")];

#[derive(Clone, Copy, PartialEq)]
enum Nodes {
    Policy,
    Script,
    Peer(Peer),
}

pub fn measure(settings: &RunSettings) -> Vec<TableLine> {
    let peers = PEERS.into_iter().filter(|(peer, _)| peer.is_present()).map(|(peer, _)| Nodes::Peer(peer));
    let cases = [Nodes::Policy, Nodes::Script].into_iter().chain(peers).collect();
    let [time, memory, cpu] = settings.take_turns(cases, |nodes| match nodes {
        Nodes::Peer(peer) => of_peer(settings, peer),
        _ => of_ours(settings, nodes),
    });
    let mut lines = Vec::new();
    for (of, measure, unit, goal) in [
        (time, "The last of 10 nodes' answers", "ms", Some(Goal::Lower(25.0))),
        (memory, "An idle node's resident memory", "MB", None),
        (cpu, "An idle node's CPU in a second", "µs", None),
    ] {
        for (ours, handler, goal) in [(Nodes::Policy, "a policy", goal), (Nodes::Script, "a script", None)] {
            lines.extend(PEERS.map(|(peer, name)| {
                let samples = Samples { ours: of(ours), baseline: of(Nodes::Peer(peer)) };
                peer.line(samples, &format!("{measure}: {handler}, against {name}"), unit, goal)
            }));
        }
    }
    lines
}

fn of_ours(settings: &RunSettings, nodes: Nodes) -> [f64; 3] {
    let fleet = Fleet::of(NODES);
    let handler = if nodes == Nodes::Policy { Side::Ours.echo(&fleet) } else { vec![echo_script(&fleet)] };
    // Compiling the policy would leave memory behind.
    fleet.listen(&["--policy", "builtin:echo"]).stop();
    let listeners = Listeners::start(&fleet, |_, command| _ = command.args(&handler));
    round(settings, &listeners.pids(), |payload| {
        let mut command = Command::new(&fleet.admin.program);
        command.args(["-c", &fleet.admin.config_path, "-S", CHANNEL, "-r", "-t", "20s", payload]);
        last_answer(command.env("XDG_STATE_HOME", fleet.path("state")), payload).expect("a listener did not answer")
    })
}

fn of_peer(settings: &RunSettings, peer: Peer) -> [f64; 3] {
    // Consul's first agent is its server, which is no node, as nats-server is none of ours.
    let servers = usize::from(peer == Peer::Consul);
    let mut agents = vec![peer.start(None)];
    while agents.len() < servers + NODES {
        agents.push(peer.start(agents.first()));
    }
    let ask = |payload: &str| {
        let mut command = match peer {
            Peer::Serf => agents[0].client(&["query", "-no-ack", "-timeout", "2s", "echo", payload]),
            _ => agents[0].client(&["exec", &format!("printf %s {payload}")]),
        };
        // Gossip may miss a node. Such a try is not counted.
        wait_for("an answer from every agent", || last_answer(&mut command, payload))
    };
    ask("greeting");
    round(settings, &Vec::from_iter(agents[servers..].iter().map(|agent| agent.process.pid())), ask)
}

/// The median time of `ask`, and the median node's memory and CPU while it is idle.
fn round(settings: &RunSettings, pids: &[u32], ask: impl Fn(&str) -> f64) -> [f64; 3] {
    let (rest, seconds, asks) = if settings.quick { (0, 1, 1) } else { (3, 9, 5) };
    sleep(Duration::from_secs(rest));
    let before: Vec<_> = pids.iter().map(|&pid| meter::cpu(pid)).collect();
    sleep(Duration::from_secs(seconds));
    let cpu = pids.iter().zip(before).map(|(&pid, before)| micros(meter::cpu(pid) - before) / seconds as f64);
    let (cpu, memory) = (Vec::from_iter(cpu), Vec::from_iter(pids.iter().map(|&pid| meter::resident(pid))));
    let ask = |serial: u32| {
        // A peer's client ends on a timer, so each would otherwise start at the same point between two gossips.
        sleep(GOSSIP_INTERVAL / asks * serial);
        ask(&payload(serial as usize))
    };
    [median(&Vec::from_iter((0..asks).map(ask))), median(&memory), median(&cpu)]
}

/// The ms from spawn until each node's line ends in the payload. The peers' clients wait on after that.
fn last_answer(command: &mut Command, payload: &str) -> Option<f64> {
    let (spawned, mut answers, mut time) = (Instant::now(), HashSet::new(), None);
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap();
    for line in BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap) {
        if line.ends_with(payload) && answers.insert(line) && answers.len() == NODES {
            time = Some(millis(spawned.elapsed()));
        }
    }
    let is_success = child.wait().unwrap().success();
    time.filter(|_| is_success)
}
