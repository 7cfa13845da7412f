//! Which manifests `--policy` and `--guard` stand for, and how they are arranged.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::Protected;
use super::manifest::{Manifest, Module};
use crate::text::table::Place;

#[derive(Clone, Default)]
pub struct Sources {
    pub policies: Vec<PathBuf>,
    pub guards: Vec<PathBuf>,
    /// Whether a script stands behind the policies.
    pub has_script: bool,
}

impl Sources {
    pub fn is_empty(&self) -> bool {
        self.policies.is_empty() && self.guards.is_empty()
    }
}

/// The manifests of a chain, before any module is read.
#[derive(Default)]
pub(super) struct Plan {
    pub guards: Vec<Manifest>,
    pub front: Vec<usize>,
    pub policies: Vec<(Manifest, Vec<usize>)>,
}

impl Plan {
    pub fn read(sources: &Sources, protected: &mut Protected) -> Result<Self> {
        let mut plan = Self::default();
        let mut read = |source: &Path, folder: &Path| {
            protected
                .freeze("the policies", Some(&folder.join(source)).filter(|path| path.exists()).map(PathBuf::as_path));
            manifests(source, folder)
        };
        for source in &sources.guards {
            for guard in read(source, "".as_ref())? {
                let place = plan.add_guard(guard)?;
                plan.front.push(place);
            }
        }
        let mut policies = Vec::new();
        for source in &sources.policies {
            for manifest in read(source, "".as_ref())? {
                let mut places = Vec::new();
                let folder = manifest.path.as_deref().and_then(Path::parent).unwrap_or("".as_ref());
                for (source, place) in &manifest.guards {
                    for guard in read(source, folder).map_err(|error| place.error(error))? {
                        places.push(plan.add_guard(guard)?);
                    }
                }
                policies.push((manifest, places));
            }
        }
        for (manifest, places) in policies {
            // A guard may lie in the folder of the policies that it guards.
            if !(manifest.is_listed && plan.place_of_guard(&manifest).is_some()) {
                plan.check_name(&manifest, true)?;
                plan.policies.push((manifest, places));
            }
        }
        if let Some(folder) = sources.policies.first().filter(|_| plan.policies.is_empty()) {
            bail!("the folder {} holds only guards, and no policy", folder.display());
        }
        plan.check_order()?;
        plan.check_quorums(sources.has_script)?;
        for manifest in plan.all() {
            protected.freeze("a policy's manifest", manifest.path.as_deref());
            if let Module::File(path) = &manifest.module.0 {
                protected.freeze("a policy's module", Some(path));
            }
            for (command, _) in manifest.grants.commands.values() {
                protected.freeze_program("a granted command", command.argv[0].as_ref());
                for folder in
                    command.env.iter().filter(|(name, _)| name == "PATH").flat_map(|(_, list)| list.split(':'))
                {
                    protected.freeze("the programs on a granted command's PATH", Some(&Path::new("/").join(folder)));
                }
            }
        }
        Ok(plan)
    }

    pub fn all(&self) -> impl Iterator<Item = &Manifest> {
        self.guards.iter().chain(self.policies.iter().map(|(manifest, _)| manifest))
    }

    fn place_of_guard(&self, manifest: &Manifest) -> Option<usize> {
        let origin = manifest.origin();
        self.guards.iter().position(|known| known.origin() == origin)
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
        if let Some((grant, place)) = &guard.grants.beyond_guard {
            return Err(place.error(format_args!("a guard may be granted only read, env and state, and not {grant}")));
        }
        if let Some((_, place)) = guard.guards.first() {
            return Err(place.error("a guard cannot have guards: list them side by side"));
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
            known.origin() != new.origin() || (is_policy && place >= self.guards.len())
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

/// What one value of `--policy` stands for. A relative path starts from `folder`.
pub fn manifests(source: &Path, folder: &Path) -> Result<Vec<Manifest>> {
    let has_extension = |path: &Path, wanted| path.extension().is_some_and(|found| found.eq_ignore_ascii_case(wanted));
    let path = match Module::named(source, folder).map_err(|cause| anyhow!(cause))? {
        Module::File(path) if has_extension(&path, "wasm") && !path.is_dir() => {
            return Ok(vec![Manifest::bare(Module::File(path.clone()), Place::whole(path))]);
        }
        Module::File(path) => path,
        stock => return Ok(vec![Manifest::bare(stock, Place::whole(source))]),
    };
    if !path.is_dir() {
        return Ok(vec![Manifest::read(&path)?]);
    }
    let entries = path.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = entries.with_context(|| format!("cannot list {}", path.display()))?;
    // Editors keep their locks and drafts under names that begin with a dot.
    paths.retain(|path| {
        has_extension(path, "toml") && !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
    });
    paths.sort();
    ensure!(!paths.is_empty(), "the folder {} holds no manifest (*.toml)", path.display());
    paths.iter().map(|path| Ok(Manifest { is_listed: true, ..Manifest::read(path)? })).collect()
}
