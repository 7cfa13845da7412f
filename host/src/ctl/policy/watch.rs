//! `policy test --watch`: builds what is stale and runs the cases, again after each change.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use walkdir::WalkDir;

use super::test;
use crate::manifest::{Manifest, Module};
use crate::policy::{Cases, PolicySources};
use crate::project::{self, BuiltModule};
use crate::terminal::{Exit, OrExit, Outcome, log};
use crate::text::escape;

/// It asks and is not told, so that it works on every kind of mount.
const POLL: Duration = Duration::from_millis(200);

/// For each file, what changes when it is saved. None for one that is not there.
type Stamps = BTreeMap<PathBuf, Option<(u64, u64, i64, i64)>>;

pub fn run(cases: &Path) -> Outcome {
    std::fs::metadata(cases).map_err(|error| format!("cannot read {}: {error}", cases.display())).or_usage()?;
    let mut seen = Stamps::new();
    loop {
        seen = stamps(cases, &seen);
        match build_and_test(cases) {
            Ok(()) | Err(Exit::Negative) => {}
            Err(Exit::Usage(cause) | Exit::Failure(cause)) => log::note(&format!("{}\n", escape::block(cause))),
            Err(exit) => return Err(exit),
        }
        // The build may have found further sources. A file that was saved meanwhile keeps its earlier stamp.
        let found: Vec<_> = stamps(cases, &seen).into_iter().filter(|(path, _)| !seen.contains_key(path)).collect();
        if !found.is_empty() && stale_modules(cases).is_ok_and(|modules| !modules.is_empty()) {
            continue;
        }
        seen.extend(found);
        log::note("Watching for changes; Ctrl-C stops.\n");
        while stamps(cases, &seen) == seen {
            std::thread::sleep(POLL);
        }
        // An editor may save in several steps.
        std::thread::sleep(POLL / 4);
        log::note("\n");
    }
}

fn stale_modules(cases: &Path) -> Outcome<Vec<BuiltModule>> {
    let manifests = PolicySources::one(&Cases::read(cases).or_usage()?.policy).manifests().or_usage()?;
    Ok(manifests.iter().filter_map(BuiltModule::of).filter(|module| module.staleness().is_some()).collect())
}

fn build_and_test(cases: &Path) -> Outcome {
    for module in stale_modules(cases)? {
        project::build(&module.folder, None)?;
    }
    test::run(cases)
}

/// The files that were `known` stay watched, so that a mistake in a manifest does not hide its mending.
fn stamps(path: &Path, known: &Stamps) -> Stamps {
    let mut files: Vec<_> = known.keys().cloned().chain([path.to_owned()]).collect();
    if let Ok(cases) = Cases::read(path) {
        let samples = cases.local.folders.values().flat_map(WalkDir::new).flatten();
        files.extend(samples.filter(|entry| entry.file_type().is_file()).map(walkdir::DirEntry::into_path));
        files.extend(PolicySources::one(&cases.policy).manifests().iter().flatten().flat_map(files_of));
        files.push(cases.policy);
    }
    let stamp = |file: std::fs::Metadata| (file.ino(), file.len(), file.mtime(), file.mtime_nsec());
    files.into_iter().map(|path| (path.metadata().ok().map(stamp), path)).map(|(stamp, path)| (path, stamp)).collect()
}

fn files_of(manifest: &Manifest) -> Vec<PathBuf> {
    let mut files = match (BuiltModule::of(manifest), &manifest.module.0) {
        (Some(module), _) => module.sources(),
        (None, Module::File(module)) => vec![module.clone()],
        (None, Module::Stock(_)) => Vec::new(),
    };
    files.extend(manifest.path.clone());
    files
}
