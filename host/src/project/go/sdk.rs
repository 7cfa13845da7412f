//! The Go SDK's source, and the WIT that a module built on it is described by.

use std::path::Path;

use anyhow::Result;
use wit_bindgen_core::wit_parser::Resolve;
use wit_component::{StringEncoding, embed_component_metadata};

use crate::project::bindings;
use crate::project::folders::write;
use crate::project::toolchain::{EmbeddedFile, files};
use crate::terminal::Outcome;

pub const MODULE: &str = "remaphore";
/// Where a project's go.mod says that the module is.
pub const FOLDER: &str = "bindings/remaphore";

const WORLD: &str = include_str!("../../../assets/entry/go/world.wit");
const SOURCE: &[EmbeddedFile] = files![
    "commands/commands.go" <- "sdk/go/commands/commands.go",
    "exports.go" <- "sdk/go/exports.go",
    "go.mod" <- "sdk/go/go.mod",
    "http.go" <- "sdk/go/http.go",
    "internal/host/abi.go" <- "sdk/go/internal/host/abi.go",
    "internal/host/empty.s" <- "sdk/go/internal/host/empty.s",
    "internal/host/imports.go" <- "sdk/go/internal/host/imports.go",
    "internal/host/memory.go" <- "sdk/go/internal/host/memory.go",
    "internal/wasihttp/errors.go" <- "sdk/go/internal/wasihttp/errors.go",
    "internal/wasihttp/imports.go" <- "sdk/go/internal/wasihttp/imports.go",
    "internal/wasihttp/request.go" <- "sdk/go/internal/wasihttp/request.go",
    "internal/wasihttp/streams.go" <- "sdk/go/internal/wasihttp/streams.go",
    "log/log.go" <- "sdk/go/log/log.go",
    "messages/messages.go" <- "sdk/go/messages/messages.go",
    "node/node.go" <- "sdk/go/node/node.go",
    "panics.go" <- "sdk/go/panics.go",
    "policy.go" <- "sdk/go/policy.go",
    "settings/settings.go" <- "sdk/go/settings/settings.go",
    "state/state.go" <- "sdk/go/state/state.go",
];

pub fn write_to(project: &Path) -> Outcome {
    bindings::fresh_folder(project)?;
    SOURCE.iter().try_for_each(|(path, text)| write(&project.join(FOLDER).join(path), text))
}

pub fn embed_wit(module: &mut Vec<u8>) -> Result<()> {
    let mut resolve = Resolve::default();
    resolve.push_str("policy.wit", bindings::WIT)?;
    let package = resolve.push_str("world.wit", WORLD)?;
    let world = resolve.select_world(&[package], Some(bindings::WORLD))?;
    embed_component_metadata(module, &resolve, world, StringEncoding::UTF8)
}
