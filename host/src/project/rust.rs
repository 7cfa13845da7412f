//! Building a Rust policy with cargo.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::Deserialize;

use super::folders::{Project, read};
use super::tool::Tool;
use super::{component, tool};
use crate::terminal::{Exit, Outcome};

const CARGO: Tool =
    Tool { names: &["cargo"], install: "curl -sSf https://sh.rustup.rs | sh -s -- --target wasm32-wasip2" };
/// A compiler for wasm32-wasip1, which the tools cache has where rustup cannot add a target.
const FALLBACK: Tool = Tool { names: &["rustc-wasm"], install: "rustup target add wasm32-wasip2" };

/// What cargo says about a crate that it built.
#[derive(Deserialize)]
struct Artifact {
    manifest_path: PathBuf,
    filenames: Vec<PathBuf>,
    executable: Option<PathBuf>,
}

pub fn build(project: &Project) -> Outcome<Vec<u8>> {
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
