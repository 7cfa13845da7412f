//! From a plan to a chain that is ready to serve, or to an error with its place.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;

use super::manifest::{Manifest, Placed};
use super::plan::{Plan, Sources};
use super::{Chain, Line, Policy, Protected};
use crate::protocol::peers::Identities;
use crate::sandbox::{self, Guest, OpenFolder, Proxy, Rights, Sandbox, SendBudget};
use crate::store::Store;

/// How `remaphorectl policy` runs a policy away from its node.
#[derive(Default)]
pub struct Rehearsal {
    /// Granted folders, and the local ones that stand in for them.
    pub folders: HashMap<PathBuf, PathBuf>,
    /// In place of the policy's own.
    pub settings: Option<Placed<String>>,
}

/// Holds what outlives a reload.
pub struct Loader {
    sandbox: Option<Arc<Sandbox>>,
    store: Option<Arc<Store>>,
    proxy: Option<Arc<Proxy>>,
    rehearsal: Option<Rehearsal>,
    /// The manifests that were only guards at the last load.
    guards: Vec<PathBuf>,
    /// By name and role, so that a reload neither reorders messages, nor lets more run at once, nor refills a budget.
    lasting: HashMap<(String, bool), (Line, Arc<SendBudget>)>,
}

impl Loader {
    /// With no store, state is kept in memory.
    pub fn new(store: Option<Arc<Store>>, proxy: Option<Arc<Proxy>>) -> Self {
        Self { sandbox: None, store, proxy, rehearsal: None, guards: Vec::new(), lasting: HashMap::new() }
    }

    pub fn rehearsing(rehearsal: Rehearsal) -> Self {
        Self { rehearsal: Some(rehearsal), ..Self::new(None, None) }
    }

    /// Blocks while it compiles.
    pub fn load(
        &mut self,
        sources: &Sources,
        mut protected: Protected,
        identities: Option<&Identities>,
    ) -> Result<Chain> {
        let mut plan = Plan::read(sources, &mut protected)?;
        let origins: Vec<_> = plan.policies.iter().map(|(manifest, _)| manifest.origin()).collect();
        if let Some(place) = origins.iter().position(|origin| self.guards.contains(origin)) {
            return Err(plan.policies[place].0.name.1.error(
                "it was a guard, and now that nothing names it so, it would answer as a policy: \
                 take it out of the folder, or restart if you mean that",
            ));
        }
        let guards = plan.guards.iter().map(Manifest::origin).filter(|origin| !origins.contains(origin)).collect();
        if let Some(settings) = self.rehearsal.as_ref().and_then(|rehearsal| rehearsal.settings.as_ref()) {
            plan.policies.iter_mut().for_each(|(manifest, _)| manifest.settings = settings.clone());
        }
        protected.freeze("the compile cache", sandbox::cache_folder().as_deref());
        protected.freeze("remaphore itself", std::env::current_exe().ok().as_deref());
        let folders = self.open_folders(&plan, &protected)?;
        if let Some(identities) = identities {
            for (verbs, place) in plan.all().filter_map(|manifest| manifest.grants.send.as_ref()) {
                for verb in verbs.0.iter().filter(|verb| *verb != "*") {
                    identities.for_verb(verb, None).map_err(|cause| place.error(cause))?;
                }
            }
        }
        let mut folders = folders.into_iter();
        let mut build = |manifest, guards| self.build(manifest, guards, folders.next().unwrap_or_default());
        let chain = Chain {
            guards: plan.guards.into_iter().map(|manifest| build(manifest, None)).collect::<Result<_>>()?,
            policies: plan
                .policies
                .into_iter()
                .map(|(manifest, guards)| build(manifest, Some(guards)))
                .collect::<Result<_>>()?,
            front: plan.front,
            has_gap: false,
        };
        self.guards = guards;
        self.lasting.retain(|_, (_, budget)| Arc::strong_count(budget) > 1);
        crate::memory::trim_heap();
        Ok(chain)
    }

    /// For each manifest of the plan, its granted folders, opened and checked.
    fn open_folders(&self, plan: &Plan, protected: &Protected) -> Result<Vec<Vec<OpenFolder>>> {
        let open = |(folder, place): &Placed<super::grants::Folder>| {
            let stand_in = self.rehearsal.as_ref().and_then(|rehearsal| rehearsal.folders.get(&folder.path));
            let location = stand_in.unwrap_or(&folder.path);
            OpenFolder::open(folder, location).map_err(|error| {
                place.error(format_args!("cannot open the granted folder {}: {error}", location.display()))
            })
        };
        let opened: Vec<Vec<_>> =
            plan.all().map(|manifest| manifest.grants.folders.iter().map(open).collect()).collect::<Result<_>>()?;
        let writable: Vec<&Path> =
            opened.iter().flatten().filter(|folder| folder.writable).map(|folder| folder.real.as_path()).collect();
        for (folder, (grant, place)) in
            opened.iter().flatten().zip(plan.all().flat_map(|manifest| &manifest.grants.folders))
        {
            let kind = if grant.writable { "write" } else { "read" };
            let verdict = protected.admit(&grant.path, &folder.real, grant.writable, &writable);
            verdict.map_err(|cause| {
                place.error(format_args!("refusing to grant {kind} on {}: {cause}", grant.path.display()))
            })?;
        }
        Ok(opened)
    }

    /// `guards` is None for a guard.
    fn build(
        &mut self,
        manifest: Manifest,
        guards: Option<Vec<usize>>,
        folders: Vec<OpenFolder>,
    ) -> Result<Arc<Policy>> {
        let (wasm, sha256) = manifest.read_module()?;
        let sandbox = match &self.sandbox {
            Some(sandbox) => sandbox,
            None => self.sandbox.insert(Sandbox::new(self.rehearsal.is_some())?),
        };
        let program = sandbox.load(&wasm, &sha256).map_err(|cause| manifest.module_error(&cause))?;
        if manifest.grants.state && self.store.is_none() {
            self.store = Some(Arc::new(Store::in_memory()?));
        }
        for (command, place) in manifest.grants.commands.values().filter(|_| self.rehearsal.is_none()) {
            if let Some(flaw) = crate::process::flaw(command.argv[0].as_ref()) {
                tracing::warn!("{place}: {} cannot run as things are: {flaw}", command.argv[0]);
            }
        }
        let listed_as = manifest.path.clone().filter(|_| manifest.is_listed);
        let Manifest {
            name: (name, _), verbs, settings: (settings, settings_place), grants, limits, concurrency, ..
        } = manifest;
        let (line, budget) = self.lasting.entry((name.clone(), guards.is_none())).or_default().clone();
        let rights = Rights::new(grants, folders, self.store.clone(), self.proxy.clone(), budget);
        let guest = Guest::new(sandbox.clone(), program, name.clone(), settings, rights, limits)?;
        guest.check_settings().map_err(|cause| settings_place.error(format_args!("the policy {name} {cause}")))?;
        let concurrency = if guards.is_none() { 1 } else { concurrency };
        let guards = guards.unwrap_or_default();
        Ok(Arc::new(Policy { name, sha256, listed_as, verbs, guards, line, concurrency, guest }))
    }
}
