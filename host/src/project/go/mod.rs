//! Building a Go policy: a component if it imports the SDK, and otherwise a plain WASI command.

mod packages;
mod registration;
mod sdk;
mod standard_library;

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Context;
use serde::Deserialize;

use super::component;
use super::folders::{Project, read};
use super::tool::{self, Tool};
use super::toolchain::{Toolchain, files};
use crate::terminal::{Exit, OrExit, Outcome};

const COMPILER: Tool =
    Tool { names: &["go"], install: "download Go 1.24 or later from https://go.dev/dl, and put it on PATH" };

pub const GO: Toolchain = Toolchain {
    marker: "go.mod",
    sources: &[".go", "go.mod", "go.sum"],
    template: files!["main.go" <- "templates/go/main.go", "go.mod" <- "templates/go/go.mod"],
    write_sdk: sdk::write_to,
    build,
};

#[derive(Deserialize)]
#[serde(rename_all = "UPPERCASE")]
struct Environment {
    goroot: PathBuf,
    gomodcache: PathBuf,
    gowork: PathBuf,
}

fn build(project: &Project) -> Outcome<Vec<u8>> {
    let has_sdk = fs::read_to_string(project.folder.join("go.mod")).is_ok_and(|text| text.contains(sdk::FOLDER));
    if has_sdk {
        sdk::write_to(project.folder)?;
    }
    let environment = ask(project, &["env", "-json", "GOROOT", "GOMODCACHE", "GOWORK"])?;
    let environment: Environment = serde_json::from_slice(&environment).context("cannot read `go env`").or_failure()?;
    let packages = packages::parse(&ask(project, &packages::LIST)?).or_failure()?;
    project.depends_on(packages.iter().flat_map(|package| package.editable_files(project.folder)));
    project.depends_on(Some(&environment.gowork).filter(|file| file.is_file()));

    // For any other package, go succeeds and writes an archive.
    let Some(main) = packages.last().filter(|package| package.name == "main") else {
        return Err(Exit::Usage(format!("the Go files in {} must be `package main`", project.folder.display())));
    };
    let imports = |path: &str| packages.iter().any(|package| package.import_path == path);
    if !(has_sdk && imports(&format!("{}/internal/host", sdk::MODULE))) {
        return compile(project, COMPILER.command(project.folder)?, &[]);
    }
    registration::check(project.folder, &packages).or_usage()?;

    let (go, root) = compiler_for_overlay(project, environment)?;
    let overlay = format!("-overlay={}", standard_library::overlay(&root, project.scratch)?.display());
    // The SDK's allocator calls two functions of Go's runtime.
    let linking = format!("-ldflags=-s -checklinkname=0 -X {}.policyModule={}", sdk::MODULE, main.module.path);
    let mut flags = vec!["-buildmode=c-shared", &overlay, &linking];
    flags.extend(imports("net/http").then_some("-tags=remaphore_http"));
    let mut module = compile(project, go, &flags)?;
    sdk::embed_wit(&mut module).or_failure()?;
    component::wrap(&module)
}

/// Go allows no overlay on its module cache, which is where a Go that it has downloaded lives. A link hides that.
fn compiler_for_overlay(project: &Project, environment: Environment) -> Outcome<(Command, PathBuf)> {
    if !environment.goroot.starts_with(&environment.gomodcache) {
        return Ok((COMPILER.command(project.folder)?, environment.goroot));
    }
    let root = project.scratch.join("goroot");
    symlink(&environment.goroot, &root).context("cannot link to Go's folder").or_failure()?;
    let mut go = Command::new(root.join("bin/go"));
    go.current_dir(project.folder).env("GOROOT", &root).env("GOTOOLCHAIN", "local");
    Ok((go, root))
}

fn for_wasi(go: &mut Command) -> &mut Command {
    go.env("GOOS", "wasip1").env("GOARCH", "wasm")
}

fn ask(project: &Project, args: &[&str]) -> Outcome<Vec<u8>> {
    let output = for_wasi(&mut COMPILER.command(project.folder)?).args(args).output();
    let output = output.context("cannot run go").or_failure()?;
    if !output.status.success() {
        return Err(Exit::Usage(format!("go failed:\n{}", String::from_utf8_lossy(&output.stderr).trim_end())));
    }
    Ok(output.stdout)
}

fn compile(project: &Project, mut go: Command, flags: &[&str]) -> Outcome<Vec<u8>> {
    // With no paths or commit stamped in, the same source gives the same digest to pin.
    for_wasi(&mut go).args(["build", "-trimpath", "-buildvcs=false"]).args(flags).arg("-o").arg(project.product());
    tool::run("Compiling Go", &mut go)?;
    read(&project.product())
}
