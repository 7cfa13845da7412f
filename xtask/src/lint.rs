//! `cargo xtask lint`: format and lints for each language in the checkout, and the dependencies' licences.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::checkout::{Checkout, files};
use crate::program::{RunCommand, command, step};
use crate::tools::{ToolCache, WASM_TARGET};

const EXAMPLES_FOLDER: &str = "policies/examples";
/// Where Python, JavaScript and Go are. Their types come from a build, so the suite `languages` checks those.
const GUEST_FOLDERS: [&str; 5] =
    ["guest-sdk", "host/assets/entry", "host/assets/templates", EXAMPLES_FOLDER, "tests/guests"];

/// Runs every check, so that one run shows all that is wrong.
pub fn run(checkout: &Checkout, tools: &ToolCache) -> Result<()> {
    tools.install_all()?;
    let mut lint = LintRun { checkout, tools, failures: Vec::new() };
    lint.rust()?;
    lint.dependencies(&["licenses", "sources", "bans"])?;
    lint.shell()?;
    lint.workflows()?;
    lint.go()?;
    lint.python()?;
    lint.javascript()?;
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
        // With -d, gofmt fails when it would change something.
        self.check(self.tool("gofmt", &self.checkout.root)?.arg("-d").args(GUEST_FOLDERS));
        let mut vet = self.tool("go", &self.checkout.root.join("guest-sdk/go"))?;
        self.check(vet.args(["vet", "./..."]).envs([("GOOS", "wasip1"), ("GOARCH", "wasm")]));
        Ok(())
    }

    fn python(&mut self) -> Result<()> {
        for action in [&["check"][..], &["format", "--check"]] {
            self.check(self.tool("ruff", &self.checkout.root)?.args(action).arg("--no-cache").args(GUEST_FOLDERS));
        }
        Ok(())
    }

    fn javascript(&mut self) -> Result<()> {
        let flags = ["--deny-warnings", "--ignore-pattern", "bindings"];
        self.check(self.tool("oxlint", &self.checkout.root)?.args(flags).args(GUEST_FOLDERS));
        Ok(())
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
