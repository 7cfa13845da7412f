//! Measuring programs that were built elsewhere, such as the shipped ones.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use harness::{paths, sha256_hex};

/// The harness takes the programs that are beside this one. So this one starts again, beside links to those of `dir`.
pub fn switch_to(dir: &Path) {
    let programs = ["remaphore", "remaphorectl"].map(|name| {
        let path = dir.join(name);
        (name, path.canonicalize().unwrap_or_else(|error| panic!("--bin-dir needs {}: {error}", path.display())))
    });
    let folder = paths::target().join(format!("measured-{:.8}", sha256_hex(programs[0].1.as_os_str().as_bytes())));
    if paths::profile() == folder {
        return;
    }
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir(&folder).unwrap();
    for (name, program) in programs {
        std::os::unix::fs::symlink(program, folder.join(name)).unwrap();
    }
    fs::hard_link(env::current_exe().unwrap(), folder.join("bench")).unwrap();
    panic!("cannot start again: {}", Command::new(folder.join("bench")).args(env::args_os().skip(1)).exec());
}
