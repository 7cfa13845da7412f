//! The packages that a Go program is made of, as `go list` tells them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::project::folders::tree;

/// Lists the program's own package last.
pub const LIST: [&str; 4] = [
    "list",
    "-deps",
    "-buildvcs=false",
    "-json=Name,ImportPath,Dir,Module,Imports,GoFiles,SFiles,HFiles,EmbedFiles,EmbedPatterns",
];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Package {
    pub name: String,
    pub import_path: String,
    pub dir: PathBuf,
    pub module: Module,
    pub imports: Vec<String>,
    pub go_files: Vec<String>,
    s_files: Vec<String>,
    h_files: Vec<String>,
    embed_files: Vec<String>,
    embed_patterns: Vec<String>,
}

/// Empty for the standard library.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Module {
    pub path: String,
    go_mod: Option<PathBuf>,
    /// Only a downloaded module has one, and go.sum then stands for its files.
    sum: String,
}

pub fn parse(listing: &[u8]) -> Result<Vec<Package>> {
    serde_json::Deserializer::from_slice(listing).into_iter().collect::<Result<_, _>>().context("cannot read `go list`")
}

impl Package {
    /// With the folders in which a new file would become part of the package.
    pub fn editable_files(&self, project: &Path) -> Vec<PathBuf> {
        if self.module.path.is_empty() || !self.module.sum.is_empty() {
            return Vec::new();
        }
        let names = [&self.go_files, &self.s_files, &self.h_files, &self.embed_files].into_iter().flatten();
        let embedded = self.embed_patterns.iter().flat_map(|pattern| {
            let parts = pattern.trim_start_matches("all:").split('/');
            tree(&self.dir.join(PathBuf::from_iter(parts.take_while(|part| !part.contains(['*', '?', '[', '\\'])))))
        });
        let beside = Some(self.dir.clone()).filter(|folder| !folder.starts_with(project));
        let folders = embedded.filter(|path| path.is_dir()).chain(beside);
        names.map(|name| self.dir.join(name)).chain(self.module.go_mod.clone()).chain(folders).collect()
    }
}
