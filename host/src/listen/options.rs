//! A listener's flags.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::script::Script;
use crate::config::Config;
use crate::policy::PolicySources;
use crate::protocol::Taker;
use crate::protocol::filter::Filter;
use crate::protocol::fleet::Member;
use crate::sandbox::capability::Proxy;

pub struct ListenOptions {
    pub filter: Filter,
    pub subject: String,
    pub once: bool,
    pub timeout: Option<Duration>,
    /// How old a kept message may be.
    pub since: Option<Duration>,
    pub queue_timeout: Option<Duration>,
    /// How long what is running may go on, once the listener stops.
    pub stop_timeout: Duration,
    pub json: bool,
    pub script: Option<Script>,
    pub sources: PolicySources,
    pub ceiling: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
    pub audit_log: Option<PathBuf>,
    pub metrics: Option<SocketAddr>,
    pub http_proxy: Option<Arc<Proxy>>,
}

impl ListenOptions {
    pub fn taker<'a>(&'a self, config: &'a Config) -> Taker<'a> {
        Taker { name: self.filter.name(&config.destination), since: self.since.unwrap_or_default() }
    }

    /// The subject of its own that a listener has in a fleet.
    pub fn member_subject(&self, config: &Config) -> Option<String> {
        Member::subject(&self.subject, self.filter.name(&config.destination))
    }
}
