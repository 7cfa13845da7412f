//! Loading the policies of a listener, with all that they must be kept away from.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::Result;

use super::listener::LoadedConfig;
use super::options::ListenOptions;
use crate::config::Config;
use crate::fleet::KeptFolder;
use crate::manifest::Ceiling;
use crate::os::lock;
use crate::policy::{Chain, Deployment, PolicyLoader, PolicySources};
use crate::protocol::Identities;
use crate::sandbox::capability::ProtectedPaths;
use crate::store::Store;

pub struct ConfigLoader {
    sources: PolicySources,
    state_dir: Option<PathBuf>,
    audit_log: Option<PathBuf>,
    script_places: Vec<PathBuf>,
    ceiling_flag: Option<PathBuf>,
    /// With the ceiling as it was last read.
    policies: Mutex<(PolicyLoader, Option<Ceiling>)>,
}

impl ConfigLoader {
    pub fn new(options: &ListenOptions, store: Option<Arc<Store>>) -> Self {
        Self {
            sources: options.sources.clone(),
            state_dir: options.state_dir.clone(),
            audit_log: options.audit_log.clone(),
            script_places: options.script.iter().flat_map(|script| script.places.clone()).collect(),
            ceiling_flag: options.ceiling.clone(),
            policies: (PolicyLoader::new(store, options.http_proxy.clone()), Some(Ceiling::default())).into(),
        }
    }

    /// Compiles on another thread.
    pub async fn load(self: Arc<Self>, config: Config) -> Result<LoadedConfig> {
        if self.sources.is_empty() {
            return Ok(LoadedConfig { config, chain: Chain::default() });
        }
        let load = move || {
            let (policies, ceiling) = &mut *lock(&self.policies);
            let mut protected = self.protected(&config);
            if let Some(flag) = &self.ceiling_flag {
                let read = Ceiling::read(flag)?;
                Deployment::new(policies, read.clone(), None)?;
                *ceiling = read;
            }
            protected.freeze("the ceiling", ceiling.as_ref().and_then(|ceiling| ceiling.path.as_deref()));
            let chain = policies.load(&self.sources, protected, Some(&config.identities))?;
            Ok(LoadedConfig { config, chain })
        };
        tokio::task::spawn_blocking(load).await?
    }

    /// Gives the chain of what `add` deploys. Blocks while it compiles.
    pub fn deploy(&self, identities: &Identities, add: impl FnOnce(&mut Deployment<'_>)) -> Result<Chain> {
        let (policies, ceiling) = &mut *lock(&self.policies);
        let mut deployment = Deployment::new(policies, ceiling.clone(), Some(identities))?;
        add(&mut deployment);
        Ok(deployment.chain)
    }

    fn protected(&self, config: &Config) -> ProtectedPaths {
        let mut protected = ProtectedPaths::for_config(config);
        protected.hide("the state folder", self.state_dir.as_deref());
        // Also the user's own, from which its other processes take their trust.
        let usual = config.fleet.as_ref().and_then(|pin| KeptFolder::locate(None, pin).ok());
        protected.hide("the fleet's revision", usual.as_ref().map(KeptFolder::path));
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
