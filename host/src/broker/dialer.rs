//! Which server to try next, and when.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, bail};
use async_nats::ServerAddr;
use futures_util::future::join_all;
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

use super::connection::{ClusterMembers, Connection, OpenConnection, ServerTarget};
use super::credentials::check_files;
use super::errors::ConnectFailure;
use crate::config::{ConnectionSettings, Server};
use crate::os::lock;
use crate::protocol::keys;

const ROUND_PAUSE: Duration = Duration::from_millis(200);
/// An auth callout that is slow once looks like a wrong login.
const MAX_REJECTIONS: usize = 3;
const LOOKUP_TIME: Duration = Duration::from_millis(300);
const MAX_LEARNED: usize = 256;

/// Why each server that was tried has failed, and how often in a row, since the last connection.
#[derive(Default)]
pub struct ConnectFailures(BTreeMap<String, (ConnectFailure, usize)>);

impl ConnectFailures {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn error(&self) -> anyhow::Error {
        let causes: Vec<_> = self.0.iter().map(|(server, (failure, _))| format!("{server}: {failure}")).collect();
        anyhow::anyhow!(
            "cannot connect: {}",
            if causes.is_empty() { "no answer in time".into() } else { causes.join("; ") }
        )
    }
}

/// When to give up on the first connection.
#[derive(Clone, Copy, PartialEq)]
pub enum GiveUp {
    AtFirstFailure,
    WhenRejected,
    Never,
}

/// Finds what no attempt could mend, so that it is an error and not an endless retry.
pub fn check_setup(settings: &ConnectionSettings) -> Result<()> {
    if let Some(plain) = settings.servers.iter().find(|server| settings.demands_tls() && server.url.scheme() == "ws") {
        bail!("the config asks for TLS, but {} has none: write wss://", plain.url);
    }
    check_files(settings)
}

pub struct Dialer {
    settings: ConnectionSettings,
    /// In the order in which they are tried. The one that was tried last is at the back.
    targets: VecDeque<ServerTarget>,
    /// The attempts left in this round over the targets.
    left: usize,
    next_round: Instant,
    pub failures: Arc<Mutex<ConnectFailures>>,
}

impl Dialer {
    /// For some of the config's `servers`, under the rules that all of them make together.
    pub fn new(settings: &ConnectionSettings, servers: &[Server]) -> Result<Self> {
        check_setup(settings)?;
        let needs_tls = settings.demands_tls();
        let mut targets = VecDeque::new();
        for Server { url, login } in servers {
            let address = ServerAddr::from_url(url.clone())?;
            targets.push_back(ServerTarget { address, login: login.clone(), needs_tls, tls_name: None });
        }
        targets.rotate_left(any_below(servers.len()));
        Ok(Self { settings: settings.clone(), targets, left: 0, next_round: Instant::now(), failures: Arc::default() })
    }

    /// Takes the servers in turn, and starts a round over them at most every 200 ms. None gives up.
    pub async fn connect(&mut self, give_up: GiveUp) -> Option<OpenConnection> {
        loop {
            if self.left == 0 {
                if self.next_round > Instant::now() {
                    tokio::time::sleep_until(self.next_round).await;
                }
                (self.left, self.next_round) = (self.targets.len(), Instant::now() + ROUND_PAUSE);
            }
            self.left -= 1;
            self.targets.rotate_left(1);
            let target = self.targets.back()?;
            // What is true of it if time runs out during this attempt.
            lock(&self.failures).0.entry(target.url().to_owned()).or_insert((ConnectFailure::TimedOut, 0));
            let opened = Connection::open(&self.settings, target).await;
            let failures = &mut lock(&self.failures).0;
            let failure = match opened {
                Ok(opened) => {
                    failures.clear();
                    return Some(opened);
                }
                Err(failure) => failure,
            };
            let before = failures.get(target.url()).filter(|(last, _)| *last == failure).map_or(0, |(_, times)| *times);
            failures.insert(target.url().to_owned(), (failure.clone(), before + 1));
            let is_final = |target: &ServerTarget| match failures.get(target.url()) {
                Some((ConnectFailure::Rejected, times)) => *times >= MAX_REJECTIONS && give_up != GiveUp::Never,
                failure => failure.is_some() && give_up == GiveUp::AtFirstFailure,
            };
            if self.targets.iter().all(is_final) {
                return None;
            }
            if before == 0 && give_up != GiveUp::AtFirstFailure {
                tracing::warn!("cannot connect to {}: {failure}; still trying", target.url());
            }
        }
    }

    /// Puts a new connection in the place of each that ends.
    pub async fn keep_connected(
        mut self,
        connections: watch::Sender<Arc<Connection>>,
        mut end: oneshot::Receiver<ClusterMembers>,
    ) {
        loop {
            let members = (&mut end).await;
            tracing::warn!("lost the connection to {}", connections.borrow().url);
            members.into_iter().for_each(|members| self.learn(members));
            self.put_aliases_last().await;
            let Some((connection, next_end)) = self.connect(GiveUp::Never).await else { return };
            // An account's size limit comes a moment after the server's, and replies may be waiting to be cut to it.
            let _ = connection.confirm(false).await;
            tracing::info!("connected again, to {}", connection.url);
            connections.send_replace(Arc::new(connection));
            end = next_end;
        }
    }

    /// Takes the cluster's members from the server that was just lost. They come after the servers that
    /// we knew, and get its login, and TLS if it had that.
    fn learn(&mut self, ClusterMembers { listed, info }: ClusterMembers) {
        let Some(source) = self.targets.pop_back() else { return };
        let needs_tls = source.needs_tls || info.tls_required;
        let name = source.tls_name.as_deref().or(Some(source.address.host()).filter(|host| !is_ip(host)));
        let member = |address: ServerAddr, is_believed: bool| ServerTarget {
            // A cluster lists addresses, and its certificates have the name that we came by.
            tls_name: name.filter(|_| needs_tls && (is_ip(address.host()) || !is_believed)).map(String::from),
            address,
            login: source.login.clone(),
            needs_tls,
        };
        let mut members: Vec<_> = listed.into_iter().map(|address| member(address, true)).collect();
        // Anyone on the way could have written this list. It is safe if each member must prove our server's name.
        if members.is_empty() && !source.address.is_websocket() && (name.is_some() || !self.settings.demands_tls()) {
            let addresses = info.connect_urls.iter().filter_map(|member| format!("nats://{member}").parse().ok());
            members.extend(addresses.map(|address| member(address, false)));
        }
        members.truncate(MAX_LEARNED);
        if !members.is_empty() {
            let is_configured =
                |target: &ServerTarget| self.settings.servers.iter().any(|server| server.url.as_str() == target.url());
            self.targets.retain(is_configured);
            let first = any_below(members.len());
            members.rotate_left(first);
        }
        for member in members {
            let is_it = |known: &ServerTarget| {
                (known.address.host(), known.address.port()) == (member.address.host(), member.address.port())
            };
            if !is_it(&source) && !self.targets.iter().any(is_it) {
                self.targets.push_back(member);
            }
        }
        self.targets.push_back(source);
    }

    /// The server that was just lost may be known both by name and by address.
    async fn put_aliases_last(&mut self) {
        if self.targets.len() < 3 {
            return;
        }
        let resolve = async |address: ServerAddr| {
            let found = tokio::time::timeout(LOOKUP_TIME, address.socket_addrs()).await;
            found.ok().and_then(Result::ok).map(Vec::from_iter).unwrap_or_default()
        };
        let lookups: Vec<_> = self.targets.iter().map(|target| resolve(target.address.clone())).collect();
        let sockets = join_all(lookups).await;
        let lost = &sockets[sockets.len() - 1];
        let mut targets: Vec<_> = self.targets.drain(..).zip(&sockets).collect();
        targets.sort_by_key(|(_, sockets)| sockets.is_empty() || sockets.iter().any(|socket| lost.contains(socket)));
        self.targets.extend(targets.into_iter().map(|(target, _)| target));
    }
}

fn is_ip(host: &str) -> bool {
    host.parse::<IpAddr>().is_ok()
}

/// Random, so that a fleet spreads over its servers.
fn any_below(bound: usize) -> usize {
    usize::from(u16::from_le_bytes(keys::random())) % bound.max(1)
}
