//! Building a Rust policy with cargo.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use serde::Deserialize;

use super::folders::{Project, prerequisites, read};
use super::tool::Tool;
use super::toolchain::{Toolchain, files};
use super::{component, tool};
use crate::terminal::{Exit, Outcome};

const CARGO: Tool =
    Tool { names: &["cargo"], install: "curl -sSf https://sh.rustup.rs | sh -s -- --target wasm32-wasip2" };
/// A compiler for wasm32-wasip1, which the tools cache has where rustup cannot add a target.
const FALLBACK: Tool = Tool { names: &["rustc-wasm"], install: "rustup target add wasm32-wasip2" };

pub const RUST: Toolchain = Toolchain {
    marker: "Cargo.toml",
    sources: &[".rs", "Cargo.toml"],
    template: files![
        "src/lib.rs" <- "templates/rust/lib.rs",
        // `cargo package` leaves out any folder that holds a Cargo.toml.
        "Cargo.toml" <- "templates/rust/package.toml",
        "sdk/Cargo.toml" <- "sdk/package.toml",
        "sdk/wit/policy.wit" <- "wit/policy.wit",
        "sdk/src/commands.rs" <- "sdk/src/commands.rs",
        "sdk/src/error.rs" <- "sdk/src/error.rs",
        "sdk/src/fake_host.rs" <- "sdk/src/fake_host.rs",
        "sdk/src/lib.rs" <- "sdk/src/lib.rs",
        "sdk/src/log.rs" <- "sdk/src/log.rs",
        "sdk/src/message.rs" <- "sdk/src/message.rs",
        "sdk/src/messages.rs" <- "sdk/src/messages.rs",
        "sdk/src/node.rs" <- "sdk/src/node.rs",
        "sdk/src/policy.rs" <- "sdk/src/policy.rs",
        "sdk/src/state.rs" <- "sdk/src/state.rs",
        "sdk/src/testing.rs" <- "sdk/src/testing.rs",
        "sdk/src/wasm_export.rs" <- "sdk/src/wasm_export.rs",
        "sdk/src/wasm_host.rs" <- "sdk/src/wasm_host.rs",
    ],
    write_sdk: |_| Ok(()),
    build,
};

/// What cargo says about a crate that it built.
#[derive(Deserialize)]
struct Artifact {
    manifest_path: PathBuf,
    filenames: Vec<PathBuf>,
    executable: Option<PathBuf>,
}

fn build(project: &Project) -> Outcome<Vec<u8>> {
    let mut cargo = CARGO.command(project.folder)?;
    cargo.args(["build", "--release", "--message-format=json-render-diagnostics"]);
    let makes_components = has_wasip2(project.folder);
    if makes_components {
        cargo.arg("--target=wasm32-wasip2");
    } else {
        let rustc = FALLBACK.find().ok_or_else(|| tool::missing("Rust's target wasm32-wasip2", FALLBACK.install))?;
        cargo.arg("--target=wasm32-wasip1").env("RUSTC", rustc);
    }
    // Whoever set this meant it from where they stand, not from the project's folder.
    if let Some(Ok(target)) = env::var_os("CARGO_TARGET_DIR").map(std::path::absolute) {
        cargo.env("CARGO_TARGET_DIR", target);
    }
    let messages = tool::capture("Compiling Rust", &mut cargo)?;

    let manifest = project.folder.join("Cargo.toml");
    let mut products = messages
        .split(|&byte| byte == b'\n')
        .filter_map(|line| serde_json::from_slice::<Artifact>(line).ok())
        .filter(|artifact| artifact.manifest_path == manifest)
        .filter_map(|artifact| {
            let file = artifact.filenames.into_iter().find(|file| file.extension().is_some_and(|it| it == "wasm"))?;
            Some((file, artifact.executable.is_some()))
        });
    let (Some((file, is_command)), None) = (products.next(), products.next()) else {
        return Err(Exit::Usage(format!(
            "{} must make exactly one .wasm file: give it one `[lib]` with `crate-type = [\"cdylib\"]`, or one binary",
            manifest.display()
        )));
    };
    // Cargo lists there what it read, but for the crates of registries.
    let listed = fs::read_to_string(file.with_extension("d")).unwrap_or_default();
    // What build scripts write, below the target folder, is no source.
    let target = file.ancestors().nth(3).unwrap_or(&file);
    let sources = prerequisites(&listed).filter(|source| !Path::new(source).starts_with(target));
    project.depends_on(sources.chain(["Cargo.lock".into()]));
    let wasm = read(&file)?;
    if makes_components || is_command { Ok(wasm) } else { component::wrap(&wasm) }
}

/// Asks in the project's folder, where a rust-toolchain.toml may choose the compiler.
fn has_wasip2(folder: &Path) -> bool {
    Command::new(env::var_os("RUSTC").unwrap_or("rustc".into()))
        .args(["--print=target-libdir", "--target=wasm32-wasip2"])
        .current_dir(folder)
        .output()
        .is_ok_and(|output| Path::new(String::from_utf8_lossy(&output.stdout).trim_end()).is_dir())
}
