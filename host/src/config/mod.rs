//! The config file: servers, this node's identities, and its peers.

pub mod edit;
mod line;
mod parse;
mod server;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

pub use self::line::{parse_peer, parse_verbs};
pub use self::parse::{check_channel, check_subject, parse};
pub use self::server::{Login, Server};
use crate::protocol::keys::PrivateKey;
use crate::protocol::peers::{Identities, Peers};
use crate::protocol::trust::Trust;
use crate::text::file;

pub const DEFAULT_PATH: &str = "/etc/remaphore/remaphore.conf";

/// How to reach the broker. A reload does not change it.
#[derive(Clone, PartialEq, Eq)]
pub struct Connection {
    pub servers: Vec<Server>,
    /// None for `credentials: none`.
    pub credentials: Option<PathBuf>,
    pub tls_ca: Option<PathBuf>,
    /// The client's certificate, and its key.
    pub tls_client: Option<(PathBuf, PathBuf)>,
    pub subject: String,
}

impl Connection {
    /// One server or key that asks for TLS makes it a must for every server.
    pub fn demands_tls(&self) -> bool {
        self.tls_ca.is_some()
            || self.tls_client.is_some()
            || self.servers.iter().any(|server| matches!(server.url.scheme(), "tls" | "wss"))
    }

    /// The subject that messages travel on, for a value of `-S`.
    pub fn channel(&self, name: Option<&str>) -> String {
        format!("{}.{}", self.subject, name.unwrap_or("all"))
    }
}

#[derive(Clone)]
pub struct Config {
    pub path: PathBuf,
    pub connection: Connection,
    pub destination: String,
    pub allow_skew: Duration,
    pub bound_replies: bool,
    /// Whether a slip that could widen a request is an error, and not a warning.
    pub careful: bool,
    pub identities: Identities,
    pub peers: Peers,
    /// The line of the file that each of `peers` stands on.
    pub peer_lines: Vec<usize>,
    /// The line of the last `[ Peers ]` header.
    pub peers_header: Option<usize>,
}

impl Config {
    /// Reads a config, and logs its warnings, which may also explain an error.
    pub fn load(path: &Path) -> Result<Self> {
        parse(path, &file::read(path, file::MAX_TEXT_BYTES)?, &mut |warning| tracing::warn!("{warning}"))
    }

    /// This config, less whatever `newer` takes away.
    pub fn narrowed_to(&self, newer: &Self) -> Self {
        Self {
            allow_skew: self.allow_skew.min(newer.allow_skew),
            identities: self.identities.narrowed_to(&newer.identities),
            peers: self.peers.narrowed_to(&newer.peers),
            // No file has these peers.
            peer_lines: Vec::new(),
            ..self.clone()
        }
    }

    pub fn trust(&self, arrival_ns: u64) -> Trust<'_> {
        Trust { peers: &self.peers, allow_skew: self.allow_skew, arrival_ns }
    }
}

/// The settings of a new config.
pub struct Fresh<'a> {
    pub servers: &'a [String],
    pub credentials: &'a str,
    pub subject: &'a str,
    pub destination: &'a str,
    pub verbs: &'a str,
}

impl Fresh<'_> {
    /// The text of a config with a new key, in the plain form that the original reads too.
    pub fn write(&self) -> String {
        let Self { credentials, subject, destination, verbs, .. } = self;
        let servers: String = self.servers.iter().map(|server| format!("server: {server}\n")).collect();
        let key = PrivateKey::generate();
        let (public, private) = (key.public(), key.danger_reveal());
        format!(
            "{servers}credentials: {credentials}\nsubject: {subject}\ndefault_identity: {public}\n\
             destination: {destination}\nallow_skew: 5s\n\n\
             [ Identities ]\n{public} {private} [{verbs}]\n\n[ Peers ]\n"
        )
    }
}
