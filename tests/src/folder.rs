//! A temporary folder. Its paths are absolute strings, ready to be arguments.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use tempfile::TempDir;

use crate::run::between_forks;
use crate::{Run, paths};

pub struct Folder {
    dir: TempDir,
    scripts: AtomicUsize,
}

impl Default for Folder {
    fn default() -> Self {
        Self::new()
    }
}

impl Folder {
    pub fn new() -> Self {
        Self { dir: TempDir::with_prefix("remaphore-").unwrap(), scripts: 0.into() }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn path(&self, name: &str) -> String {
        self.dir().join(name).display().to_string()
    }

    pub fn mkdir(&self, name: &str) -> String {
        let path = self.path(name);
        fs::create_dir_all(&path).unwrap();
        path
    }

    /// Writes a private file in place, with any folders above it, and gives its path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        between_forks(|| fs::write(&path, contents)).unwrap();
        self.chmod(name, 0o600);
        path
    }

    pub fn chmod(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(mode)).unwrap();
    }

    /// A file's text. One that does not exist is empty.
    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into()
    }

    pub fn has(&self, name: &str) -> bool {
        self.dir().join(name).exists()
    }

    pub fn executable(&self, name: &str, text: &str) -> String {
        let path = self.write(name, text);
        self.chmod(name, 0o700);
        path
    }

    /// Writes an executable shell script that runs in this folder, and gives its path.
    pub fn script(&self, body: &str) -> String {
        let name = format!("script{}.sh", self.scripts.fetch_add(1, Ordering::Relaxed));
        self.executable(&name, &format!("#!/bin/sh\ncd '{}'\n{body}\n", self.dir().display()))
    }

    /// A script that appends its payload to the file `ran`, and then, if the payload is `hold`, waits
    /// for [`Self::release`].
    pub fn recorder(&self) -> String {
        self.script("echo \"$2\" >> ran\nwhile [ \"$2\" = hold ] && [ ! -e released ]; do sleep 0.02; done")
    }

    /// The payloads that [`Self::recorder`] has run with, in order.
    pub fn ran(&self) -> Vec<String> {
        self.read("ran").lines().map(Into::into).collect()
    }

    pub fn release(&self) {
        self.write("released", "");
    }

    /// Waits until a file holds a whole line, and gives its text without the last newline.
    #[track_caller]
    pub fn wait_file(&self, name: &str) -> String {
        crate::wait_for(&format!("a line in the file {name}"), || self.read(name).strip_suffix('\n').map(Into::into))
    }

    /// `remaphore ARGS`, in this folder, with no config.
    pub fn remaphore(&self, args: &[&str]) -> Run {
        Run::new(paths::remaphore()).dir(self.dir()).args(args)
    }

    /// `remaphorectl ARGS`, in this folder, with no config.
    pub fn remaphorectl(&self, args: &[&str]) -> Run {
        Run::new(paths::remaphorectl()).dir(self.dir()).args(args)
    }
}
