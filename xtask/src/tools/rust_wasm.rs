//! Gets a Rust compiler for WebAssembly: rustup's targets, else Debian's rustc with a std built here.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::cache::{ToolCache, write_script};
use super::debian::PrivateApt;
use crate::program::{RunCommand, command, quote, step};

/// The one WebAssembly target that both compilers have.
pub const WASM_TARGET: &str = "wasm32-wasip1";
const RUSTUP_TARGETS: [&str; 2] = ["wasm32-wasip2", WASM_TARGET];

impl ToolCache {
    /// What `RUSTC` must be to build for WebAssembly, unless the usual compiler will do.
    pub fn wasm_compiler(&self) -> Option<PathBuf> {
        self.cached("rustc-wasm").filter(|_| !has_targets())
    }
}

pub fn install(tools: &ToolCache) -> Result<()> {
    if has_targets() {
        return Ok(());
    }
    // A launcher shows that rustup has failed before: do not wait for it on every run.
    if tools.cached("rustc-wasm").is_none() {
        step("Adding Rust's WebAssembly targets");
        let mut rustup = command("rustup");
        rustup.args(["target", "add"]).args(RUSTUP_TARGETS).env_remove("RUST_BACKTRACE");
        match rustup.run_within(Duration::from_secs(180)) {
            Ok(()) => return Ok(()),
            Err(error) => eprintln!("{error:#}; using Debian's rustc instead"),
        }
    }
    let advice =
        "neither rustup nor Debian's rustc-web works: make `rustup target add wasm32-wasip2 wasm32-wasip1` work";
    let root = tools.package("rustc-web", unpack).context(advice)?;
    let sysroot = tools.package("rustc-web-std", |sysroot| build_std(&root, sysroot))?;
    // This one is to be cargo's RUSTC_WORKSPACE_WRAPPER, which gets the path of rustc first.
    let clippy = format!("shift\nset -- \"$@\" -Dwarnings\n{}", launcher(&root, "clippy-driver", Some(&sysroot))?);
    tools.write_launcher("clippy-wasm", &clippy)?;
    tools.write_launcher("rustc-wasm", &launcher(&root, "rustc", Some(&sysroot))?)
}

fn has_targets() -> bool {
    RUSTUP_TARGETS.into_iter().all(|target| {
        let libraries = command("rustc").args(["--print", "target-libdir", "--target", target]).read();
        libraries.is_ok_and(|folder| Path::new(&folder).is_dir())
    })
}

/// Debian's rustc comes with no linker for WebAssembly; rustup's toolchain has one.
fn linker() -> Result<PathBuf> {
    let libraries = command("rustc").args(["--print", "target-libdir"]).read()?;
    let linker = Path::new(&libraries).with_file_name("bin").join("rust-lld");
    ensure!(linker.exists(), "{} is missing: install Rust with rustup", linker.display());
    Ok(linker)
}

fn unpack(root: &Path) -> Result<()> {
    step("Getting Debian's rustc-web");
    let apt = PrivateApt::update(root)?;
    apt.candidate("rustc-web")?;
    apt.unpack(&apt.with_libraries(&["rustc-web", "rust-web-clippy", "rust-web-src", "wasi-libc"])?, root)
}

/// A script that runs a compiler under `root`, and adds what it needs whenever the target is WebAssembly.
fn launcher(root: &Path, program: &str, sysroot: Option<&Path>) -> Result<String> {
    let multiarch = format!("{}-linux-gnu", std::env::consts::ARCH);
    let libraries = format!("{0}/usr/lib/{multiarch}:{0}/lib/{multiarch}:{0}/usr/lib", root.display());
    let sysroot = sysroot.map(|folder| format!(" --sysroot {}", quote(folder))).unwrap_or_default();
    Ok(format!(
        "case \" $* \" in *\" --target {WASM_TARGET} \"* | *\" --target={WASM_TARGET} \"*)\n  \
           set -- \"$@\" -Clinker={linker} -Clink-self-contained=yes{sysroot} ;;\n\
         esac\n\
         LD_LIBRARY_PATH={libraries}\"${{LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}}\" exec {program} \"$@\"",
        linker = quote(linker()?),
        libraries = quote(libraries),
        program = quote(root.join("usr/bin").join(program)),
    ))
}

/// Builds std once, and lays it out with wasi-libc as rustup would, so that later builds need no unstable flag.
fn build_std(root: &Path, sysroot: &Path) -> Result<()> {
    step("Building Rust's standard library for WebAssembly (about two minutes, once)");
    let work = tempfile::tempdir_in(sysroot)?;
    let manifest = "[package]\nname = \"std-only\"\nedition = \"2021\"\n[lib]\npath = \"lib.rs\"\n[workspace]\n";
    fs::write(work.path().join("Cargo.toml"), manifest)?;
    fs::write(work.path().join("lib.rs"), "")?;
    write_script(work.path(), "rustc", &launcher(root, "rustc", None)?)?;
    command("cargo")
        .args(["build", "--release", "-Zbuild-std=std,panic_abort", "--target", WASM_TARGET, "--target-dir", "target"])
        .env("RUSTC", work.path().join("rustc"))
        .env("RUSTC_BOOTSTRAP", "1")
        // Link-time optimisation of a policy needs std's bitcode.
        .env("CARGO_ENCODED_RUSTFLAGS", "-Cembed-bitcode=yes")
        .current_dir(work.path())
        .run()?;

    let libraries = sysroot.join("lib/rustlib").join(WASM_TARGET).join("lib");
    copy_files(&work.path().join("target").join(WASM_TARGET).join("release/deps"), &libraries, &["rlib"])?;
    copy_files(&root.join("usr/lib/wasm32-wasi"), &libraries.join("self-contained"), &["a", "o"])
}

fn copy_files(from: &Path, to: &Path, extensions: &[&str]) -> Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from).with_context(|| format!("cannot read {}", from.display()))? {
        let entry = entry?;
        if entry.path().extension().is_some_and(|found| extensions.iter().any(|wanted| found == *wanted)) {
            fs::copy(entry.path(), to.join(entry.file_name()))?;
        }
    }
    Ok(())
}
