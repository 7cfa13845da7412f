//! Building a Go policy, which is a plain WASI command.

use super::folders::{Project, read};
use super::tool::{self, Tool};
use crate::terminal::{Exit, Outcome};

const GO: Tool =
    Tool { names: &["go"], install: "download Go 1.24 or later from https://go.dev/dl, and put it on PATH" };

pub fn build(project: &Project) -> Outcome<Vec<u8>> {
    let mut go = GO.command(project.folder)?;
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
