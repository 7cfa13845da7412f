//! `cargo xtask lint`: format, lints and types for each language in the checkout, and the dependencies' licences.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use crate::checkout::{Checkout, Profile, files};
use crate::guests::PolicyBuilder;
use crate::program::{RunCommand, command, step};
use crate::tools::{ToolCache, WASM_TARGET};

const EXAMPLES_FOLDER: &str = "policies/examples";
/// The templates and the entry points that `remaphorectl` carries.
const ASSETS_FOLDER: &str = "host/assets";

/// Runs every check, so that one run shows all that is wrong.
pub fn run(checkout: &Checkout, tools: &ToolCache) -> Result<()> {
    tools.install_all()?;
    let mut lint = LintRun { checkout, tools, failures: Vec::new() };
    lint.rust()?;
    lint.dependencies(&["licenses", "sources", "bans"])?;
    lint.shell()?;
    lint.workflows()?;
    lint.go()?;
    let builder = PolicyBuilder::new(checkout, tools, Profile::Debug)?;
    lint.python(&builder)?;
    lint.javascript(&builder)?;
    lint.finish()
}

/// Apart from `run`, because it needs the internet, and its result changes with no change to the checkout.
pub fn advisories(checkout: &Checkout, tools: &ToolCache) -> Result<()> {
    tools.install(&["cargo-deny"])?;
    let mut lint = LintRun { checkout, tools, failures: Vec::new() };
    lint.dependencies(&["advisories"])?;
    lint.finish()
}

struct LintRun<'a> {
    checkout: &'a Checkout,
    tools: &'a ToolCache,
    failures: Vec<String>,
}

impl LintRun<'_> {
    fn rust(&mut self) -> Result<()> {
        let checkout = self.checkout;
        for workspace in &checkout.workspaces()? {
            self.check(checkout.cargo(workspace).args(["fmt", "--all", "--check"]));
            let clippy = ["clippy", "--locked", "--workspace", "--all-targets", "--", "-D", "warnings"];
            self.check(checkout.cargo(workspace).args(clippy));
        }
        // Part of a guest is compiled only for WebAssembly. With --release, the guests' builds reuse the macros.
        for workspace in &checkout.guest_workspaces()? {
            let mut cargo = checkout.cargo(workspace);
            let flags = ["--locked", "--workspace", "--release", "--target", WASM_TARGET];
            self.check(match self.tools.wasm_compiler() {
                None => cargo.arg("clippy").args(flags).args(["--", "-D", "warnings"]),
                Some(rustc) => {
                    let clippy = self.tools.find("clippy-wasm")?;
                    cargo.arg("check").args(flags).env("RUSTC", rustc).env("RUSTC_WORKSPACE_WRAPPER", clippy)
                }
            });
        }
        Ok(())
    }

    fn dependencies(&mut self, checks: &[&str]) -> Result<()> {
        for workspace in self.checkout.workspaces()? {
            let mut deny = self.tool("cargo-deny", &workspace)?;
            deny.args(["--locked", "--workspace", "check", "--config"]).arg(self.checkout.root.join("deny.toml"));
            self.check(deny.args(checks));
        }
        Ok(())
    }

    fn workflows(&mut self) -> Result<()> {
        let mut actionlint = self.tool("actionlint", &self.checkout.root)?;
        // Unless it finds shellcheck, it skips the scripts in a workflow without a word.
        actionlint.arg("-shellcheck").arg(self.tools.find("shellcheck")?);
        self.check(actionlint.args(files(&self.checkout.root.join(".github/workflows"))?));
        Ok(())
    }

    fn shell(&mut self) -> Result<()> {
        let mut scripts = Vec::new();
        for folder in [".ci", "packaging", EXAMPLES_FOLDER] {
            scripts.extend(files(&self.checkout.root.join(folder))?.into_iter().filter(|file| is_shell_script(file)));
        }
        self.check(self.tool("shellcheck", &self.checkout.root)?.args(scripts));
        Ok(())
    }

    fn go(&mut self) -> Result<()> {
        for project in self.checkout.folders_with(EXAMPLES_FOLDER, "go.mod")? {
            // With -d, gofmt fails when it would change something.
            self.check(self.tool("gofmt", &project)?.args(["-d", "."]));
            self.check(
                self.tool("go", &project)?.args(["vet", "./..."]).envs([("GOOS", "wasip1"), ("GOARCH", "wasm")]),
            );
        }
        Ok(())
    }

    fn python(&mut self, builder: &PolicyBuilder) -> Result<()> {
        for action in [&["check"][..], &["format", "--check"]] {
            self.check(self.tool("ruff", &self.checkout.root)?.args(action).args([
                "--no-cache",
                ASSETS_FOLDER,
                EXAMPLES_FOLDER,
            ]));
        }
        for project in self.with_bindings("pyproject.toml", builder)? {
            self.check(self.tool("mypy", &project)?.arg("--cache-dir").arg(self.checkout.target.join("mypy")));
        }
        Ok(())
    }

    fn javascript(&mut self, builder: &PolicyBuilder) -> Result<()> {
        let oxlint = ["--deny-warnings", "--ignore-pattern", "bindings", ASSETS_FOLDER, EXAMPLES_FOLDER];
        self.check(self.tool("oxlint", &self.checkout.root)?.args(oxlint));
        for project in self.with_bindings("jsconfig.json", builder)? {
            self.check(self.tool("tsc", &project)?.args(["--project", "jsconfig.json"]));
        }
        Ok(())
    }

    /// The examples that hold `file`, each built once, since that writes the bindings which its types come from.
    fn with_bindings(&self, file: &str, builder: &PolicyBuilder) -> Result<Vec<PathBuf>> {
        let projects = self.checkout.folders_with(EXAMPLES_FOLDER, file)?;
        let discarded = tempfile::tempdir()?;
        projects.iter().try_for_each(|project| builder.build(project, &discarded.path().join("policy.wasm")))?;
        Ok(projects)
    }

    fn tool(&self, name: &str, folder: &Path) -> Result<Command> {
        let mut tool = command(self.tools.find(name)?);
        tool.current_dir(folder);
        Ok(tool)
    }

    fn check(&mut self, command: &mut Command) {
        let place = self.checkout.name(command.get_current_dir().unwrap_or(&self.checkout.root));
        step(format!("In {place}: {}", command.line()));
        if let Err(error) = command.run() {
            self.failures.push(format!("in {place}: {error:#}"));
        }
    }

    fn finish(self) -> Result<()> {
        ensure!(self.failures.is_empty(), "the linters found faults:\n  {}", self.failures.join("\n  "));
        Ok(())
    }
}

fn is_shell_script(file: &Path) -> bool {
    let names_a_shell = |line: &str| line.starts_with("#!") && line.ends_with("sh");
    file.extension().is_some_and(|extension| extension == "sh")
        || fs::read_to_string(file).is_ok_and(|text| text.lines().next().is_some_and(names_a_shell))
}
