//! Building a C policy with `zig cc`, which brings its own WASI libc.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use wit_bindgen_core::Files;
use wit_bindgen_core::wit_parser::Resolve;

use super::folders::{Project, prerequisites, read, write};
use super::tool::Tool;
use super::toolchain::{Toolchain, files};
use super::{bindings, component, tool};
use crate::terminal::{OrExit, Outcome, log};

const ZIG: Tool = Tool {
    names: &["zig", "python-zig"],
    install: "download Zig from https://ziglang.org/download, and put it on PATH",
};

pub const C: Toolchain = Toolchain {
    marker: "policy.c",
    sources: &[".c", ".h"],
    template: files!["policy.c" <- "templates/c/policy.c", "compile_flags.txt" <- "templates/c/compile_flags.txt"],
    write_sdk: |_| Ok(()),
    build,
};

fn build(project: &Project) -> Outcome<Vec<u8>> {
    let mut zig = ZIG.command(project.folder)?;
    zig.args(["cc", "-target", "wasm32-wasi", "-mexec-model=reactor", "-O2", "-Wall", "-Ibindings", "-o"]);
    zig.arg(project.product());
    let sources = sources(project).with_context(|| format!("cannot list {}", project.folder.display())).or_failure()?;
    zig.args(&sources);

    log::note("Writing C bindings\n");
    let folder = bindings::fresh_folder(project.folder)?;
    for (name, contents) in generate().or_failure()?.iter() {
        write(&folder.join(name), contents)?;
        if !name.ends_with(".h") {
            zig.arg(folder.join(name));
        }
    }
    tool::run("Compiling C", &mut zig)?;
    for source in sources {
        let mut headers = ZIG.command(project.folder)?;
        headers.args(["cc", "-target", "wasm32-wasi", "-Ibindings", "-MM"]).arg(source);
        let rule = headers.output().context("cannot list the headers").or_failure()?.stdout;
        project.depends_on(prerequisites(&String::from_utf8_lossy(&rule)));
    }
    component::wrap(&read(&project.product())?)
}

/// The `.c` files at the top of the project.
fn sources(project: &Project) -> Result<Vec<PathBuf>> {
    let mut files = fs::read_dir(project.folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    files.retain(|file| file.extension().is_some_and(|extension| extension == "c"));
    files.sort();
    Ok(files)
}

fn generate() -> Result<Files> {
    let mut resolve = Resolve::default();
    let package = resolve.push_str("policy.wit", bindings::WIT)?;
    let world = resolve.select_world(&[package], Some(bindings::WORLD))?;
    // `remaphore_verdict_t`, and not `remaphore_policy_types_verdict_t`.
    let rename = resolve.packages[package].interfaces.iter().filter_map(|(name, &id)| {
        let short = match name.as_str() {
            "types" | "handler" => "remaphore".to_owned(),
            _ => format!("remaphore_{name}"),
        };
        Some((resolve.id_of(id)?, short))
    });
    let options = wit_bindgen_c::Opts {
        rename: rename.collect(),
        rename_world: Some("remaphore".to_owned()),
        // Otherwise a policy that forgets to drop the borrowed message traps.
        autodrop_borrows: wit_bindgen_c::Enabled::Yes,
        ..Default::default()
    };
    let mut files = Files::default();
    options.build().generate(&mut resolve, world, &mut files)?;
    Ok(files)
}
