//! The programs that people use for the same work, as servers of our own on loopback.

use std::path::PathBuf;
use std::process::Command;

use harness::{Folder, Port, Process, Run, wait_until};
use serde_json::json;

use crate::figures::{Goal, Samples, TableLine};

#[derive(Clone, Copy, PartialEq)]
pub enum Peer {
    Etcd,
    Consul,
    Serf,
}

impl Peer {
    fn variable(self) -> &'static str {
        match self {
            Self::Etcd => "REMAPHORE_ETCD",
            Self::Consul => "REMAPHORE_CONSUL",
            Self::Serf => "REMAPHORE_SERF",
        }
    }

    pub fn is_present(self) -> bool {
        std::env::var_os(self.variable()).is_some_and(|path| !path.is_empty())
    }

    fn program(self) -> PathBuf {
        let path = std::env::var_os(self.variable()).and_then(|path| PathBuf::from(path).canonicalize().ok());
        path.unwrap_or_else(|| panic!("{} names no file", self.variable()))
    }

    /// A line whose baseline is this peer. If that is absent, the line says so.
    pub fn line(self, samples: Samples, measure: &str, unit: &'static str, goal: Option<Goal>) -> TableLine {
        let note = if self.is_present() { String::new() } else { format!(" (**absent**: set `{}`)", self.variable()) };
        goal.into_iter().fold(samples.line(format!("{measure}{note}"), unit), TableLine::goal)
    }

    /// A server, or an agent that joins `first` and runs what it is asked to. Every agent of Serf does that.
    pub fn start(self, first: Option<&Agent>) -> Agent {
        let (folder, [port, inner]) = (Folder::new(), [(); 2].map(|()| Port::free()));
        let run = Run::new(self.program()).dir(folder.dir()).with(Command::env_clear);
        let run = run.env("PATH", std::env::var_os("PATH").unwrap_or_default());
        // Gossip needs the UDP port that a `Port` holds.
        let gossip = Port::free().number;
        let (name, joins) =
            (format!("n{gossip}"), Vec::from_iter(first.map(|first| format!("127.0.0.1:{}", first.gossip))));
        let (run, ready): (_, &[&str]) = match self {
            Self::Etcd => {
                let (clients, peers) = (format!("http://{port}"), format!("http://{inner}"));
                let run = run
                    .args(&["--listen-client-urls", &clients, "--advertise-client-urls", &clients])
                    .args(&["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers])
                    .args(&["--initial-cluster", &format!("default={peers}")]);
                (run, &["put", "ready", "yes"])
            }
            Self::Consul => {
                let config = json!({
                    "server": first.is_none(), "bootstrap": first.is_none(), "disable_remote_exec": first.is_none(),
                    "node_name": name, "start_join": joins, "data_dir": folder.path("data"),
                    "bind_addr": "127.0.0.1", "client_addr": "127.0.0.1", "disable_update_check": true,
                    "ports": {"http": port.number, "server": inner.number, "serf_lan": gossip, "serf_wan": -1, "dns": -1},
                    "limits": {"http_max_conns_per_client": 1000}, "performance": {"raft_multiplier": 1},
                });
                let config = folder.write("consul.json", config.to_string());
                // A lock needs a session, and that needs the node's health check.
                (run.args(&["agent", "-config-file", &config]), &["lock", &name, "true"])
            }
            Self::Serf => {
                let config = json!({
                    "node_name": name, "start_join": joins,
                    "bind": format!("127.0.0.1:{gossip}"), "rpc_addr": port.to_string(),
                    "event_handlers": ["query:echo=read -r payload; printf %s \"$payload\""],
                });
                (run.args(&["agent", "-config-file", &folder.write("serf.json", config.to_string())]), &["members"])
            }
        };
        let agent = Agent { process: run.spawn(), peer: self, port, gossip, _held: (inner, folder) };
        wait_until(&format!("the program of {} to get ready", self.variable()), || {
            assert!(agent.process.is_running(), "the program of {} has ended", self.variable());
            agent.client(ready).output().unwrap().status.success()
        });
        agent
    }
}

/// Killed on drop.
pub struct Agent {
    pub process: Process,
    pub peer: Peer,
    /// For clients.
    pub port: Port,
    gossip: u16,
    _held: (Port, Folder),
}

impl Agent {
    /// The peer's own client, aimed at this agent whatever the user's environment says.
    pub fn client(&self, args: &[&str]) -> Command {
        let (program, variable) = match self.peer {
            Peer::Etcd => (self.peer.program().with_file_name("etcdctl"), "ETCDCTL_ENDPOINTS"),
            Peer::Consul => (self.peer.program(), "CONSUL_HTTP_ADDR"),
            Peer::Serf => (self.peer.program(), "SERF_RPC_ADDR"),
        };
        let mut command = Command::new(program);
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command.env(variable, self.port.to_string()).args(args);
        command
    }
}
