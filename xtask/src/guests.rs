//! `cargo xtask guests`: fresh builds of the stock policies and the test guests.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};

use crate::checkout::{Checkout, Profile, entries, file_name};
use crate::program::{RunCommand, command, step};
use crate::tools::{ToolCache, WASM_TARGET, pip};

/// Builds policies as their authors do, with `remaphorectl policy build`.
pub struct PolicyBuilder {
    remaphorectl: PathBuf,
    target: PathBuf,
    rustflags: Option<String>,
}

impl PolicyBuilder {
    pub fn new(checkout: &Checkout, tools: &ToolCache, profile: Profile) -> Result<Self> {
        tools.install(&["rustc-wasm"])?;
        Ok(Self {
            remaphorectl: checkout.build(profile)?.join("remaphorectl"),
            target: checkout.guest_target(),
            rustflags: None,
        })
    }

    /// Keeps this machine's paths, which panic messages hold, out of the Rust policies that it builds.
    pub fn for_shipping(self, checkout: &Checkout) -> Result<Self> {
        let cargo_home = env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
        let registries = entries(&cargo_home.context("neither CARGO_HOME nor HOME is set")?.join("registry/src"))?;
        let remap = |folder: &PathBuf| format!("--remap-path-prefix={}=.", folder.display());
        let flags: Vec<_> = registries.iter().chain([&checkout.root]).map(remap).collect();
        Ok(Self { rustflags: Some(flags.join("\x1f")), ..self })
    }

    pub fn build(&self, project: &Path, output: &Path) -> Result<()> {
        step(format!("Building the policy {}", file_name(project)));
        command(&self.remaphorectl)
            .args(["policy", "build"])
            .arg(project)
            .arg("--output")
            .arg(output)
            .env("CARGO_TARGET_DIR", &self.target)
            .envs(self.rustflags.as_ref().map(|flags| ("CARGO_ENCODED_RUSTFLAGS", flags)))
            .run()
    }
}

pub fn build(checkout: &Checkout, tools: &ToolCache, profile: Profile) -> Result<()> {
    let builder = PolicyBuilder::new(checkout, tools, profile)?;
    let guests = checkout.target.join("guests");
    fs::create_dir_all(&guests)?;
    for project in checkout.stock_policies()?.iter().chain([&checkout.root.join("tests/guests/probe")]) {
        builder.build(project, &guests.join(file_name(project)).with_extension("wasm"))?;
    }

    // The tests themselves use no network.
    let requirements = checkout.root.join("tests/guests/python-slips/requirements.txt");
    let packages = guests.join("python-packages");
    if fs::read(packages.join("requirements.txt")).ok() != Some(fs::read(&requirements)?) {
        step("Getting the Python packages that a test packs");
        if packages.exists() {
            fs::remove_dir_all(&packages)?;
        }
        pip(&packages)?.arg("--requirement").arg(&requirements).run()?;
        fs::copy(requirements, packages.join("requirements.txt"))?;
    }

    // This one must stay a preview 1 module, which `policy build` makes only where wasm32-wasip2 is missing.
    step("Building the WASI command");
    let mut cargo = checkout.cargo(&checkout.root.join("tests/guests/command"));
    cargo.envs(tools.wasm_compiler().map(|rustc| ("RUSTC", rustc)));
    cargo.args(["build", "--locked", "--release", "--target", WASM_TARGET]).run()?;
    let draft = tempfile::NamedTempFile::new_in(&guests)?;
    fs::copy(checkout.guest_target().join(WASM_TARGET).join("release/command.wasm"), &draft)?;
    draft.persist(guests.join("command.wasm"))?;
    Ok(())
}
