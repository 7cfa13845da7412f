//! `lock run` beside `etcdctl lock` and `consul lock`, each on one server of its own.

use std::io::{BufRead, BufReader};
use std::process::Command;
use std::time::Instant;

use harness::store::Store;
use harness::{Fleet, Folder, Server, paths, wait_until};

use super::sending::time_command;
use super::settings::RunSettings;
use crate::children::OwnedChild;
use crate::figures::{Goal, Samples, TableLine, median};
use crate::kept::store;
use crate::meter::millis;
use crate::peers::{Agent, Peer};

#[derive(Clone, Copy, PartialEq)]
enum Locker {
    /// With `sync_interval: always`, which is what the peers do.
    Synced,
    Unsynced,
    Peer(Peer),
}

const PEERS: [(Peer, &str); 2] = [(Peer::Etcd, "`etcdctl lock`"), (Peer::Consul, "`consul lock`")];

pub fn uncontended(settings: &RunSettings) -> Vec<TableLine> {
    let [time] = each_locker(settings, |service| {
        let folder = Folder::new();
        let run = |_| time_command(&folder, &mut service.run("bench", &["true"]), || {}).0;
        [median(&(0..settings.size(30)).map(run).collect::<Vec<_>>())]
    });
    beside_peers(time, "An uncontended `lock run -- true`, the whole process", Goal::Lower(3.0))
}

pub fn hand_over(settings: &RunSettings) -> Vec<TableLine> {
    let [time] = each_locker(settings, |service| {
        [median(&(0..settings.size(20)).map(|_| service.serve_queue(1).0).collect::<Vec<_>>())]
    });
    beside_peers(time, "From the end of one holder's command to the start of the next", Goal::Lower(2.0))
}

pub fn queue(settings: &RunSettings) -> Vec<TableLine> {
    let [few, many] = if settings.quick { [2, 20] } else { [10, 100] };
    let [short, long, overtaken] = each_locker(settings, |service| {
        let [short, long] = [few, many].map(|waiters| service.serve_queue(waiters));
        [short.0, long.0, (short.1 + long.1) as f64]
    });
    let growth = |locker| Samples { ours: long(locker), baseline: short(locker) };
    let all = Samples::alone(vec![[Locker::Synced, Locker::Unsynced].into_iter().flat_map(&overtaken).sum()]);
    let mut lines = vec![
        growth(Locker::Synced).line(format!("Serving {many} waiters, against {few}"), "ms").goal(Goal::Within(12.0)),
        growth(Locker::Unsynced).line("The same with the server's default sync", "ms"),
        all.line("Waiters that were overtaken, in all rounds of both", "").goal(Goal::AtMost(0.0)),
    ];
    for (peer, name) in PEERS {
        let against =
            |of: &dyn Fn(Locker) -> Vec<f64>| Samples { ours: of(Locker::Synced), baseline: of(Locker::Peer(peer)) };
        lines.push(peer.line(against(&long), &format!("Serving {many} waiters, against {name}"), "ms", None));
        lines.push(peer.line(against(&overtaken), &format!("Overtaken in a round, against {name}"), "", None));
    }
    lines
}

/// For each measure, the samples of a locker. An absent peer has none.
fn each_locker<const N: usize>(
    settings: &RunSettings,
    mut round: impl FnMut(&Service) -> [f64; N],
) -> [impl Fn(Locker) -> Vec<f64>; N] {
    let peers = PEERS.into_iter().filter(|(peer, _)| peer.is_present()).map(|(peer, _)| Locker::Peer(peer));
    let lockers: Vec<_> = [Locker::Synced, Locker::Unsynced].into_iter().chain(peers).collect();
    settings.take_turns(lockers, move |locker| round(&Service::start(locker)))
}

/// To beat the faster peer is to beat each.
fn beside_peers(time: impl Fn(Locker) -> Vec<f64>, measure: &str, goal: Goal) -> Vec<TableLine> {
    let against = |(peer, name): (Peer, &str)| {
        let samples = Samples { ours: time(Locker::Synced), baseline: time(Locker::Peer(peer)) };
        peer.line(samples, &format!("{measure}, against {name}"), "ms", Some(goal))
    };
    let unsynced = Samples::alone(time(Locker::Unsynced)).line("The same with the server's default sync", "ms");
    PEERS.map(against).into_iter().chain([unsynced]).collect()
}

enum Service {
    Ours { fleet: Box<Fleet>, store: Store, _data: Folder },
    Peer(Agent),
}

impl Service {
    fn start(locker: Locker) -> Self {
        let sync = match locker {
            Locker::Peer(peer) => return Self::Peer(peer.start(None)),
            Locker::Synced => ", sync_interval: always",
            Locker::Unsynced => "",
        };
        let data = Folder::new();
        let config = format!("jetstream {{ store_dir: \"{}\", max_file_store: 8GB{sync} }}", data.path("store"));
        let fleet = store::fleet_on(vec![Server::builder().config(&config).start()], 0);
        Self::Ours { store: Store::on(&fleet.servers[0]), fleet: fleet.into(), _data: data }
    }

    /// Runs the command under the lock, with no shell in between.
    fn run(&self, lock: &str, args: &[&str]) -> Command {
        let mut command = match self {
            Self::Ours { fleet, .. } => {
                let mut command = Command::new(paths::remaphorectl());
                command.args(["-c", &fleet.admin.config_path, "lock", "run", lock, "--"]);
                command
            }
            Self::Peer(agent) if agent.peer == Peer::Etcd => agent.client(&["lock", lock, "--"]),
            Self::Peer(agent) => agent.client(&["lock", "-shell=false", "-child-exit-code", lock]),
        };
        command.args(args);
        command
    }

    /// How many wait behind the one holder. Consul has no queue, so there it is how many have a session.
    fn waiters(&self, lock: &str) -> usize {
        let listing = match self {
            Self::Ours { store, .. } => return store.count("remaphore_waiters") as usize,
            Self::Peer(agent) if agent.peer == Peer::Etcd => {
                String::from_utf8(agent.client(&["get", "--prefix", "--keys-only", lock]).output().unwrap().stdout)
                    .unwrap()
            }
            Self::Peer(agent) => harness::http::get_body(&agent.port.to_string(), "/v1/session/list"),
        };
        listing.matches(lock).count() - 1
    }

    /// Lines them up one by one behind a holder. Gives the ms from the end of the holder's command to the start of
    /// the last waiter's, and how many were served after one that came later.
    fn serve_queue(&self, waiters: usize) -> (f64, usize) {
        let (folder, (reader, writer)) = (Folder::new(), std::io::pipe().unwrap());
        // The name is new, since `consul lock` may leave its session behind.
        let lock = format!("queue{}", harness::now_ns());
        let start = |script: &str| {
            let mut command = self.run(&lock, &["sh", "-c", script]);
            OwnedChild::spawn(command.current_dir(folder.dir()).stdout(writer.try_clone().unwrap()))
        };
        // Its last sleep lets the last waiter come to rest. It also ends if its folder is gone.
        let hold = folder.write("hold", "");
        let mut runs = vec![start("echo > held; while [ -e hold ]; do sleep 0.05; done; sleep 0.05; echo 0")];
        folder.wait_file("held");
        for place in 1..=waiters {
            runs.push(start(&format!("echo {place}")));
            wait_until("a waiter to join the queue", || self.waiters(&lock) == place);
        }
        drop(writer);
        std::fs::remove_file(hold).unwrap();
        let stamp = |line: std::io::Result<String>| (Instant::now(), line.unwrap().parse::<usize>().unwrap());
        let (times, places): (Vec<_>, Vec<_>) = BufReader::new(reader).lines().map(stamp).unzip();
        assert!(runs.iter_mut().all(|run| run.wait().unwrap().success()), "a run under the lock failed");
        assert!(places.len() == runs.len() && places[0] == 0, "the commands ran in the order {places:?}");
        let is_overtaken = |&at: &usize| places[..at].iter().any(|&earlier| earlier > places[at]);
        (millis(times[waiters] - times[0]), (0..places.len()).filter(is_overtaken).count())
    }
}
