//! A deployed policy with all that travels with it. It can name no file outside the fleet's folder.

use std::collections::BTreeMap;
use std::path::{Component, Path};

use anyhow::{Result, anyhow, bail, ensure};

use super::limits::Limits;
use super::parse::{Manifest, Module};
use crate::text::{Place, encoding};

const MAX_GUARDS: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub enum FileKind {
    Manifest,
    Module,
}

/// Gives the bytes at a path in the fleet's folder.
type ReadFile<'a> = &'a mut dyn FnMut(&str, FileKind) -> Result<Vec<u8>>;

pub struct Bundle {
    pub policy: Manifest,
    pub guards: Vec<Manifest>,
    pub files: BTreeMap<String, Vec<u8>>,
}

/// The path with no `.` or `..`, if it stays inside the folder that it starts from.
pub fn path_inside(path: &Path) -> Result<String> {
    let mut words = Vec::new();
    for part in path.components() {
        match part {
            Component::Normal(word) => words.push(word.to_string_lossy()),
            Component::CurDir => {}
            Component::ParentDir if words.pop().is_some() => {}
            _ => bail!("{} is outside the fleet's folder: copy it in, and give a relative path", path.display()),
        }
    }
    ensure!(!words.is_empty(), "name a manifest, a .wasm file or \"builtin:NAME\"");
    Ok(words.join("/"))
}

impl Bundle {
    pub fn read(source: &str, read: ReadFile<'_>) -> Result<Self> {
        let mut files = BTreeMap::new();
        let policy = read_manifest(source.as_ref(), "".as_ref(), &mut files, read)?;
        let folder = policy.path.as_deref().and_then(Path::parent).unwrap_or("".as_ref());
        ensure!(policy.guards.len() <= MAX_GUARDS, "a deployed policy may have {MAX_GUARDS} guards");
        let guard = |(source, place): &(std::path::PathBuf, Place)| {
            read_manifest(source, folder, &mut files, read).map_err(|error| place.error(error))
        };
        let guards = policy.guards.iter().map(guard).collect::<Result<_>>()?;
        Ok(Self { policy, guards, files })
    }

    pub fn manifests(&self) -> impl Iterator<Item = &Manifest> {
        self.guards.iter().chain([&self.policy])
    }

    /// What the policy may do, and what guards it: each in the words for gaining it, and for losing it.
    pub fn describe(&self) -> Vec<[String; 2]> {
        let Manifest { verbs, grants, limits, .. } = &self.policy;
        let mut all = vec![verbs.as_ref().map_or("see every verb".into(), |verbs| format!("answer {verbs}"))];
        all.extend(grants.describe());
        all.extend(self.policy.lock.iter().map(|(lock, _)| format!("run under {lock}")));
        let usual = Limits::default();
        all.extend((limits.time.0 != usual.time.0).then(|| format!("take {}", limits.time.1)));
        all.extend((limits.memory.0 != usual.memory.0).then(|| format!("use {}", limits.memory.1)));
        let name = &self.policy.name.0;
        let lets = |what| [format!("lets {name} {what}"), format!("no longer lets {name} {what}")];
        let mut all: Vec<_> = all.into_iter().map(lets).collect();
        for guard in &self.guards {
            let grants: String = guard.grants.describe().iter().map(|grant| format!(", which may {grant}")).collect();
            let guard = &guard.name.0;
            all.push([
                format!("guards {name} with {guard}{grants}"),
                format!("no longer guards {name} with {guard}{grants}"),
            ]);
        }
        all
    }

    /// The module of one of its manifests.
    pub fn module(&self, manifest: &Manifest) -> &[u8] {
        match &manifest.module.0 {
            Module::Stock(stock) => &stock.wasm,
            Module::File(path) => &self.files[&*path.to_string_lossy()],
        }
    }
}

fn read_manifest(
    source: &Path,
    folder: &Path,
    files: &mut BTreeMap<String, Vec<u8>>,
    read: ReadFile<'_>,
) -> Result<Manifest> {
    let mut manifest = match Module::named(source, folder).map_err(|cause| anyhow!(cause))? {
        Module::File(path) if path.extension().is_some_and(|found| found.eq_ignore_ascii_case("wasm")) => {
            Manifest::bare(Module::File(path.clone()), Place::whole(path_inside(&path)?))
        }
        Module::File(path) => {
            let path = path_inside(&path)?;
            // So that the line ends of one signer's checkout make no other revision.
            let text = encoding::decode(&read(&path, FileKind::Manifest)?).into_bytes();
            let manifest = Manifest::parse(path.as_ref(), &text)?;
            files.insert(path, text);
            manifest
        }
        stock => Manifest::bare(stock, Place::whole(source)),
    };
    if let (Module::File(path), place) = &mut manifest.module {
        let inside = path_inside(path).map_err(|error| place.error(error))?;
        *path = inside.clone().into();
        let module = read(&inside, FileKind::Module).map_err(|error| place.error(error))?;
        files.entry(inside).or_insert(module);
    }
    Ok(manifest)
}
