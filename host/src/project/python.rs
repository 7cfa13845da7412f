//! Building a Python policy with componentize-py, which packs the interpreter and all that the policy imports.

mod packages;

use std::fs;
use std::path::Path;

use super::folders::{Project, read, write};
use super::tool::Tool;
use super::toolchain::{EmbeddedFile, Toolchain, files};
use super::{bindings, tool};
use crate::terminal::{Exit, Outcome, log};

const COMPONENTIZE: Tool = Tool { names: &["componentize-py"], install: "pipx install componentize-py" };
const WORLD: &str = include_str!("../../assets/entry/python/world.wit");
/// Left alone, the two interfaces named `types` would both get long names, and policies import ours as `types`.
const INTERFACE_NAMES: [&str; 2] = ["remaphore:policy/types@1.0.0=types", "wasi:http/types@0.2.0=wasi_http"];

const SDK: &[EmbeddedFile] = files![
    "__init__.py" <- "sdk/python/__init__.py",
    "_convert.py" <- "sdk/python/_convert.py",
    "_errors.py" <- "sdk/python/_errors.py",
    "_message.py" <- "sdk/python/_message.py",
    "_policy.py" <- "sdk/python/_policy.py",
    "commands.py" <- "sdk/python/commands.py",
    "log.py" <- "sdk/python/log.py",
    "messages.py" <- "sdk/python/messages.py",
    "node.py" <- "sdk/python/node.py",
    "py.typed" <- "sdk/python/py.typed",
    "state.py" <- "sdk/python/state.py",
];

const ENTRY: &[EmbeddedFile] = files![
    "__init__.py" <- "entry/python/__init__.py",
    "checks.py" <- "entry/python/checks.py",
    "errors.py" <- "entry/python/errors.py",
    "exchange.py" <- "entry/python/exchange.py",
    "folders.py" <- "entry/python/folders.py",
    "functions.py" <- "entry/python/functions.py",
    "imports.py" <- "entry/python/imports.py",
    "network.py" <- "entry/python/network.py",
    "snapshot.py" <- "entry/python/snapshot.py",
];

pub const PYTHON: Toolchain = Toolchain {
    marker: "policy.py",
    sources: &[".py", "requirements.txt"],
    template: files!["policy.py" <- "templates/python/policy.py", "pyproject.toml" <- "templates/python/pyproject.toml"],
    write_sdk: |folder| write_sdk(folder, &bindings::fresh_folder(folder)?),
    build,
};

fn write_all(folder: &Path, files: &[EmbeddedFile]) -> Outcome {
    files.iter().try_for_each(|(name, text)| write(&folder.join(name), text))
}

fn write_sdk(project: &Path, bindings: &Path) -> Outcome {
    // mypy would take the SDK for the project's own module of that name.
    let is_taken = ["remaphore.py", "remaphore/__init__.py"].iter().any(|own| project.join(own).exists());
    if is_taken { Ok(()) } else { write_all(&bindings.join("remaphore"), SDK) }
}

fn build(project: &Project) -> Outcome<Vec<u8>> {
    let (wit, world) = (bindings::wit_folder(project)?, project.scratch.join("world.wit"));
    write(&world, WORLD)?;
    let componentize = || -> Outcome<_> {
        let mut command = COMPONENTIZE.command(project.folder)?;
        command.arg("--quiet").arg("--wit-path").arg(&wit).arg("--wit-path").arg(&world);
        command.args(["--world", "remaphore:python/python"]);
        command.args(INTERFACE_NAMES.iter().flat_map(|name| ["--import-interface-name", name]));
        Ok(command)
    };
    let (mut generate, mut compile) = (componentize()?, componentize()?);

    // With no environment named, componentize-py would pack the system's packages.
    let empty = project.scratch.join("empty");
    let no_packages = empty.join("lib/site-packages");
    write(&no_packages.join(".keep"), "")?;
    let packages = packages::find(project)?.unwrap_or(no_packages);

    // These are for editors and mypy: the component gets copies of its own.
    let folder = bindings::fresh_folder(project.folder)?;
    write_sdk(project.folder, &folder)?;
    tool::run("Writing Python bindings", generate.arg("bindings").arg(&folder))?;

    let entry = project.scratch.join("entry");
    write_all(&entry.join("remaphore"), SDK)?;
    write_all(&entry.join("remaphore_entry"), ENTRY)?;
    compile.env("VIRTUAL_ENV", &empty).args(["componentize", "remaphore_entry"]);
    // The entry's folders.py knows these by their order.
    for path in [&entry, project.folder, &packages] {
        compile.arg("--python-path").arg(path);
    }
    tool::run("Compiling Python", compile.arg("--output").arg(project.product()))?;

    let report = |name| read(&entry.join(name)).map(|text| String::from_utf8_lossy(&text).into_owned());
    report("warnings.txt")?.lines().for_each(|line| log::note(&format!("warning: {line}\n")));
    if let Ok(error) = fs::read_to_string(entry.join("error.txt")) {
        return Err(Exit::Usage(error));
    }
    project.depends_on(report("inputs.txt")?.lines().filter_map(|path| {
        let within = |seen, real: &Path| Some(real.join(path.strip_prefix(seen)?));
        within("/1/", project.folder).or_else(|| within("/2/", &packages))
    }));
    read(&project.product())
}
