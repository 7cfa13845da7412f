//! Installs each tool from the first of its sources that works.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::cache::ToolCache;
use super::release::WrongChecksum;
use super::rust_wasm;
use super::source::Source;
use super::table::{TOOLS, Tool};
use crate::checkout::entries;
use crate::program::{self, quote, step};

impl ToolCache {
    pub fn install_all(&self) -> Result<()> {
        self.install(&tool_names())
    }

    /// A tool that is in the cache costs next to nothing, and no use of the network.
    pub fn install(&self, names: &[impl AsRef<str>]) -> Result<()> {
        names.iter().map(AsRef::as_ref).try_for_each(|name| {
            match TOOLS.iter().find(|tool| tool.name == name) {
                Some(tool) => install(self, tool),
                None if name == "rustc-wasm" => rust_wasm::install(self),
                None => bail!("there is no tool `{name}`: choose from {}", tool_names().join(", ")),
            }
            .with_context(|| format!("cannot install {name}"))
        })
    }
}

fn tool_names() -> Vec<&'static str> {
    TOOLS.iter().map(|tool| tool.name).chain(["rustc-wasm"]).collect()
}

fn install(cache: &ToolCache, tool: &Tool) -> Result<()> {
    let Tool { name, homepage, .. } = tool;
    if tool.prefers_path && cache.cached(name).is_none() && program::on_path(name).is_some() {
        return Ok(());
    }
    // Those before it failed last time, and may take a while to fail again.
    if let Some(source) = tool.sources.iter().find(|source| cache.has_package(&source.folder_name(name))) {
        return install_from(cache, tool, source);
    }
    let mut failures = String::new();
    for source in tool.sources {
        step(format!("Getting {name} from {source}"));
        let Err(error) = install_from(cache, tool, source) else { return Ok(()) };
        if error.is::<WrongChecksum>() {
            return Err(error);
        }
        let cause = format!("{error:#}").replace('\n', "\n    ");
        eprintln!("    {cause}");
        failures += &format!("\n  {source}: {cause}");
    }
    // A launcher for a package that is no longer listed would hide the tool on PATH.
    cache.remove_launcher(name)?;
    let Some(own) = program::on_path(name) else {
        bail!("every source failed:{failures}\nGet it from its makers, at {homepage}, and put it on PATH as `{name}`");
    };
    step(format!("Using {}, which may not be the pinned version", own.display()));
    Ok(())
}

fn install_from(cache: &ToolCache, tool: &Tool, source: &Source) -> Result<()> {
    let fill = |folder: &Path| source.fill(folder).and_then(|()| find_program(folder, tool.program).map(drop));
    let folder = cache.package(&source.folder_name(tool.name), fill)?;
    let modules = if let Source::PyPi(..) = source { format!("PYTHONPATH={} ", quote(&folder)) } else { String::new() };
    cache.write_launcher(tool.name, &format!("{modules}exec {} \"$@\"", quote(find_program(&folder, tool.program)?)))
}

/// Packages keep their programs at the top or one folder down, as in `bin/`, `usr/sbin/` and `node_modules/.bin/`.
fn find_program(package: &Path, program: &str) -> Result<PathBuf> {
    let folders = [package.to_owned()].into_iter().chain(entries(package)?);
    let mut places = folders.flat_map(|folder| ["", "bin", "sbin", ".bin"].map(|bin| folder.join(bin).join(program)));
    places.find(|path| program::is_executable(path)).with_context(|| format!("{} has no {program}", package.display()))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use sha2::{Digest, Sha256};
    use tempfile::TempDir;

    use super::super::cache::write_script;
    use super::super::release::{Checksum, Release};
    use super::super::table::tool;
    use super::*;
    use crate::program::{RunCommand, command};

    const NAME: &str = "sample-tool";

    /// Releases at file:// URLs, and an empty cache.
    struct Site {
        folder: TempDir,
        cache: ToolCache,
    }

    impl Site {
        fn new() -> Self {
            let folder = TempDir::new().unwrap();
            Self { cache: ToolCache::at(folder.path().join("cache")), folder }
        }

        /// Writes an archive whose program prints the archive's name, and returns its SHA-256.
        fn publish(&self, archive: &str, program: &str) -> &'static str {
            let (content, path) = (TempDir::new().unwrap(), self.folder.path().join(archive));
            write_script(&content.path().join("top/bin"), program, &format!("echo {archive}")).unwrap();
            command("tar").arg("-cf").arg(&path).arg("top").current_dir(&content).run().unwrap();
            hex::encode(Sha256::digest(fs::read(path).unwrap())).leak()
        }

        fn write(&self, file: &str, text: &str) {
            fs::write(self.folder.path().join(file), text).unwrap();
        }

        /// Installs from these archives, and returns what the launcher prints.
        fn install<const N: usize>(&self, archives: [(&'static str, Checksum); N]) -> Result<String> {
            let folder_url = &*format!("file://{}", self.folder.path().display()).leak();
            let sources = archives.map(|(archive, checksum)| Source::Makers(Release { folder_url, archive, checksum }));
            install(&self.cache, &tool(NAME, "the homepage", Vec::from(sources).leak()))?;
            command(self.cache.find(NAME)?).read()
        }
    }

    fn pinned(sum: &'static str) -> Checksum {
        Checksum::Pinned { x86_64: sum, aarch64: sum }
    }

    #[test]
    fn published_sums_are_read_from_a_list_or_from_a_file_of_their_own() {
        let site = Site::new();
        let [a, b] = ["a.tar", "b.tar"].map(|archive| site.publish(archive, NAME));
        site.write("SUMS", &format!("{b}  extra.tar\n{a}  a.tar\n"));
        site.write("b.tar.sha256", b);
        assert_eq!(site.install([("a.tar", Checksum::Published("SUMS"))]).unwrap(), "a.tar");
        assert_eq!(site.install([("b.tar", Checksum::Published("{archive}.sha256"))]).unwrap(), "b.tar");
    }

    #[test]
    fn the_first_source_that_works_is_kept_and_no_other_is_tried_again() {
        let site = Site::new();
        let [b, c] = ["b.tar", "c.tar"].map(|archive| site.publish(archive, NAME));
        let install = |a| site.install([("a.tar", pinned(a)), ("b.tar", pinned(b)), ("c.tar", pinned(c))]).unwrap();
        assert_eq!(install("not there yet"), "b.tar");
        fs::remove_file(site.folder.path().join("b.tar")).unwrap();
        assert_eq!(install(site.publish("a.tar", NAME)), "b.tar");
    }

    #[test]
    fn a_wrong_sum_stops_the_install_though_another_source_would_work() {
        let site = Site::new();
        let [changed, good] = ["changed.tar", "good.tar"].map(|archive| site.publish(archive, NAME));
        let wrong = "0".repeat(64).leak();
        site.write("SUMS", &format!("{wrong}  changed.tar\n"));
        for checksum in [pinned(wrong), Checksum::Published("SUMS")] {
            let error = site.install([("changed.tar", checksum), ("good.tar", pinned(good))]).unwrap_err();
            assert_eq!(error.to_string(), format!("changed.tar has the SHA-256 {changed}, and should have {wrong}"));
        }
    }

    #[test]
    fn when_every_source_fails_the_error_has_each_cause_and_the_remedy() {
        let site = Site::new();
        let old = site.publish("old.tar", NAME);
        site.install([("old.tar", pinned(old))]).unwrap();
        let empty = site.publish("empty.tar", "another-program");
        site.write("SUMS", &format!("{old}  old.tar\n"));
        let sources =
            [("absent.tar", pinned(old)), ("unlisted.tar", Checksum::Published("SUMS")), ("empty.tar", pinned(empty))];
        let error = site.install(sources).unwrap_err().to_string();
        for part in [
            "cannot download absent.tar: curl: (37)",
            "SUMS does not list unlisted.tar",
            "empty has no sample-tool",
            "Get it from its makers, at the homepage, and put it on PATH as `sample-tool`",
        ] {
            assert!(error.contains(part), "no {part:?} in:\n{error}");
        }
        assert!(site.cache.cached(NAME).is_none(), "the old version's launcher is still there");
        assert!(!site.cache.has_package("empty"));
    }
}
