//! `cargo xtask dist`: a tarball and a .deb, with the same files.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::checkout::{Checkout, Profile, entries, file_name, files};
use crate::program::{self, RunCommand, command, step};
use crate::stock;

pub struct Packages {
    pub tarball: PathBuf,
    pub deb: PathBuf,
}

pub fn build(checkout: &Checkout, profile: Profile) -> Result<Packages> {
    program::on_path("dpkg-deb").context("making a .deb needs dpkg-deb: install your system's dpkg package")?;
    stock::check(checkout)?;
    let programs = checkout.build(profile)?;
    // The folders in a package get their modes from this.
    rustix::process::umask(0o022.into());
    // A debug build must never be taken for a release.
    let folder = checkout.target.join(if profile == Profile::Release { "dist" } else { "dist-debug" });
    fs::create_dir_all(&folder)?;
    let work = tempfile::tempdir_in(&folder)?;

    let name = format!("remaphore-{}-{}-linux", checkout.version, std::env::consts::ARCH);
    let prefix = work.path().join(&name);
    lay_out(checkout, &programs, &work.path().join("generated"), &prefix)?;

    let tarball = folder.join(format!("{name}.tar.gz"));
    step(format!("Writing {}", tarball.display()));
    let mut tar = command("tar");
    tar.args(["--sort=name", "--owner=0", "--group=0", "--numeric-owner", "-czf"]).arg(&tarball);
    tar.arg(&name).current_dir(&work).run()?;

    let deb = make_deb(checkout, &prefix, &work.path().join("deb"), &folder)?;
    Ok(Packages { tarball, deb })
}

/// Fills `prefix` with what belongs under /usr or /usr/local.
fn lay_out(checkout: &Checkout, programs: &Path, generated: &Path, prefix: &Path) -> Result<()> {
    for program in ["remaphore", "remaphorectl"] {
        install(&programs.join(program), &prefix.join("bin").join(program), 0o755)?;
    }
    command(programs.join("remaphorectl")).arg("generate").arg(generated).run()?;
    command("gzip").arg("-9n").args(entries(&generated.join("man"))?).run()?;
    let source = |path| checkout.root.join(path);
    let layout = [
        (generated.join("man"), "share/man/man1"),
        (generated.join("completions/bash"), "share/bash-completion/completions"),
        (generated.join("completions/zsh"), "share/zsh/site-functions"),
        (generated.join("completions/fish"), "share/fish/vendor_completions.d"),
        (source("packaging/remaphore.service"), "lib/systemd/system"),
        (source("packaging/sysusers.d"), "lib/sysusers.d"),
        (source("README.md"), "share/doc/remaphore"),
        (source("CONTRIBUTING.md"), "share/doc/remaphore"),
        (source("SECURITY.md"), "share/doc/remaphore"),
        (source("LICENSE-APACHE"), "share/doc/remaphore"),
        (source("LICENSE-MIT"), "share/doc/remaphore"),
        (source("docs"), "share/doc/remaphore/docs"),
    ];
    for (from, to) in layout {
        for file in files(&from)? {
            install(&file, &prefix.join(to).join(file_name(&file)), 0o644)?;
        }
    }
    Ok(())
}

/// Moves `prefix` into `root`, adds what Debian wants, and writes the package into `folder`.
fn make_deb(checkout: &Checkout, prefix: &Path, root: &Path, folder: &Path) -> Result<PathBuf> {
    let (usr, debian) = (root.join("usr"), checkout.root.join("packaging/debian"));
    fs::create_dir(root)?;
    fs::rename(prefix, &usr)?;
    fs::rename(usr.join("share/zsh/site-functions"), usr.join("share/zsh/vendor-completions"))?;
    install(&debian.join("copyright"), &usr.join("share/doc/remaphore/copyright"), 0o644)?;
    for script in ["postinst", "prerm", "postrm"] {
        install(&debian.join(script), &root.join("DEBIAN").join(script), 0o755)?;
    }

    let architecture = command("dpkg").arg("--print-architecture").read()?;
    // The programs may use any symbol of the C library that they were linked with.
    let glibc = command("getconf").arg("GNU_LIBC_VERSION").read()?;
    let bytes = files(&usr)?.iter().map(|file| Ok(file.metadata()?.len())).sum::<Result<u64>>()?;
    let control = fs::read_to_string(debian.join("control"))?
        .replace("@VERSION@", checkout.version)
        .replace("@ARCHITECTURE@", &architecture)
        .replace("@GLIBC@", glibc.trim_start_matches("glibc "))
        .replace("@KIB@", &bytes.div_ceil(1024).to_string());
    fs::write(root.join("DEBIAN/control"), control)?;

    let deb = folder.join(format!("remaphore_{}_{architecture}.deb", checkout.version));
    step(format!("Writing {}", deb.display()));
    // Newer versions of dpkg default to zstd, which older ones cannot read.
    command("dpkg-deb").args(["--root-owner-group", "-Zgzip", "--build"]).arg(root).arg(&deb).run()?;
    Ok(deb)
}

fn install(from: &Path, to: &Path, mode: u32) -> Result<()> {
    fs::create_dir_all(to.parent().unwrap_or(to))?;
    fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
    Ok(fs::set_permissions(to, Permissions::from_mode(mode))?)
}
