//! From manifests to a chain that is ready to serve, or to an error with its place.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;

use super::chain::Chain;
use super::loaded::Policy;
use super::order::ArrivalOrder;
use super::sources::{ChainManifests, PolicySources};
use crate::manifest::{Grants, Manifest};
use crate::os::memory;
use crate::protocol::Identities;
use crate::sandbox::capability::{
    Capabilities, CommandsGrant, EnvGrant, FilesGrant, HttpGrant, ProtectedPaths, Proxy, SendBudget, SendGrant,
    StateGrant,
};
use crate::sandbox::{self, Guest, Instance, ProgramKind, Sandbox};
use crate::store::Store;
use crate::text::{Placed, units};

/// How `remaphorectl policy` runs a policy away from its node.
#[derive(Default)]
pub struct LocalOptions {
    /// Granted folders, and the local ones that stand in for them.
    pub folders: HashMap<PathBuf, PathBuf>,
    /// In place of the policy's own.
    pub settings: Option<Placed<String>>,
}

/// What policies that load later must be checked against.
#[derive(Clone, Default)]
pub(super) struct LoadedGrants {
    grants: Vec<Grants>,
    pub protected: ProtectedPaths,
}

/// Holds what outlives a reload.
pub struct PolicyLoader {
    sandbox: Option<Arc<Sandbox>>,
    store: Option<Arc<Store>>,
    proxy: Option<Arc<Proxy>>,
    local: Option<LocalOptions>,
    /// The manifests that were only guards at the last load.
    guards: Vec<PathBuf>,
    /// Those of the last load.
    pub(super) loaded_grants: LoadedGrants,
    /// By name and role, so that a reload neither reorders messages, nor lets more run at once, nor refills a budget.
    lasting: HashMap<(String, bool), (ArrivalOrder, Arc<SendBudget>)>,
}

impl PolicyLoader {
    /// With no store, state is kept in memory.
    pub fn new(store: Option<Arc<Store>>, proxy: Option<Arc<Proxy>>) -> Self {
        Self {
            sandbox: None,
            store,
            proxy,
            local: None,
            guards: Vec::new(),
            loaded_grants: LoadedGrants::default(),
            lasting: HashMap::new(),
        }
    }

    pub fn local(local: LocalOptions) -> Self {
        Self { local: Some(local), ..Self::new(None, None) }
    }

    /// Blocks while it compiles.
    pub fn load(
        &mut self,
        sources: &PolicySources,
        mut protected: ProtectedPaths,
        identities: Option<&Identities>,
    ) -> Result<Chain> {
        let mut manifests = ChainManifests::read(sources, &mut protected)?;
        let real_paths: Vec<_> = manifests.policies.iter().map(|(manifest, _)| manifest.real_path()).collect();
        if let Some(place) = real_paths.iter().position(|real_path| self.guards.contains(real_path)) {
            return Err(manifests.policies[place].0.name.1.error(
                "it was a guard, and now that nothing names it so, it would answer as a policy: \
                 take it out of the folder, or restart if you mean that",
            ));
        }
        check_locks(&manifests)?;
        let guards = manifests
            .guards
            .iter()
            .map(Manifest::real_path)
            .filter(|real_path| !real_paths.contains(real_path))
            .collect();
        if let Some(settings) = self.local.as_ref().and_then(|local| local.settings.as_ref()) {
            manifests.policies.iter_mut().for_each(|(manifest, _)| manifest.settings = settings.clone());
        }
        protected.freeze("the compile cache", sandbox::cache_folder().as_deref());
        protected.freeze("remaphore itself", std::env::current_exe().ok().as_deref());
        let mut loaded = LoadedGrants { grants: Vec::new(), protected };
        let mut capabilities = self.load_grants(&manifests, &mut loaded, identities)?.into_iter();
        let mut build = |manifest: &Manifest, guards| {
            let capabilities = capabilities.next().expect("each manifest has its grants");
            self.build(manifest, &manifest.read_module()?, guards, capabilities)
        };
        let chain = Chain {
            guards: manifests.guards.iter().map(|manifest| build(manifest, None)).collect::<Result<_>>()?,
            policies: manifests
                .policies
                .iter()
                .map(|(manifest, guards)| build(manifest, Some(guards)))
                .collect::<Result<_>>()?,
            front: manifests.front,
            has_gap: false,
        };
        (self.guards, self.loaded_grants) = (guards, loaded);
        self.lasting.retain(|_, (_, budget)| Arc::strong_count(budget) > 1);
        memory::trim_heap();
        Ok(chain)
    }

    /// Checks the grants of every manifest, before anything is compiled, and adds them to `loaded`.
    pub(super) fn load_grants(
        &mut self,
        manifests: &ChainManifests,
        loaded: &mut LoadedGrants,
        identities: Option<&Identities>,
    ) -> Result<Vec<Capabilities>> {
        let (earlier, LoadedGrants { grants, protected }) = (loaded.grants.len(), loaded);
        grants.extend(manifests.all().map(|manifest| manifest.grants.clone()));
        let commands: Vec<_> = grants[earlier..].iter().map(|grants| CommandsGrant::load(grants, protected)).collect();
        let stand_ins = self.local.as_ref().map(|local| &local.folders);
        let files = FilesGrant::load_all(&Vec::from_iter(&*grants), stand_ins, protected)?.split_off(earlier);
        let mut all = Vec::new();
        for (place, ((manifest, files), commands)) in manifests.all().zip(files).zip(commands).enumerate() {
            let (_, budget) = self.lasting(manifest, place < manifests.guards.len());
            all.push(Capabilities {
                files,
                env: EnvGrant::load(&manifest.grants),
                http: HttpGrant::load(&manifest.grants, self.proxy.clone()),
                state: StateGrant::load(manifest, &mut self.store)?,
                send: SendGrant::load(&manifest.grants, identities, budget)?,
                commands,
            });
        }
        Ok(all)
    }

    fn lasting(&mut self, manifest: &Manifest, is_guard: bool) -> (ArrivalOrder, Arc<SendBudget>) {
        self.lasting.entry((manifest.name.0.clone(), is_guard)).or_default().clone()
    }

    /// Makes a policy of the bytes of its module, wherever they came from. `guards` is None for a guard.
    pub(super) fn build(
        &mut self,
        manifest: &Manifest,
        wasm: &[u8],
        guards: Option<&Vec<usize>>,
        capabilities: Capabilities,
    ) -> Result<Arc<Policy>> {
        let (name, sha256) = (manifest.name.0.clone(), manifest.check_pin(wasm)?);
        let sandbox = match &self.sandbox {
            Some(sandbox) => sandbox,
            None => self.sandbox.insert(Sandbox::new(self.local.is_some())?),
        };
        let program = sandbox.load(wasm, &sha256).map_err(|cause| manifest.module_error(&cause))?;
        if self.local.is_none() {
            capabilities.commands.warn_of_flaws();
        }
        if program.kind() != ProgramKind::Policy {
            let command = sandbox::describe(wasm)?;
            for (grant, place) in manifest.grants.in_use.iter().filter(|(grant, _)| command.cannot_use(grant)) {
                tracing::warn!(
                    "{place}: {name} is a WASI command that cannot use the grant `{grant}`: \
                     remove the grant, or write the policy with an SDK, as `remaphorectl policy new` does"
                );
            }
        }
        let guest = Guest::new(sandbox.clone(), program, manifest, capabilities)?;
        Instance::check_settings(&guest)
            .map_err(|cause| manifest.settings.1.error(format_args!("the policy {name} {cause}")))?;
        Ok(Arc::new(Policy {
            name,
            sha256,
            manifest: manifest.path.clone(),
            lock: manifest.lock.as_ref().map(|(lock, _)| lock.clone()),
            is_listed: manifest.is_listed,
            verbs: manifest.verbs.clone(),
            order: self.lasting(manifest, guards.is_none()).0,
            concurrency: guards.map_or(1, |_| manifest.limits.concurrency),
            keeps_state: manifest.grants.state,
            guards: guards.cloned().unwrap_or_default(),
            guest,
        }))
    }
}

/// Otherwise each policy would fail whenever the other holds the lock.
fn check_locks(manifests: &ChainManifests) -> Result<()> {
    let mut first = HashMap::new();
    for (lock, place) in manifests.all().filter_map(|manifest| manifest.lock.as_ref()) {
        let (slots, other) = *first.entry(&lock.name).or_insert((lock.slots, place));
        if slots != lock.slots {
            let (name, theirs) = (&lock.name, units::counted(slots as usize, "slot"));
            return Err(place.error(format_args!("{other} gives the lock {name} {theirs}, and not {}", lock.slots)));
        }
    }
    Ok(())
}
