//! Loading the policies of a listener, with all that they must be kept away from.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::Result;

use super::listener::LoadedConfig;
use super::options::ListenOptions;
use crate::config::Config;
use crate::os::lock;
use crate::policy::{Chain, PolicyLoader, PolicySources};
use crate::sandbox::capability::ProtectedPaths;
use crate::store::Store;

pub struct ConfigLoader {
    sources: PolicySources,
    state_dir: Option<PathBuf>,
    audit_log: Option<PathBuf>,
    script_places: Vec<PathBuf>,
    policies: Mutex<PolicyLoader>,
}

impl ConfigLoader {
    pub fn new(options: &ListenOptions, store: Option<Arc<Store>>) -> Self {
        Self {
            sources: options.sources.clone(),
            state_dir: options.state_dir.clone(),
            audit_log: options.audit_log.clone(),
            script_places: options.script.iter().flat_map(|script| script.places.clone()).collect(),
            policies: PolicyLoader::new(store, options.http_proxy.clone()).into(),
        }
    }

    /// Compiles on another thread.
    pub async fn load(self: Arc<Self>, config: Config) -> Result<LoadedConfig> {
        if self.sources.is_empty() {
            return Ok(LoadedConfig { config, chain: Chain::default() });
        }
        let load = move || {
            let chain = lock(&self.policies).load(&self.sources, self.protected(&config), Some(&config.identities))?;
            Ok(LoadedConfig { config, chain })
        };
        tokio::task::spawn_blocking(load).await?
    }

    fn protected(&self, config: &Config) -> ProtectedPaths {
        let mut protected = ProtectedPaths::for_config(config);
        protected.hide("the state folder", self.state_dir.as_deref());
        protected.hide("the audit log", self.audit_log.as_deref());
        if let Some((last, earlier)) = self.script_places.split_last() {
            protected.freeze_program("the script", last);
            for place in earlier {
                protected.freeze_program("which script PATH leads to, unless you give the script's full path", place);
            }
        }
        protected
    }
}
