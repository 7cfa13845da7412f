//! The languages that a policy can be written in.

use std::path::Path;

use anyhow::{Result, bail};
use clap::ValueEnum;

use super::toolchain::Toolchain;
use super::{c, go, js, python, rust};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Language {
    Rust,
    Python,
    #[value(alias = "javascript")]
    Js,
    #[value(alias = "typescript")]
    Ts,
    C,
    Go,
}

impl Language {
    pub(super) fn toolchain(self) -> &'static Toolchain {
        match self {
            Self::Rust => &rust::RUST,
            Self::Python => &python::PYTHON,
            Self::Js => &js::JAVASCRIPT,
            Self::Ts => &js::TYPESCRIPT,
            Self::C => &c::C,
            Self::Go => &go::GO,
        }
    }

    pub(super) fn of(folder: &Path) -> Result<Self> {
        let all = Self::value_variants();
        let found: Vec<_> =
            all.iter().copied().filter(|language| folder.join(language.toolchain().marker).is_file()).collect();
        let markers =
            |languages: &[Self]| languages.iter().map(|it| it.toolchain().marker).collect::<Vec<_>>().join(", ");
        match found[..] {
            [language] => Ok(language),
            // A project may compile its own policy.ts to policy.js.
            [Self::Js, Self::Ts] => Ok(Self::Js),
            [] => bail!(
                "{} is no policy project: it has none of {}. Start one with `remaphorectl policy new`",
                folder.display(),
                markers(all)
            ),
            _ => bail!("{} has {}: a project has one language, so keep one", folder.display(), markers(&found)),
        }
    }
}
