//! Knowing whether a module was built from its project's sources as they are now.
//!
//! A build records each source's SHA-256 in `.remaphore/sources.json`. For a module that came some other way,
//! as from git, the files' times are all that there is to go by.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::folders::{listing, tree, write};
use super::language::Language;
use crate::manifest::{Manifest, Module};
use crate::os::file;
use crate::protocol::wire;
use crate::terminal::{OrExit, Outcome};

const RECORD: &str = ".remaphore/sources.json";
const VERSION: u32 = 1;
/// A checkout or a copy writes its files within about this time, in any order.
const SAME_MOMENT: Duration = Duration::from_secs(2);
/// In place of a digest, for a source of which the build may have read an earlier version.
const UNKNOWN: &str = "changed during the build";

/// By path from the project's folder, or absolute. None for a file that cannot be read.
type Digests = BTreeMap<String, Option<String>>;

#[derive(Deserialize, Serialize)]
struct Record {
    sources_version: u32,
    module: String,
    sources: Digests,
}

/// Of a file's contents, or of the names in a folder.
fn digest(path: &Path) -> Option<String> {
    let bytes = match path.is_dir() {
        true => listing(path).flat_map(|entry| [entry.file_name().as_encoded_bytes(), b"/"].concat()).collect(),
        false => path.is_file().then(|| fs::read(path).ok())??,
    };
    Some(hex::encode(wire::digest(&bytes)))
}

/// Goes by the time of the last change of status, which no copy or rename can set back.
fn has_changed_since(start: SystemTime, path: &Path) -> bool {
    let is_new = |path: &Path| {
        path.metadata().is_ok_and(|file| {
            let changed = UNIX_EPOCH + Duration::new(file.ctime().max(0) as u64, file.ctime_nsec() as u32);
            (start..=SystemTime::now()).contains(&changed)
        })
    };
    // The build itself changes the project's folder.
    if path.is_dir() { listing(path).any(|entry| is_new(entry.path())) } else { is_new(path) }
}

fn usual_sources(folder: &Path, language: Language) -> impl Iterator<Item = PathBuf> {
    let is_source = move |path: &PathBuf| {
        language.toolchain().sources.iter().any(|end| path.as_os_str().as_encoded_bytes().ends_with(end.as_bytes()))
    };
    tree(folder).filter(is_source)
}

pub(super) struct Sources<'a> {
    folder: &'a Path,
    digests: Digests,
}

impl<'a> Sources<'a> {
    pub fn read(folder: &'a Path, language: Language) -> Self {
        Self { folder, digests: Digests::new() }.with(&Vec::from_iter(usual_sources(folder, language)), digest)
    }

    /// Adds sources that are known only now that the build, which began at `start`, has read them.
    pub fn with_found(self, files: &[PathBuf], start: SystemTime) -> Self {
        self.with(files, |file| {
            let digest = digest(file);
            // Cargo writes this one as it builds.
            if has_changed_since(start, file) && !file.ends_with("Cargo.lock") { Some(UNKNOWN.into()) } else { digest }
        })
    }

    fn with(mut self, files: &[PathBuf], digest: impl Fn(&Path) -> Option<String>) -> Self {
        for file in files {
            let name = file.strip_prefix(self.folder).unwrap_or(file);
            let name = if name == Path::new("") { Path::new(".") } else { name };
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
                let now =
                    Sources { folder: &self.folder, digests: Digests::new() }.with(&self.sources(), digest).digests;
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
