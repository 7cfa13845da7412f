//! Manifests and their modules, from files.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use super::parse::{Manifest, Module};
use crate::os::file;
use crate::text::Place;

pub const MAX_MODULE_BYTES: u64 = 256 << 20;

impl Manifest {
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(path, &file::read_settled(path, || file::read(path, file::MAX_TEXT_BYTES))?)
    }

    pub fn read_module(&self) -> Result<Cow<'static, [u8]>> {
        match &self.module {
            (Module::Stock(stock), _) => Ok(stock.wasm.as_slice().into()),
            (Module::File(path), place) => file::read_settled(path, || file::read(path, MAX_MODULE_BYTES))
                .map(Cow::Owned)
                .map_err(|error| if self.path.is_some() { place.error(error) } else { error }),
        }
    }

    /// The same for two manifests that are one file, or one bare module.
    pub fn real_path(&self) -> PathBuf {
        self.name.1.path.canonicalize().unwrap_or_else(|_| self.name.1.path.clone())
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
