//! Building a JavaScript or TypeScript policy with jco, which packs a JavaScript engine with it.

use std::path::Path;

use super::folders::{Project, read, write};
use super::tool::Tool;
use super::toolchain::{EmbeddedFile, Toolchain, files};
use super::{bindings, tool};
use crate::terminal::{Outcome, log};

const JCO: Tool = Tool { names: &["jco"], install: "npm install --global @bytecodealliance/jco" };
const WORLD: &str = include_str!("../../assets/sdk/js/build/world.wit");

/// By path in `bindings`.
const SDK: &[EmbeddedFile] = files![
    "remaphore.d.ts" <- "sdk/js/remaphore.d.ts",
    "node.d.ts" <- "sdk/js/node.d.ts",
    "sdk/build/bundler.ts" <- "sdk/js/build/bundler.ts",
    "sdk/build/line-table.ts" <- "sdk/js/build/line-table.ts",
    "sdk/node/folders.ts" <- "sdk/js/node/folders.ts",
    "sdk/node/fs-promises.ts" <- "sdk/js/node/fs-promises.ts",
    "sdk/node/fs.ts" <- "sdk/js/node/fs.ts",
    "sdk/node/open-files.ts" <- "sdk/js/node/open-files.ts",
    "sdk/node/process.ts" <- "sdk/js/node/process.ts",
    "sdk/runtime/api.ts" <- "sdk/js/runtime/api.ts",
    "sdk/runtime/entry.ts" <- "sdk/js/runtime/entry.ts",
    "sdk/runtime/fetch.ts" <- "sdk/js/runtime/fetch.ts",
    "sdk/runtime/globals.ts" <- "sdk/js/runtime/globals.ts",
    "sdk/runtime/host.ts" <- "sdk/js/runtime/host.ts",
    "sdk/runtime/message.ts" <- "sdk/js/runtime/message.ts",
    "sdk/runtime/phase.ts" <- "sdk/js/runtime/phase.ts",
    "sdk/runtime/results.ts" <- "sdk/js/runtime/results.ts",
    "sdk/runtime/traces.ts" <- "sdk/js/runtime/traces.ts",
    "sdk/runtime/values.ts" <- "sdk/js/runtime/values.ts",
];

pub const JAVASCRIPT: Toolchain = Toolchain {
    marker: "policy.js",
    sources: &[".js", ".mjs", ".cjs", ".ts", ".mts", "package.json", "package-lock.json", "tsconfig.json"],
    template: files!["policy.js" <- "templates/js/policy.js", "jsconfig.json" <- "templates/js/jsconfig.json"],
    write_sdk,
    build: |project| build(project, JAVASCRIPT.marker),
};

pub const TYPESCRIPT: Toolchain = Toolchain {
    marker: "policy.ts",
    template: files!["policy.ts" <- "templates/ts/policy.ts", "tsconfig.json" <- "templates/ts/tsconfig.json"],
    build: |project| build(project, TYPESCRIPT.marker),
    ..JAVASCRIPT
};

fn write_sdk(project: &Path) -> Outcome {
    let folder = bindings::fresh_folder(project)?;
    SDK.iter().try_for_each(|(path, text)| write(&folder.join(path), text))
}

fn build(project: &Project, source: &str) -> Outcome<Vec<u8>> {
    let (wit, inputs) = (project.scratch.join("wit"), project.scratch.join("inputs"));
    write(&wit.join("world.wit"), WORLD)?;
    write(&wit.join("deps/policy.wit"), bindings::WIT)?;

    let mut types = JCO.command(project.folder)?;
    write_sdk(project.folder)?;
    types.arg("guest-types").arg(&wit).args(["--quiet", "--world-name", bindings::WORLD, "--out-dir", "bindings"]);
    tool::run("Writing type declarations", &mut types)?;

    let mut command = JCO.command(project.folder)?;
    command.args(["componentize", "bindings/sdk/runtime/entry.ts", "--world-name", bindings::WORLD, "--wit"]).arg(&wit);
    // A policy makes requests and serves none.
    command.args(["--disable=fetch-event", "--bundle-config", "bindings/sdk/build/bundler.ts"]);
    command.env("REMAPHORE_PROJECT", project.folder).env("REMAPHORE_SOURCE", source).env("REMAPHORE_INPUTS", &inputs);
    let printed = tool::capture(&format!("Compiling {source}"), command.arg("--out").arg(project.product()))?;
    // jco ends by naming the temporary file.
    let printed = String::from_utf8_lossy(&printed);
    printed.split_inclusive('\n').filter(|line| !line.contains("Successfully written")).for_each(log::note);
    project.depends_on(String::from_utf8_lossy(&read(&inputs)?).lines());
    read(&project.product())
}
