//! Building a Python policy with componentize-py, which packs the interpreter and all that the policy imports.

use super::folders::{Project, read, write};
use super::tool::Tool;
use super::toolchain::{Toolchain, files};
use super::{bindings, tool};
use crate::terminal::Outcome;

const COMPONENTIZE: Tool = Tool { names: &["componentize-py"], install: "pipx install componentize-py" };
const ENTRY: &str = include_str!("../../assets/entry/entry.py");

pub const PYTHON: Toolchain = Toolchain {
    marker: "policy.py",
    sources: &[".py", "requirements.txt"],
    template: files!["policy.py" <- "templates/python/policy.py", "pyproject.toml" <- "templates/python/pyproject.toml"],
    write_sdk: |_| Ok(()),
    build,
};

fn build(project: &Project) -> Outcome<Vec<u8>> {
    let wit = bindings::wit_folder(project)?;
    let componentize = || -> Outcome<_> {
        let mut command = COMPONENTIZE.command(project.folder)?;
        command.arg("--quiet").arg("--wit-path").arg(&wit).args(["--world", bindings::WORLD]);
        Ok(command)
    };

    // These are for editors and mypy: the component gets a copy of its own.
    tool::run("Writing Python bindings", componentize()?.arg("bindings").arg(bindings::fresh_folder(project.folder)?))?;

    let entry = project.scratch.join("entry");
    write(&entry.join("remaphore_entry.py"), ENTRY)?;
    let mut command = componentize()?;
    command.args(["componentize", "remaphore_entry", "--python-path"]).arg(&entry).args(["--python-path", "."]);
    tool::run("Compiling Python", command.arg("--output").arg(project.product()))?;
    read(&project.product())
}
