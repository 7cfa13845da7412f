//! Fetching and loading the policies that are deployed to this node.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use crate::config::Config;
use crate::fleet::{FleetStore, KeptFolder, folder};
use crate::listen::loader::ConfigLoader;
use crate::os::{memory, sleep_until};
use crate::policy::{Chain, Deployment};
use crate::protocol::Identities;
use crate::protocol::fleet::{DeployedPolicy, HeldRevision, RefusedPolicy};

/// So that a word about a thousand refused policies fits a message.
const MAX_CAUSE: usize = 400;

#[derive(Default)]
pub struct Deployed {
    pub chain: Chain,
    pub refused: Vec<RefusedPolicy>,
    /// Whether trying again later may help.
    pub lacks_files: bool,
}

impl Deployed {
    pub fn failed(wanted: Option<&[DeployedPolicy]>, error: &anyhow::Error) -> Self {
        let mut failed = Self::default();
        wanted.into_iter().flatten().for_each(|policy| failed.refuse(policy, error, false));
        failed.chain.has_gap = true;
        failed
    }

    fn refuse(&mut self, policy: &DeployedPolicy, cause: &anyhow::Error, keeps_older: bool) {
        let (name, cause) = (policy.name.clone(), format!("{cause:#}"));
        let older = if keeps_older { "; its older version keeps serving" } else { "" };
        tracing::warn!("refused the deployed policy {name}: {cause}{older}");
        self.refused.push(RefusedPolicy { name, cause: format!("{cause:.MAX_CAUSE$}"), keeps_older });
    }
}

pub fn wanted(held: &HeldRevision, config: &Config) -> Vec<DeployedPolicy> {
    let member = held.contents().member_with(config.identities.default_key().public());
    member.into_iter().flat_map(|member| held.contents().policies_of(member)).cloned().collect()
}

fn add(deployment: &mut Deployment<'_>, kept: &KeptFolder, policy: &DeployedPolicy) -> Result<()> {
    deployment.add(&folder::bundle(policy, |part, _| kept.file(part))?)
}

/// For `remaphorectl check`: the policies whose files this node has, and a warning for each that it would refuse.
pub fn check_deployed(loader: &ConfigLoader, kept: &KeptFolder, held: &HeldRevision, config: &Config) -> Result<Chain> {
    loader.deploy(&config.identities, |deployment| {
        for policy in wanted(held, config) {
            if policy.files.values().any(|part| kept.file(part).is_err()) {
                tracing::info!("the deployed policy {} is not checked, since no listener has fetched it", policy.name);
            } else if let Err(cause) = add(deployment, kept, &policy) {
                tracing::warn!("the deployed policy {} would be refused: {cause:#}", policy.name);
            }
        }
    })
}

#[derive(Clone)]
pub struct Deployer {
    pub loader: Arc<ConfigLoader>,
    pub store: FleetStore,
    pub kept: KeptFolder,
}

impl Deployer {
    pub async fn deploy(
        self,
        wanted: Vec<DeployedPolicy>,
        identities: Identities,
        fetch_by: Option<Instant>,
    ) -> Result<Deployed> {
        let mut fetched = Vec::new();
        for policy in &wanted {
            fetched.push(self.fetch(policy, fetch_by).await);
        }
        spawn_blocking(move || self.load(&wanted, fetched, &identities)).await?
    }

    async fn fetch(&self, policy: &DeployedPolicy, deadline: Option<Instant>) -> Result<()> {
        for (path, &part) in &policy.files {
            let (kept, reader) = (self.kept.clone(), self.kept.clone());
            if spawn_blocking(move || reader.file(&part).is_ok()).await? {
                continue;
            }
            let bytes = tokio::select! {
                bytes = self.store.part(part) => bytes,
                () = sleep_until(deadline) => Err(anyhow!("the store did not answer in time")),
            };
            let bytes = bytes.map_err(|error| error.context(format!("cannot fetch {path}")))?;
            spawn_blocking(move || kept.save_file(&part, &bytes)).await??;
        }
        Ok(())
    }

    /// A policy that does not load keeps the version that last did.
    fn load(&self, wanted: &[DeployedPolicy], fetched: Vec<Result<()>>, identities: &Identities) -> Result<Deployed> {
        let mut deployed = Deployed { lacks_files: fetched.iter().any(Result::is_err), ..Deployed::default() };
        let (before, mut served) = (self.kept.served(), Vec::new());
        let chain = self.loader.deploy(identities, |deployment| {
            for (policy, fetched) in wanted.iter().zip(fetched) {
                let Err(cause) = fetched.and_then(|()| add(deployment, &self.kept, policy)) else {
                    served.push(policy.clone());
                    continue;
                };
                let older = before.iter().find(|older| older.name == policy.name);
                let keeps_older =
                    older.is_some_and(|older| older != policy && add(deployment, &self.kept, older).is_ok());
                // What a policy used to take must not fall to the script.
                deployment.chain.has_gap |= older.is_some() && !keeps_older;
                served.extend(older.cloned());
                deployed.refuse(policy, &cause, keeps_older);
            }
        })?;
        if let Err(error) = self.kept.save_served(served, wanted) {
            tracing::warn!("{error:#}");
        }
        memory::trim_heap();
        if !wanted.is_empty() || !before.is_empty() {
            let names = chain.policies().filter_map(|handler| Some(handler.policy()?.name.clone()));
            tracing::info!("deployed: [{}]", names.collect::<Vec<_>>().join(", "));
        }
        Ok(Deployed { chain, ..deployed })
    }
}
