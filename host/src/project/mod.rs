//! `policy new` and `policy build`: a folder of source, and the WebAssembly made from it.

mod bindings;
mod c;
mod component;
mod folders;
mod go;
mod js;
mod language;
mod python;
mod rust;
mod scaffold;
mod sources;
mod tool;
mod toolchain;

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};

use self::folders::Project;
pub use self::language::Language;
pub use self::scaffold::new;
pub use self::sources::BuiltModule;
use self::sources::Sources;
use crate::manifest::{Manifest, Module};
use crate::os::file;
use crate::terminal::output::print;
use crate::terminal::{OrExit, Outcome};

/// Builds the project in `folder` to `output`, or to the file that its policy.toml names.
pub fn build(folder: &Path, output: Option<&Path>) -> Outcome {
    let (started, start_time) = (Instant::now(), SystemTime::now());
    let absolute = folder.canonicalize().with_context(|| format!("cannot open {}", folder.display())).or_usage()?;
    let language = Language::of(&absolute).or_usage()?;
    let output = destination(folder, output).or_usage()?;
    let scratch = tempfile::tempdir().context("cannot make a temporary folder").or_failure()?;
    let project = Project { folder: &absolute, scratch: scratch.path(), other_sources: Default::default() };
    // Before the build, so that an edit during it is not taken as built.
    let sources = Sources::read(&absolute, language);
    let wasm = (language.toolchain().build)(&project)?;
    let sources = sources.with_found(&project.other_sources.borrow(), start_time);
    replace(&output, &wasm).with_context(|| format!("cannot write {}", output.display())).or_failure()?;
    if sources::is_module_of(&absolute, &output) {
        sources.record(&wasm)?;
    }
    let name = output.strip_prefix(".").unwrap_or(&output).display();
    print(format!("Built {name} ({} KiB) in {:.1} s\n", wasm.len().div_ceil(1024), started.elapsed().as_secs_f64()))
}

fn destination(folder: &Path, output: Option<&Path>) -> Result<PathBuf> {
    let manifest = folder.join("policy.toml");
    let path = match output {
        Some(path) => path.to_owned(),
        None => {
            ensure!(manifest.exists(), "{} does not exist: write it, or give --output FILE", manifest.display());
            match Manifest::read(&manifest)?.module.0 {
                Module::File(path) => path,
                Module::Stock(_) => {
                    bail!("{} names a stock policy, not a file: give --output FILE", manifest.display())
                }
            }
        }
    };
    // A slip such as `module = "policy.py"` must not cost anyone their source.
    let named_well = path.extension().is_some_and(|extension| extension == "wasm");
    ensure!(named_well, "will not build to {}: the name must end in .wasm", path.display());
    Ok(path)
}

/// A listener that reloads meanwhile sees the old file or the new one, never a part.
fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = file::folder_of(path);
    fs::create_dir_all(folder)?;
    let mut file = tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    file.write_all(bytes)?;
    file.persist(path)?;
    Ok(())
}
