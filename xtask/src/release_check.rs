//! `cargo xtask release-check`: installs in every supported way, and uses each result outside the checkout.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::checkout::{Checkout, Profile, entries, file_name};
use crate::local_fleet::LocalFleet;
use crate::program::{RunCommand, command, step};
use crate::tools::ToolCache;
use crate::{demo, dist, stock};

/// Files that both packages must have under their prefix. A name may go on, as `remaphore.bash` does.
const PACKAGED_FILES: &[(&str, &[&str])] = &[
    ("lib/systemd/system", &["remaphore.service"]),
    ("lib/sysusers.d", &["remaphore.conf"]),
    ("share/man/man1", &["remaphore.1", "remaphorectl.1"]),
    ("share/bash-completion/completions", &["remaphore", "remaphorectl"]),
    ("share/fish/vendor_completions.d", &["remaphore.fish", "remaphorectl.fish"]),
    ("share/doc/remaphore", &["README.md", "LICENSE-APACHE", "LICENSE-MIT"]),
];
const ZSH_COMPLETIONS: &[&str] = &["_remaphore", "_remaphorectl"];

pub fn run(checkout: &Checkout, tools: &ToolCache, profile: Profile) -> Result<()> {
    stock::check(checkout)?;
    tools.install(&["nats-server", "rustc-wasm"])?;
    let check = InstallCheck { checkout, profile, outside: TempDir::with_prefix("remaphore-release-")? };
    check.path().context("installing from the checkout")?;
    check.git().context("installing from git")?;
    check.package().context("installing from the output of `cargo package`")?;
    // Last, because its build puts the checkout's own programs back into the target folder.
    let packages = dist::build(checkout, profile)?;
    check.deb(&packages.deb).context("checking the .deb")?;
    check.tarball(&packages.tarball).context("checking the tarball")?;
    step("Every install works: --path, --git, the crate, the .deb and the tarball");
    Ok(())
}

struct InstallCheck<'a> {
    checkout: &'a Checkout,
    profile: Profile,
    outside: TempDir,
}

impl InstallCheck<'_> {
    /// The README's command.
    fn path(&self) -> Result<()> {
        let prefix = self.prefix("path")?;
        self.install(
            command("cargo").args(["install", "--locked", "--path", "host"]).current_dir(&self.checkout.root),
            &prefix,
        )
    }

    fn git(&self) -> Result<()> {
        let root = &self.checkout.root;
        if !command("git").args(["status", "--porcelain"]).current_dir(root).read()?.is_empty() {
            eprintln!("warning: the install from git takes the last commit, without the changes made since");
        }
        let (prefix, url) = (self.prefix("git")?, format!("file://{}", root.display()));
        self.install(
            command("cargo").args(["install", "--locked", "--git", &url, "remaphore"]).current_dir(&prefix),
            &prefix,
        )
    }

    fn package(&self) -> Result<()> {
        let Checkout { root, target, version } = self.checkout;
        step("Packaging the crate");
        // The install below is the verification.
        let package = ["package", "--locked", "--package", "remaphore", "--no-verify", "--allow-dirty"];
        self.checkout.cargo(root).args(package).run()?;
        let (source, prefix) = (self.prefix("crate-source")?, self.prefix("crate")?);
        untar(&target.join(format!("package/remaphore-{version}.crate")), &source)?;
        let mut cargo = command("cargo");
        cargo.args(["install", "--locked", "--path", "."]).current_dir(&source);
        if self.profile == Profile::Debug {
            // A packaged crate has lost the workspace's profiles, without which every dependency is built anew.
            cargo.arg("--config").arg(root.join("Cargo.toml"));
        }
        self.install(&mut cargo, &prefix)
    }

    fn deb(&self, deb: &Path) -> Result<()> {
        let root = self.prefix("deb")?;
        command("dpkg-deb").arg("--extract").arg(deb).arg(&root).run()?;
        has_packaged_files(&root.join("usr"), "share/zsh/vendor-completions")?;
        self.answers_a_request(&root.join("usr/bin"))?;
        demo::run(&root.join("usr/bin"), false)
    }

    fn tarball(&self, tarball: &Path) -> Result<()> {
        let prefix = self.prefix("tarball")?;
        untar(tarball, &prefix)?;
        has_packaged_files(&prefix, "share/zsh/site-functions")?;
        self.answers_a_request(&prefix.join("bin"))
    }

    fn prefix(&self, name: &str) -> Result<PathBuf> {
        let prefix = self.outside.path().join(name);
        fs::create_dir(&prefix)?;
        Ok(prefix)
    }

    /// Completes and runs a `cargo install`, then uses what it installed.
    fn install(&self, cargo: &mut Command, prefix: &Path) -> Result<()> {
        // In the checkout's target folder, the dependencies are built only once. But there cargo would
        // take its last build of remaphore for this one, and compile none of the source to be checked.
        let mut clean = self.checkout.cargo(&self.checkout.root);
        clean
            .args(["clean", "--package", "remaphore"])
            .args((self.profile == Profile::Release).then_some("--release"))
            .run()?;
        step(cargo.line());
        cargo.arg("--root").arg(prefix).arg("--target-dir").arg(&self.checkout.target);
        cargo.args((self.profile == Profile::Debug).then_some("--debug")).run()?;
        self.answers_a_request(&prefix.join("bin"))?;
        self.makes_a_policy(prefix)
    }

    fn answers_a_request(&self, programs: &Path) -> Result<()> {
        step(format!("Asking builtin:echo, with the programs in {}", programs.display()));
        let fleet = LocalFleet::new(programs)?;
        fleet.configure("node", &["init", "--server", &fleet.server.url(), "--destination", "check.node"]);
        let own_line = fleet.run("remaphorectl", &["whoami", "-c", "node.conf"]);
        fleet.run("remaphorectl", &["peer", "add", "-c", "node.conf", &own_line]);
        let _listener = fleet.listen(&["-c", "node.conf", "--policy", "builtin:echo"]);
        let reply = fleet.run("remaphore", &["-c", "node.conf", "-r", "there and back"]);
        ensure!(reply == "check.node,0,there and back", "builtin:echo answered {reply:?}");
        Ok(())
    }

    /// The templates, the WIT and the SDK must all have come along inside remaphorectl.
    fn makes_a_policy(&self, prefix: &Path) -> Result<()> {
        step("Making, building and testing a Rust policy");
        let project = prefix.join("greeter");
        let steps =
            [(prefix, &["new", "--lang", "rust", "greeter"][..]), (&project, &["build"]), (&project, &["test"])];
        steps.into_iter().try_for_each(|(folder, args)| {
            let mut remaphorectl = command(prefix.join("bin/remaphorectl"));
            remaphorectl.env("CARGO_TARGET_DIR", self.checkout.guest_target()).current_dir(folder);
            remaphorectl.arg("policy").args(args).run()
        })
    }
}

/// Unpacks an archive that holds one folder, without that folder.
fn untar(archive: &Path, into: &Path) -> Result<()> {
    // With the archive's own times, cargo could take a changed source for one that it has built.
    command("tar").args(["--touch", "--strip-components=1", "-xzf"]).arg(archive).current_dir(into).run()
}

fn has_packaged_files(prefix: &Path, zsh_folder: &str) -> Result<()> {
    for (folder, names) in PACKAGED_FILES.iter().chain(&[(zsh_folder, ZSH_COMPLETIONS)]) {
        let present = entries(&prefix.join(folder))?;
        for name in *names {
            let is_it = |file: &&PathBuf| file_name(file) == *name || file_name(file).starts_with(&format!("{name}."));
            let file = present.iter().find(is_it).with_context(|| format!("{folder} has no {name}"))?;
            ensure!(file.metadata()?.len() > 0, "{folder}/{name} is empty");
        }
    }
    Ok(())
}
