//! The languages that a policy can be written in.

use std::path::Path;

use anyhow::{Result, bail};
use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Language {
    Rust,
    Python,
    #[value(alias = "javascript")]
    Js,
    C,
    Go,
}

impl Language {
    /// The file by which `build` knows a project in this language.
    fn marker(self) -> &'static str {
        match self {
            Self::Rust => "Cargo.toml",
            Self::Python => "policy.py",
            Self::Js => "policy.js",
            Self::C => "policy.c",
            Self::Go => "go.mod",
        }
    }

    pub(super) fn of(folder: &Path) -> Result<Self> {
        let all = Self::value_variants();
        let found: Vec<_> = all.iter().copied().filter(|language| folder.join(language.marker()).is_file()).collect();
        let markers = |languages: &[Self]| languages.iter().map(|it| it.marker()).collect::<Vec<_>>().join(", ");
        match found[..] {
            [language] => Ok(language),
            [] => bail!(
                "{} is no policy project: it has none of {}. Start one with `remaphorectl policy new`",
                folder.display(),
                markers(all)
            ),
            _ => bail!("{} has {}: a project has one language, so keep one", folder.display(), markers(&found)),
        }
    }
}
