//! SIGHUP, in two steps beside the serving: the config is read, and then the policies are loaded.
//!
//! What the new config takes away goes after the first. All that it gives waits for the second, which may
//! take long, or fail.

use std::sync::Arc;

use anyhow::{Result, ensure};
use tokio::task::{JoinHandle, spawn, spawn_blocking};

use super::listener::{Listener, LoadedConfig};
use super::loader::ConfigLoader;
use crate::audit::AuditLog;
use crate::config::Config;
use crate::os::{file, systemd};

/// Each step runs once at a time. A SIGHUP during one causes another after it.
pub struct Reloader {
    loader: Arc<ConfigLoader>,
    reading: Option<JoinHandle<Result<Config>>>,
    asked_again: bool,
    loading: Option<JoinHandle<Result<LoadedConfig>>>,
    /// A config that is newer than the one whose policies are loading.
    next: Option<Config>,
}

impl Reloader {
    pub fn new(loader: Arc<ConfigLoader>) -> Self {
        Self { loader, reading: None, asked_again: false, loading: None, next: None }
    }

    pub fn ask(&mut self, listener: &Listener) {
        if let Some(Err(error)) = listener.audit.as_ref().map(AuditLog::reopen) {
            tracing::error!("{error:#}; the old file is still in use");
        }
        self.asked_again = self.reading.is_some();
        if self.reading.is_none() {
            systemd::reloading();
            let old = listener.own();
            self.reading = Some(spawn_blocking(move || read_again(&old.config)));
        }
    }

    /// Waits for a step, and puts its result in place.
    pub async fn progress(&mut self, listener: &Listener) {
        tokio::select! {
            read = finished(&mut self.reading) => {
                match read {
                    Ok(config) => self.take_config(listener, config),
                    Err(error) => fail(listener, "the old config and policies keep serving", &error),
                }
                if self.asked_again {
                    self.ask(listener);
                }
            }
            loaded = finished(&mut self.loading) => match loaded {
                Ok(loaded) => self.take_loaded(listener, loaded),
                Err(error) => fail(listener, "the old policies keep serving the peers that are left", &error),
            },
        }
        if self.loading.is_none() {
            self.loading = self.next.take().map(|config| spawn(self.loader.clone().load(config)));
        }
    }

    fn take_config(&mut self, listener: &Listener, config: Config) {
        if listener.options.sources.is_empty() {
            return self.take_loaded(listener, LoadedConfig { config, chain: Default::default() });
        }
        let old = listener.own();
        listener.swap(LoadedConfig { config: old.config.narrowed_to(&config), chain: old.chain.clone() });
        self.next = Some(config);
    }

    fn take_loaded(&self, listener: &Listener, loaded: LoadedConfig) {
        let mut loaded = stop_deleted(listener, loaded);
        // It must not give back what a newer config has taken away.
        if let Some(next) = &self.next {
            loaded.config = loaded.config.narrowed_to(next);
        }
        let (peers, policies) = (loaded.config.peers.lines().len(), loaded.chain.policies().count());
        let more = if loaded.config.fleet.is_some() { ", besides the fleet's" } else { "" };
        listener.swap(loaded);
        listener.reloaded.notify_one();
        listener.count(|metrics| metrics.reloaded(true));
        let status = format!("reloaded: {peers} peers, {policies} policies{more}");
        tracing::info!("{status}");
        systemd::ready(&status);
    }
}

pub async fn finished<T>(step: &mut Option<JoinHandle<Result<T>>>) -> Result<T> {
    let Some(running) = step else {
        return std::future::pending().await;
    };
    let result = running.await;
    *step = None;
    result?
}

fn read_again(old: &Config) -> Result<Config> {
    let mut config = file::read_settled(&old.path, || Config::load(&old.path))?;
    let path = old.path.display();
    ensure!(
        config.peers_header.is_some() || old.peers_header.is_none(),
        "{path} has lost its [ Peers ] section, so it looks half-written"
    );
    if config.connection != old.connection {
        tracing::warn!(
            "{path}: changes to the servers, the subject, or the paths of credentials and TLS files need a restart"
        );
        config.connection = old.connection.clone();
    }
    if config.fleet != old.fleet {
        tracing::warn!("{path}: `fleet` has changed: a pin that is gone gives no verbs, and a new one needs a restart");
    }
    Ok(config)
}

/// Whatever else is wrong, a policy that was deleted from its folder stops.
fn stop_deleted(listener: &Listener, mut loaded: LoadedConfig) -> LoadedConfig {
    for policy in loaded.chain.remove_deleted() {
        tracing::warn!("the policy {} has stopped, since its manifest is gone", policy.name);
    }
    if loaded.chain.has_gap && listener.options.script.is_some() {
        tracing::warn!("the script gets no messages until the policies load again");
    }
    loaded
}

fn fail(listener: &Listener, consequence: &str, error: &anyhow::Error) {
    let old = listener.own();
    let loaded = stop_deleted(listener, LoadedConfig { config: old.config.clone(), chain: old.chain.clone() });
    let deleted = if loaded.chain.has_gap { " (deleted policies have stopped)" } else { "" };
    listener.swap(loaded);
    listener.reloaded.notify_one();
    listener.count(|metrics| metrics.reloaded(false));
    let status = format!("reload failed, and {consequence}{deleted}: {error:#}");
    tracing::error!("{status}");
    systemd::ready(&status);
}
