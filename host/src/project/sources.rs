//! Knowing whether a module was built from its project's sources as they are now.
//!
//! A build records each source's SHA-256 in `.remaphore/sources.json`. For a module that came some other way,
//! as from git, the files' times are all that there is to go by.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use walkdir::{DirEntry, WalkDir};

use super::folders::write;
use super::language::Language;
use crate::manifest::{Manifest, Module};
use crate::os::file;
use crate::protocol::wire;
use crate::terminal::{OrExit, Outcome};

const RECORD: &str = ".remaphore/sources.json";
const VERSION: u32 = 1;
/// What tools fill, at the top of a project or below it.
const NOT_SOURCES: [&str; 4] = ["bindings", "target", "node_modules", "__pycache__"];
/// A checkout or a copy writes its files within about this time, in any order.
const SAME_MOMENT: Duration = Duration::from_secs(2);

/// By path from the project's folder, or absolute. None for a file that cannot be read.
type Digests = BTreeMap<String, Option<String>>;

#[derive(Deserialize, Serialize)]
struct Record {
    sources_version: u32,
    module: String,
    sources: Digests,
}

fn digest(path: &Path) -> Option<String> {
    path.is_file().then(|| fs::read(path).ok()).flatten().map(|bytes| hex::encode(wire::digest(&bytes)))
}

fn usual_sources(folder: &Path, language: Language) -> impl Iterator<Item = PathBuf> {
    let is_ours = |entry: &DirEntry| {
        let name = entry.file_name().to_string_lossy();
        entry.depth() == 0
            || !(name.starts_with('.') || NOT_SOURCES.contains(&&*name) || entry.path().join("pyvenv.cfg").exists())
    };
    let is_source = move |path: &PathBuf| {
        language.toolchain().sources.iter().any(|end| path.as_os_str().as_encoded_bytes().ends_with(end.as_bytes()))
    };
    WalkDir::new(folder).into_iter().filter_entry(is_ours).flatten().map(DirEntry::into_path).filter(is_source)
}

pub(super) struct Sources<'a> {
    folder: &'a Path,
    digests: Digests,
}

impl<'a> Sources<'a> {
    pub fn read(folder: &'a Path, language: Language) -> Self {
        Self { folder, digests: Digests::new() }.with(&Vec::from_iter(usual_sources(folder, language)))
    }

    pub fn with(mut self, files: &[PathBuf]) -> Self {
        for file in files {
            let name = file.strip_prefix(self.folder).unwrap_or(file);
            if !name.starts_with("bindings") {
                self.digests.entry(name.to_string_lossy().into_owned()).or_insert_with(|| digest(file));
            }
        }
        self
    }

    pub fn record(self, wasm: &[u8]) -> Outcome {
        let record =
            Record { sources_version: VERSION, module: hex::encode(wire::digest(wasm)), sources: self.digests };
        write(&self.folder.join(RECORD).with_file_name(".gitignore"), "*\n")?;
        write(&self.folder.join(RECORD), serde_json::to_vec_pretty(&record).or_failure()?)
    }
}

/// The path with no links, of a file that need not exist yet.
fn real_path(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok().or_else(|| Some(file::folder_of(path).canonicalize().ok()?.join(path.file_name()?)))
}

/// Whether the project's policy.toml names this module.
pub(super) fn is_module_of(folder: &Path, module: &Path) -> bool {
    let named = Manifest::read(&folder.join("policy.toml")).map(|manifest| manifest.module.0);
    matches!(named, Ok(Module::File(named)) if named == module || real_path(&named).is_some_and(|real| Some(real) == real_path(module)))
}

/// A module, and the project that `policy build` makes it from.
pub struct BuiltModule {
    pub folder: PathBuf,
    module: PathBuf,
    language: Language,
}

impl BuiltModule {
    /// The project is looked for beside the manifest, and in the folders above the module.
    pub fn of(manifest: &Manifest) -> Option<Self> {
        let Module::File(module) = &manifest.module.0 else { return None };
        let real = real_path(module).unwrap_or_default();
        let mut folders = manifest.path.as_deref().map(file::folder_of).into_iter().chain(real.ancestors().skip(1));
        folders.find_map(|folder| {
            let language = Language::of(folder).ok().filter(|_| is_module_of(folder, module))?;
            Some(Self { folder: folder.to_owned(), module: module.clone(), language })
        })
    }

    fn record(&self) -> Option<Record> {
        let record: Record = serde_json::from_slice(&fs::read(self.folder.join(RECORD)).ok()?).ok()?;
        (record.sources_version == VERSION).then_some(record)
    }

    pub fn sources(&self) -> Vec<PathBuf> {
        let recorded = self.record().into_iter().flat_map(|record| record.sources.into_keys());
        recorded.map(|name| self.folder.join(name)).chain(usual_sources(&self.folder, self.language)).collect()
    }

    /// Why the module must be built again, if it must.
    pub fn staleness(&self) -> Option<String> {
        let shown = |path: &Path| path.strip_prefix(".").unwrap_or(path).display().to_string();
        let Some(module) = digest(&self.module) else {
            return Some(format!("{} is not built yet", shown(&self.module)));
        };
        let changed = match self.record().filter(|record| record.module == module) {
            Some(record) => {
                let now = Sources { folder: &self.folder, digests: Digests::new() }.with(&self.sources()).digests;
                let changed = now.iter().find(|(name, digest)| record.sources.get(*name) != Some(digest));
                self.folder.join(changed?.0)
            }
            None => {
                let modified = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
                let built = modified(&self.module)? + SAME_MOMENT;
                usual_sources(&self.folder, self.language).find(|source| modified(source) > Some(built))?
            }
        };
        Some(format!("{} has changed since {} was built", shown(&changed), shown(&self.module)))
    }
}
