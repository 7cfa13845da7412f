//! Real listener processes by the hundred, on a cluster of three servers.

use std::fs::File;
use std::process::{Command, Stdio};

use harness::{Fleet, Node, Server, wait_until};

use super::sending;
use super::settings::RunSettings;
use crate::children::OwnedChild;
use crate::figures::{Samples, TableLine, count};
use crate::generator::CHANNEL;
use crate::meter;
use crate::requests::payload;

/// Listeners that start at once. Many more would keep each other from connecting in time.
const WAVE: usize = 25;

pub fn measure(settings: &RunSettings) -> Vec<TableLine> {
    [100, 1_000].into_iter().flat_map(|nodes| of(settings, settings.size(nodes))).collect()
}

fn of(settings: &RunSettings, nodes: usize) -> [TableLine; 4] {
    let [mut time, mut shared, mut resident, mut servers] = std::array::from_fn(|_| Samples::default());
    // Two fleets of this size would disturb each other, so here the sides do not alternate.
    for &side in &settings.sides {
        let fleet = side.install(Fleet::on(Server::cluster(), nodes));
        let echo = side.echo(&fleet);
        let listeners = Listeners::start(&fleet, |_, command| _ = command.args(&echo));
        let ask = |payload: String| {
            let mut expected: Vec<_> =
                fleet.nodes.iter().map(|node| format!("{},0,{payload}", node.destination)).collect();
            expected.sort();
            sending::time_request(&fleet, &payload, &expected, || {})
        };
        let times = (0..settings.rounds).map(payload).map(ask).collect();
        let total = |meter: fn(u32) -> f64| vec![listeners.pids().into_iter().map(meter).sum()];
        let of_servers = fleet.servers.iter().map(|server| meter::resident(server.process().pid())).sum();
        for (samples, measured) in [
            (&mut time, times),
            (&mut shared, total(meter::proportional)),
            (&mut resident, total(meter::resident)),
            (&mut servers, vec![of_servers]),
        ] {
            *side.pick(&mut samples.ours, &mut samples.baseline) = measured;
        }
    }
    [
        time.line(format!("{} listeners answer one `-r`", count(nodes)), "ms"),
        shared.line("Their total memory, shared pages counted once (PSS)", "MB"),
        resident.line("Their total memory, shared pages counted in each (RSS)", "MB"),
        servers.line("The three servers' memory", "MB"),
    ]
}

/// Killed on drop.
pub struct Listeners(Vec<OwnedChild>);

impl Listeners {
    /// Returns once all have answered a request.
    pub fn start(fleet: &Fleet, arrange: impl Fn(&Node, &mut Command)) -> Self {
        let log = File::options().create(true).append(true).open(fleet.path("listeners.log")).unwrap();
        let mut listeners = Self(Vec::new());
        for wave in fleet.nodes.chunks(WAVE) {
            for node in wave {
                let mut command = Command::new(&node.program);
                arrange(node, command.args(["-c", &node.config_path, "-S", CHANNEL]));
                listeners.0.push(OwnedChild::spawn(command.stdout(Stdio::null()).stderr(log.try_clone().unwrap())));
            }
            wait_until("a wave of listeners to get ready", || {
                let log = fleet.read("listeners.log");
                let has_ended = |child: &mut OwnedChild| child.try_wait().unwrap().is_some();
                assert!(!listeners.0.iter_mut().rev().take(WAVE).any(has_ended), "a listener has ended:\n{log}");
                log.matches("Ready").count() == listeners.0.len()
            });
        }
        Server::settle(&fleet.servers);
        wait_until("an answer from every listener", || {
            sending::time(fleet, &["-r", "-t", "20s", "greeting"], || {}).1.len() == fleet.nodes.len()
        });
        listeners
    }

    pub fn pids(&self) -> Vec<u32> {
        self.0.iter().map(|child| child.id()).collect()
    }
}
