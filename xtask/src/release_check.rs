//! `cargo xtask release-check`: installs in every supported way, and uses each result outside the checkout.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::checkout::{Checkout, entries, file_name};
use crate::demo;
use crate::dist::{self, Arch, PROGRAMS, Packages};
use crate::local_fleet::LocalFleet;
use crate::program::{RunCommand, command, quote, step};
use crate::service_check::ServiceCheck;
use crate::tools::{ToolCache, write_script};

/// Files that the tarball and the .deb must have under their prefix. A name may go on, as `remaphore.bash` does.
const PACKAGED_FILES: &[(&str, &[&str])] = &[
    ("lib/systemd/system", &["remaphore.service"]),
    ("lib/sysusers.d", &["remaphore.conf"]),
    ("share/man/man1", &["remaphore.1", "remaphorectl.1"]),
    ("share/bash-completion/completions", &["remaphore", "remaphorectl"]),
    ("share/fish/vendor_completions.d", &["remaphore.fish", "remaphorectl.fish"]),
    ("share/doc/remaphore", &["README.md", "LICENSE-APACHE", "LICENSE-MIT", "LICENSE-LGPL", "NOTICE"]),
];
const ZSH_COMPLETIONS: &[&str] = &["_remaphore", "_remaphorectl"];

pub fn run(checkout: &Checkout, tools: &ToolCache, service: &ServiceCheck) -> Result<()> {
    service.can_run()?;
    let native = Arch::native()?;
    tools.install(&["nats-server", "rustc-wasm"])?;
    dist::build(checkout, native)?;
    let check = InstallCheck { checkout, outside: TempDir::with_prefix("remaphore-release-")? };
    let packages = Packages::of(checkout, native);
    check.deb(&packages.deb).context("checking the .deb")?;
    check.without_libc(&packages.tarball).context("checking the tarball")?;
    let foreign = if native == Arch::X86_64 { Arch::Aarch64 } else { Arch::X86_64 };
    let has_foreign = Packages::of(checkout, foreign).tarball.exists();
    if has_foreign {
        check.emulated(foreign).with_context(|| format!("checking the tarball for {foreign}"))?;
    }
    service.run(checkout)?;
    check.path().context("installing from the checkout")?;
    check.git().context("installing from git")?;
    check.package().context("installing from the output of `cargo package`")?;
    // Nobody must take the last install's unoptimised programs for a release build.
    check.clean()?;

    step("Every install works: the .deb, the .rpm, the tarball, --path, --git and the crate");
    if !has_foreign {
        step(format!("Not checked: {foreign}, for which `cargo xtask dist --arch {foreign}` has left no packages"));
    }
    service.say_what_was_left_out();
    Ok(())
}

struct InstallCheck<'a> {
    checkout: &'a Checkout,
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
        self.install(command("cargo").args(["install", "--locked", "--path", "."]).current_dir(&source), &prefix)
    }

    fn deb(&self, deb: &Path) -> Result<()> {
        let root = self.prefix("deb")?;
        command("dpkg-deb").arg("--extract").arg(deb).arg(&root).run()?;
        has_packaged_files(&root.join("usr"), "share/zsh/vendor-completions")?;
        demo::run(&root.join("usr/bin"), false)
    }

    fn without_libc(&self, tarball: &Path) -> Result<()> {
        step("Running a policy in a root folder that has no C library");
        let fleet = self.fleet_through("bare", "unshare -r --root=. /usr/bin")?;
        let prefix = PathBuf::from(fleet.folder.mkdir("usr"));
        untar(tarball, &prefix)?;
        has_packaged_files(&prefix, "share/zsh/site-functions")?;
        fleet.folder.mkdir("etc");
        fleet.folder.write("etc/hosts", "127.0.0.1 localhost\n");
        // It must not ask for the host's modules.
        fleet.folder.write("etc/nsswitch.conf", "hosts: mdns4\n");
        answers_a_request(&fleet)
    }

    fn emulated(&self, arch: Arch) -> Result<()> {
        step(format!("Running a policy on {arch}, under qemu-user"));
        let prefix = self.prefix("foreign")?;
        untar(&Packages::of(self.checkout, arch).tarball, &prefix)?;
        // Before version 8, qemu takes real memory for each page of the terabytes that the pool of instances reserves.
        // With a limit on addresses, the listener does without the pool.
        let start = format!("prlimit --as={} qemu-{arch} {}", 16_u64 << 30, quote(prefix.join("bin")));
        answers_a_request(&self.fleet_through("qemu", &start)?)
    }

    /// A fleet that starts each program with the shell command `start`/PROGRAM.
    fn fleet_through(&self, name: &str, start: &str) -> Result<LocalFleet> {
        let launchers = self.prefix(name)?;
        for program in PROGRAMS {
            write_script(&launchers, program, &format!("exec {start}/{program} \"$@\""))?;
        }
        LocalFleet::new(&launchers)
    }

    fn prefix(&self, name: &str) -> Result<PathBuf> {
        let prefix = self.outside.path().join(name);
        fs::create_dir(&prefix)?;
        Ok(prefix)
    }

    fn clean(&self) -> Result<()> {
        self.checkout.cargo(&self.checkout.root).args(["clean", "--release", "--package", "remaphore"]).run()
    }

    /// Completes and runs a `cargo install`, then uses what it installed.
    fn install(&self, cargo: &mut Command, prefix: &Path) -> Result<()> {
        // In the checkout's target folder, the dependencies are built only once. But there cargo would
        // take its last build of remaphore for this one, and compile none of the source to be checked.
        self.clean()?;
        step(cargo.line());
        cargo.arg("--root").arg(prefix).arg("--target-dir").arg(&self.checkout.target);
        // The question is whether the sources are complete, and optimising them would take most of the time.
        cargo.args(["--config", "profile.release.package.remaphore.opt-level=0"]).run()?;
        demo::run(&prefix.join("bin"), false)?;
        self.makes_a_policy(prefix)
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

/// The server goes by a host name, which a static program must look up with no help from the system's libraries.
fn answers_a_request(fleet: &LocalFleet) -> Result<()> {
    let server = fleet.server.url().replace("127.0.0.1", "localhost");
    fleet.configure("node", &["init", "--server", &server, "--destination", "check.node"]);
    let own_line = fleet.run("remaphorectl", &["whoami", "-c", "node.conf"]);
    fleet.run("remaphorectl", &["peer", "add", "-c", "node.conf", &own_line]);
    let _listener = fleet.listen(&["-c", "node.conf", "--policy", "builtin:echo"]);
    let reply = fleet.run("remaphore", &["-c", "node.conf", "-r", "-t", "1m", "there and back"]);
    ensure!(reply == "check.node,0,there and back", "builtin:echo answered {reply:?}");
    Ok(())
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
