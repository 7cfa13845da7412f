//! Building a Go policy, which is a plain WASI command.

use super::folders::{Project, read};
use super::tool::{self, Tool};
use super::toolchain::{Toolchain, files};
use crate::terminal::{Exit, Outcome};

const COMPILER: Tool =
    Tool { names: &["go"], install: "download Go 1.24 or later from https://go.dev/dl, and put it on PATH" };

pub const GO: Toolchain = Toolchain {
    marker: "go.mod",
    sources: &[".go", "go.mod", "go.sum"],
    template: files!["main.go" <- "templates/go/main.go", "go.mod" <- "templates/go/go.mod"],
    write_sdk: |_| Ok(()),
    build,
};

fn build(project: &Project) -> Outcome<Vec<u8>> {
    let mut go = COMPILER.command(project.folder)?;
    go.env("GOOS", "wasip1").env("GOARCH", "wasm");
    // With no paths or commit stamped in, the same source gives the same digest to pin.
    go.args(["build", "-trimpath", "-buildvcs=false", "-o"]).arg(project.product());
    tool::run("Compiling Go", &mut go)?;
    let wasm = read(&project.product())?;
    // For any other package, go succeeds and writes an archive.
    if !wasm.starts_with(b"\0asm") {
        return Err(Exit::Usage(format!("the Go files in {} must be `package main`", project.folder.display())));
    }
    Ok(wasm)
}
