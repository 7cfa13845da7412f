//! `cargo xtask dist`: static programs, and a tarball, a .deb and an .rpm with the same files.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{env, fmt};

use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;

use crate::checkout::{Checkout, entries, file_name, files};
use crate::program::{self, RunCommand, command, step};
use crate::stock;

pub const PROGRAMS: [&str; 2] = ["remaphore", "remaphorectl"];
/// The listener goes on every host of a fleet.
const MAX_LISTENER_BYTES: u64 = 18_000_000;
/// Not in .cargo/config.toml, where they would also apply to ordinary builds.
const RUSTFLAGS: [&str; 5] = [
    "-Ctarget-feature=+crt-static",
    "-Clink-arg=-Wl,-z,pack-relative-relocs",
    "-Clink-arg=-Wl,--icf=all",
    // A static program cannot look these up when it runs. Without them it would need /dev/urandom, and fork for each command.
    "--cfg=getrandom_backend=\"linux_getrandom\"",
    "-Clink-arg=-Wl,--undefined=posix_spawn_file_actions_addchdir_np,--undefined=statx",
];
/// With an older one, packed relocations link, and the program then crashes at its start.
const OLDEST_GLIBC: &str = "2.36";

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Arch {
    #[value(name = "x86_64")]
    X86_64,
    Aarch64,
}

impl Arch {
    pub fn native() -> Result<Self> {
        Self::from_str(env::consts::ARCH, false).map_err(|_| anyhow!("there are no packages for {}", env::consts::ARCH))
    }

    fn is_native(self) -> bool {
        self.to_string() == env::consts::ARCH
    }

    fn debian(self) -> &'static str {
        if self == Self::X86_64 { "amd64" } else { "arm64" }
    }

    /// One of gcc and binutils, by the name that Debian gives it on every architecture.
    fn tool(self, name: &str) -> String {
        format!("{self}-linux-gnu-{name}")
    }
}

impl fmt::Display for Arch {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(if *self == Self::X86_64 { "x86_64" } else { "aarch64" })
    }
}

/// Where `build` writes the files of one architecture.
pub struct Packages {
    pub folder: PathBuf,
    pub tarball: PathBuf,
    pub deb: PathBuf,
    pub rpm: PathBuf,
    symbols: PathBuf,
}

impl Packages {
    pub fn of(checkout: &Checkout, arch: Arch) -> Self {
        // <target>/dist is cargo's, for the profile of that name.
        let (folder, version) = (checkout.target.join("packages"), checkout.version);
        Self {
            tarball: folder.join(format!("remaphore-{version}-{arch}-linux.tar.gz")),
            deb: folder.join(format!("remaphore_{version}_{}.deb", arch.debian())),
            rpm: folder.join(format!("remaphore-{version}-1.{arch}.rpm")),
            symbols: folder.join(format!("remaphore-{version}-{arch}-symbols.tar.gz")),
            folder,
        }
    }
}

pub fn build(checkout: &Checkout, arch: Arch) -> Result<()> {
    program::require(&[("dpkg-deb", "dpkg"), ("rpmbuild", "rpm")])?;
    stock::check(checkout)?;
    // The files in a package get their modes from this.
    rustix::process::umask(0o022.into());
    let programs = programs(checkout, arch)?;
    let packages = Packages::of(checkout, arch);
    fs::create_dir_all(&packages.folder)?;
    let work = tempfile::tempdir_in(&packages.folder)?;

    let prefix = work.path().join(file_name(&packages.tarball).trim_end_matches(".tar.gz"));
    lay_out(checkout, arch, &programs.join("bin"), &work.path().join("generated"), &prefix)?;
    make_tarball(&prefix, &packages.tarball)?;
    make_tarball(&programs.join("symbols"), &packages.symbols)?;
    make_rpm(checkout, arch, &prefix, &work.path().join("rpm"), &packages.rpm)?;
    make_deb(checkout, arch, &prefix, &work.path().join("deb"), &packages.deb)?;

    let all = Arch::value_variants().iter().map(|arch| Packages::of(checkout, *arch));
    let written = all.flat_map(|of| [of.tarball, of.deb, of.rpm, of.symbols]).filter(|file| file.exists());
    let sums = command("sha256sum").args(written.map(|file| file_name(&file))).current_dir(&packages.folder).read()?;
    fs::write(packages.folder.join("SHA256SUMS"), sums + "\n")?;

    // Last, so that a program that is too large can still be examined and tried.
    let bytes = programs.join("bin/remaphore").metadata()?.len();
    ensure!(bytes <= MAX_LISTENER_BYTES, "remaphore has {bytes} bytes, and may have at most {MAX_LISTENER_BYTES}");
    step(format!("remaphore has {bytes} bytes, and is static and position-independent"));
    Ok(())
}

/// Builds the programs that ship. Returns a folder with them in `bin/`, and their symbols in `symbols/`.
pub fn programs(checkout: &Checkout, arch: Arch) -> Result<PathBuf> {
    if !arch.is_native() {
        ensure!(arch == Arch::Aarch64, "the programs for {arch} can be built only on {arch}");
        program::require(&[(&arch.tool("gcc"), "gcc-aarch64-linux-gnu"), ("qemu-aarch64", "qemu-user")])?;
    }
    glibc(arch)?;
    let triple = format!("{arch}-unknown-linux-gnu");
    if !Path::new(&command("rustc").args(["--print", "target-libdir", "--target", &triple]).read()?).is_dir() {
        command("rustup").args(["target", "add", &triple]).run()?;
    }

    step(format!("Building static programs for {arch} (the first build compiles Wasmtime, which takes minutes)"));
    let setting = |name| format!("CARGO_TARGET_{}_{name}", triple.to_uppercase().replace('-', "_"));
    let mut cargo = checkout.cargo(&checkout.root);
    // Either of those two would take the place of our flags.
    cargo.env(setting("RUSTFLAGS"), RUSTFLAGS.join(" ")).env_remove("RUSTFLAGS").env_remove("CARGO_ENCODED_RUSTFLAGS");
    if arch == Arch::Aarch64 {
        cargo.env(setting("LINKER"), checkout.root.join("packaging/aarch64-linker"));
    }
    cargo.args(["build", "--locked", "--profile", "dist", "--target", &triple, "--package", "remaphore"]);
    cargo.args(["--features", "small"]).run()?;

    let built = checkout.target.join(triple).join("dist");
    let shipped = built.join("shipped");
    for folder in ["bin", "symbols"] {
        fs::create_dir_all(shipped.join(folder))?;
    }
    for name in PROGRAMS {
        let (stripped, symbols) = (shipped.join("bin").join(name), shipped.join(format!("symbols/{name}.debug")));
        let objcopy = || command(arch.tool("objcopy"));
        objcopy().arg("--only-keep-debug").arg(built.join(name)).arg(&symbols).run()?;
        objcopy().args(["--strip-all", "--add-gnu-debuglink"]).args([&symbols, &built.join(name), &stripped]).run()?;

        let mut readelf = command(arch.tool("readelf"));
        let elf = readelf.env("LC_ALL", "C").args(["--program-headers", "--dynamic"]).arg(&stripped).read()?;
        ensure!(!elf.contains("INTERP") && !elf.contains("(NEEDED)"), "{name} is not static:\n{elf}");
        ensure!(elf.contains("file type is DYN"), "{name} is not position-independent:\n{elf}");
    }
    Ok(shipped)
}

/// The package, and its version, that the programs' C library comes from.
fn glibc(arch: Arch) -> Result<String> {
    let package = if arch.is_native() { "libc6-dev".into() } else { format!("libc6-dev-{}-cross", arch.debian()) };
    let advice = format!("the build needs {package} {OLDEST_GLIBC} or later, as in Debian 12 and Ubuntu 24.04");
    let query = ["--show", "--showformat=${Version} ", &package];
    let versions = command("dpkg-query").args(query).read().context(advice.clone())?;
    // It is listed once for each architecture that it is installed for, always with the same version.
    let version = versions.split(' ').next().unwrap_or_default();
    command("dpkg").args(["--compare-versions", version, "ge", OLDEST_GLIBC]).run().context(advice)?;
    Ok(format!("{package} {version}"))
}

/// Fills `prefix` with what belongs under /usr or /usr/local.
fn lay_out(checkout: &Checkout, arch: Arch, programs: &Path, generated: &Path, prefix: &Path) -> Result<()> {
    for program in PROGRAMS {
        install(&programs.join(program), &prefix.join("bin").join(program), 0o755)?;
    }
    let mut runner = command(if arch.is_native() { "env".into() } else { format!("qemu-{arch}") });
    runner.arg(programs.join("remaphorectl")).arg("generate").arg(generated).run()?;
    let system = command("sh").args(["-c", ". /etc/os-release && echo \"$PRETTY_NAME\""]).read()?;
    let notice = fs::read_to_string(checkout.root.join("packaging/NOTICE"))?;
    fs::write(generated.join("NOTICE"), notice.replace("@GLIBC@", &glibc(arch)?).replace("@SYSTEM@", &system))?;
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
        (generated.join("NOTICE"), "share/doc/remaphore"),
        (source("docs"), "share/doc/remaphore/docs"),
    ];
    for (from, to) in layout {
        for file in files(&from)? {
            install(&file, &prefix.join(to).join(file_name(&file)), 0o644)?;
        }
    }
    install(Path::new("/usr/share/common-licenses/LGPL-2.1"), &prefix.join("share/doc/remaphore/LICENSE-LGPL"), 0o644)
}

fn make_tarball(folder: &Path, tarball: &Path) -> Result<()> {
    step(format!("Writing {}", tarball.display()));
    let mut tar = command("tar");
    tar.args(["--sort=name", "--owner=0", "--group=0", "--numeric-owner", "-czf"]).arg(tarball);
    tar.arg(file_name(folder)).current_dir(folder.join("..")).run()
}

fn make_rpm(checkout: &Checkout, arch: Arch, prefix: &Path, work: &Path, rpm: &Path) -> Result<()> {
    step(format!("Writing {}", rpm.display()));
    let packaging = checkout.root.join("packaging");
    let mut rpmbuild = command("rpmbuild");
    for (name, path) in [("_topdir", work), ("_dbpath", work), ("tree", prefix), ("packaging", &packaging)] {
        rpmbuild.arg(format!("--define={name} {}", path.display()));
    }
    rpmbuild.arg(format!("--define=package_version {}", checkout.version)).arg(format!("--target={arch}-linux"));
    rpmbuild.arg("-bb").arg(packaging.join("remaphore.spec")).read()?;
    Ok(fs::rename(work.join(format!("RPMS/{arch}")).join(file_name(rpm)), rpm)?)
}

/// Moves `prefix` into `root`, adds what Debian wants, and writes the package.
fn make_deb(checkout: &Checkout, arch: Arch, prefix: &Path, root: &Path, deb: &Path) -> Result<()> {
    step(format!("Writing {}", deb.display()));
    let (usr, packaging) = (root.join("usr"), checkout.root.join("packaging"));
    fs::create_dir(root)?;
    fs::rename(prefix, &usr)?;
    fs::rename(usr.join("share/zsh/site-functions"), usr.join("share/zsh/vendor-completions"))?;
    install(&packaging.join("debian/copyright"), &usr.join("share/doc/remaphore/copyright"), 0o644)?;
    for script in entries(&packaging.join("scripts"))? {
        install(&script, &root.join("DEBIAN").join(file_name(&script)), 0o755)?;
    }

    let bytes = files(&usr)?.iter().map(|file| Ok(file.metadata()?.len())).sum::<Result<u64>>()?;
    let control = fs::read_to_string(packaging.join("debian/control"))?
        .replace("@VERSION@", checkout.version)
        .replace("@ARCHITECTURE@", arch.debian())
        .replace("@KIB@", &bytes.div_ceil(1024).to_string());
    fs::write(root.join("DEBIAN/control"), control)?;
    // Newer versions of dpkg default to zstd, which older ones cannot read.
    command("dpkg-deb").args(["--root-owner-group", "-Zgzip", "--build"]).arg(root).arg(deb).read().map(drop)
}

fn install(from: &Path, to: &Path, mode: u32) -> Result<()> {
    fs::create_dir_all(to.parent().unwrap_or(to))?;
    fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
    Ok(fs::set_permissions(to, Permissions::from_mode(mode))?)
}
