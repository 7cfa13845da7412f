//! What a config says.

use std::path::PathBuf;
use std::time::Duration;

use super::connection::ConnectionSettings;
use crate::protocol::fleet::{HeldRevision, Pin};
use crate::protocol::{Identities, Peers, Trust};

#[derive(Clone)]
pub struct Config {
    pub path: PathBuf,
    pub connection: ConnectionSettings,
    pub destination: String,
    pub allow_skew: Duration,
    pub bound_replies: bool,
    /// Whether a slip that could widen a request is an error, and not a warning.
    pub careful: bool,
    pub fleet: Option<Pin>,
    /// The lines of the file that set `fleet`.
    pub fleet_lines: Vec<usize>,
    pub identities: Identities,
    pub peers: Peers,
    /// The line of the file that each of `peers` stands on.
    pub peer_lines: Vec<usize>,
    /// The line of the last `[ Peers ]` header.
    pub peers_header: Option<usize>,
}

impl Config {
    /// This config, less whatever `newer` takes away.
    pub fn narrowed_to(&self, newer: &Self) -> Self {
        Self {
            allow_skew: self.allow_skew.min(newer.allow_skew),
            identities: self.identities.narrowed_to(&newer.identities),
            peers: self.peers.narrowed_to(&newer.peers),
            fleet: self.fleet.clone().filter(|_| self.fleet == newer.fleet),
            // No file has these peers.
            peer_lines: Vec::new(),
            ..self.clone()
        }
    }

    /// This config, with the members among its peers. They get the fleet's verbs only while it has a pin.
    pub fn with_fleet(&self, held: &HeldRevision, now_ns: u64) -> Self {
        let node = self.fleet.as_ref().map(|_| self.identities.default_key().public());
        Self { peers: held.peers(&self.peers, node, now_ns), peer_lines: Vec::new(), ..self.clone() }
    }

    pub fn trust(&self, arrival_ns: u64) -> Trust<'_> {
        Trust { peers: &self.peers, allow_skew: self.allow_skew, arrival_ns }
    }
}
