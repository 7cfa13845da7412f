//! Building a JavaScript policy with jco, which packs a JavaScript engine with it.

use super::folders::{Project, read, write};
use super::tool::Tool;
use super::toolchain::{Toolchain, files};
use super::{bindings, tool};
use crate::terminal::Outcome;

const JCO: Tool =
    Tool { names: &["jco"], install: "npm install --global @bytecodealliance/jco @bytecodealliance/componentize-js" };
const ENTRY: &str = include_str!("../../assets/entry/entry.js");

pub const JAVASCRIPT: Toolchain = Toolchain {
    marker: "policy.js",
    sources: &[".js", ".mjs", ".cjs", ".ts", ".mts", "package.json", "package-lock.json"],
    template: files!["policy.js" <- "templates/js/policy.js", "jsconfig.json" <- "templates/js/jsconfig.json"],
    write_sdk: |_| Ok(()),
    build,
};

pub const TYPESCRIPT: Toolchain = Toolchain { marker: "policy.ts", ..JAVASCRIPT };

fn build(project: &Project) -> Outcome<Vec<u8>> {
    let wit = bindings::wit_folder(project)?;
    let mut types = JCO.command(project.folder)?;
    let folder = bindings::fresh_folder(project.folder)?;
    types.arg("guest-types").arg(&wit).args(["--quiet", "--world-name", bindings::WORLD, "--out-dir"]).arg(&folder);
    tool::run("Writing type declarations", &mut types)?;

    write(&folder.join("entry.js"), ENTRY)?;
    let mut command = JCO.command(project.folder)?;
    command.args(["componentize", "bindings/entry.js", "--world-name", bindings::WORLD, "--wit"]).arg(&wit);
    // A policy makes requests and serves none.
    command.args(["--bundle", "--disable=fetch-event"]);
    tool::run("Compiling JavaScript", command.arg("--out").arg(project.product()))?;
    read(&project.product())
}
