//! What `new` and `build` need to know of a language.

use std::path::Path;

use super::folders::Project;
use crate::terminal::Outcome;

/// A path to write to, and the text that this program carries for it.
pub type EmbeddedFile = (&'static str, &'static str);

/// `"path" <- "file in assets"`, as a list of [`EmbeddedFile`].
macro_rules! files {
    ($($path:literal <- $asset:literal),* $(,)?) => {
        &[$(($path, include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/assets/", $asset)))),*]
    };
}
pub(super) use files;

pub struct Toolchain {
    /// The file by which `build` knows a project in this language.
    pub marker: &'static str,
    /// How the names of a project's sources end. A change to one makes the built module stale.
    pub sources: &'static [&'static str],
    /// The files of a new project, its policy first. `{{name}}` stands for the policy's name.
    pub template: &'static [EmbeddedFile],
    /// Puts the SDK into a new project's folder, so that editors know it before the first build. It needs no tool.
    pub write_sdk: fn(&Path) -> Outcome,
    pub build: fn(&Project) -> Outcome<Vec<u8>>,
}
