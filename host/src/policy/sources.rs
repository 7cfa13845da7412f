//! Which manifests `--policy` and `--guard` stand for, and how they are arranged.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::manifest::{self, Bundle, Manifest, Module};
use crate::sandbox::capability::ProtectedPaths;

#[derive(Clone, Default)]
pub struct PolicySources {
    pub policies: Vec<PathBuf>,
    pub guards: Vec<PathBuf>,
    /// Whether a script stands behind the policies.
    pub has_script: bool,
    /// Whether a fleet's policies stand behind these.
    pub has_deployed: bool,
}

impl PolicySources {
    pub fn one(policy: &Path) -> Self {
        Self { policies: vec![policy.to_owned()], ..Self::default() }
    }

    /// Those of the policies, and of their guards.
    pub fn manifests(&self) -> Result<Vec<Manifest>> {
        let mut all = Vec::new();
        for source in self.guards.iter().chain(&self.policies) {
            for manifest in manifest::manifests(source, "".as_ref())? {
                let folder = manifest.path.as_deref().and_then(Path::parent).unwrap_or("".as_ref());
                for (guard, place) in &manifest.guards {
                    all.extend(manifest::manifests(guard, folder).map_err(|error| place.error(error))?);
                }
                all.push(manifest);
            }
        }
        Ok(all)
    }

    pub fn is_empty(&self) -> bool {
        !self.has_policies() && self.guards.is_empty()
    }

    pub fn has_policies(&self) -> bool {
        self.has_deployed || !self.policies.is_empty()
    }
}

/// The manifests of a chain, before any module is read.
#[derive(Default)]
pub(super) struct ChainManifests {
    pub guards: Vec<Manifest>,
    pub front: Vec<usize>,
    pub policies: Vec<(Manifest, Vec<usize>)>,
}

impl ChainManifests {
    pub fn read(sources: &PolicySources, protected: &mut ProtectedPaths) -> Result<Self> {
        let mut chain = Self::default();
        let mut read = |source: &Path, folder: &Path| {
            protected
                .freeze("the policies", Some(&folder.join(source)).filter(|path| path.exists()).map(PathBuf::as_path));
            manifest::manifests(source, folder)
        };
        for source in &sources.guards {
            for guard in read(source, "".as_ref())? {
                let place = chain.add_guard(guard)?;
                chain.front.push(place);
            }
        }
        let mut policies = Vec::new();
        for source in &sources.policies {
            for manifest in read(source, "".as_ref())? {
                let mut places = Vec::new();
                let folder = manifest.path.as_deref().and_then(Path::parent).unwrap_or("".as_ref());
                for (source, place) in &manifest.guards {
                    for guard in read(source, folder).map_err(|error| place.error(error))? {
                        places.push(chain.add_guard(guard)?);
                    }
                }
                policies.push((manifest, places));
            }
        }
        for (manifest, places) in policies {
            // A guard may lie in the folder of the policies that it guards.
            if !(manifest.is_listed && chain.place_of_guard(&manifest).is_some()) {
                chain.check_name(&manifest, true)?;
                chain.policies.push((manifest, places));
            }
        }
        if let Some(folder) = sources.policies.first().filter(|_| chain.policies.is_empty()) {
            bail!("the folder {} holds only guards, and no policy", folder.display());
        }
        chain.check_order()?;
        chain.check_quorums(sources.has_script || sources.has_deployed)?;
        for manifest in chain.all() {
            protected.freeze("a policy's manifest", manifest.path.as_deref());
            if let Module::File(path) = &manifest.module.0 {
                protected.freeze("a policy's module", Some(path));
            }
        }
        Ok(chain)
    }

    /// One policy, behind all of the guards.
    pub fn of_bundle(bundle: &Bundle) -> Result<Self> {
        let mut chain = Self::default();
        let places = bundle.guards.iter().map(|guard| chain.add_guard(guard.clone())).collect::<Result<_>>()?;
        chain.check_name(&bundle.policy, true)?;
        chain.policies.push((bundle.policy.clone(), places));
        chain.check_quorums(false).map(|()| chain)
    }

    pub fn all(&self) -> impl Iterator<Item = &Manifest> {
        self.guards.iter().chain(self.policies.iter().map(|(manifest, _)| manifest))
    }

    fn place_of_guard(&self, manifest: &Manifest) -> Option<usize> {
        let real_path = manifest.real_path();
        self.guards.iter().position(|known| known.real_path() == real_path)
    }

    /// A guard that also stood as a policy before the one that it guards would take all that it lets through.
    fn check_order(&self) -> Result<()> {
        for (place, (manifest, _)) in self.policies.iter().enumerate() {
            let guard = self.place_of_guard(manifest);
            let guarded = self.policies[place + 1..]
                .iter()
                .find(|(_, guards)| guard.is_some_and(|guard| guards.contains(&guard)));
            if let Some((guarded, _)) = guarded {
                return Err(manifest.name.1.error(format_args!(
                    "it guards {0}, and as a policy it would answer before {0} could run: leave it out of --policy",
                    guarded.name.0
                )));
            }
        }
        Ok(())
    }

    /// As a policy, `builtin:quorum` answers the last vote with the status 0, and runs nothing. That
    /// serves as a barrier, and is a false success wherever it was meant to guard something.
    fn check_quorums(&self, has_script: bool) -> Result<()> {
        for (place, (manifest, _)) in self.policies.iter().enumerate() {
            if !matches!(manifest.module.0, Module::Stock(stock) if stock.name == "quorum") {
                continue;
            }
            let mistake = manifest.module.1.error(
                "as a policy, builtin:quorum answers 0 and runs nothing: \
                 to guard something, name this manifest only with --guard, or in the `guards` of another",
            );
            if manifest.is_listed || self.place_of_guard(manifest).is_some() {
                return Err(mistake);
            }
            if has_script || place + 1 < self.policies.len() {
                tracing::warn!("{mistake}");
            }
        }
        Ok(())
    }

    fn add_guard(&mut self, guard: Manifest) -> Result<usize> {
        if let Some((grant, place)) = guard.grants.in_use.iter().find(|(grant, _)| grant != "state") {
            return Err(place.error(format_args!("a guard may be granted only read, env and state, and not {grant}")));
        }
        if let Some((_, place)) = guard.guards.first() {
            return Err(place.error("a guard cannot have guards: list them side by side"));
        }
        if let Some((_, place)) = &guard.lock {
            return Err(place.error("a guard handles nothing, so it cannot hold a lock: give that to the policy"));
        }
        if let Some(place) = self.place_of_guard(&guard) {
            return Ok(place);
        }
        self.check_name(&guard, false)?;
        self.guards.push(guard);
        Ok(self.guards.len() - 1)
    }

    /// One source may serve as a guard and as a policy. Otherwise names are unique: they name state.
    fn check_name(&self, new: &Manifest, is_policy: bool) -> Result<()> {
        let is_rival = |place: usize, known: &Manifest| {
            known.real_path() != new.real_path() || (is_policy && place >= self.guards.len())
        };
        match self.all().enumerate().find(|(place, known)| known.name.0 == new.name.0 && is_rival(*place, known)) {
            Some((_, known)) => Err(new.name.1.error(format_args!(
                "the name `{}` is already that of {}: give each policy its own `name`",
                new.name.0, known.name.1
            ))),
            None => Ok(()),
        }
    }
}
