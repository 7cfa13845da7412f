//! The grants `read` and `write`. WASI confines a policy to the folders that it is handed here.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use wasmtime_wasi::runtime::spawn_blocking;
use wasmtime_wasi::{FsPerms, WasiCtxBuilder};

use super::{Host, Phase};
use crate::policy::grants::Folder;
use crate::sandbox::Guest;
use crate::sandbox::stock_wit::remaphore::stock::files;
use crate::text::file;

/// Opened once, at load, and checked then. Renaming or relinking its path later redirects nothing.
pub struct OpenFolder {
    dir: Dir,
    /// The path under which the policy sees it.
    pub seen: PathBuf,
    /// Where it is, with no links.
    pub real: PathBuf,
    pub writable: bool,
}

pub fn descriptor_path(descriptor: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_raw_fd()).into()
}

impl OpenFolder {
    pub fn open(grant: &Folder, location: &Path) -> io::Result<Self> {
        let dir = Dir::open_ambient_dir(location, cap_std::ambient_authority())?;
        Ok(Self { real: descriptor_path(&dir).read_link()?, dir, seen: grant.path.clone(), writable: grant.writable })
    }

    pub(super) fn preopen(&self, wasi: &mut WasiCtxBuilder) -> Result<(), String> {
        let perms = if self.writable { FsPerms::ReadWrite } else { FsPerms::ReadOnly };
        let opened = wasi.preopened_dir(descriptor_path(&self.dir), self.seen.to_string_lossy(), perms);
        opened.map(drop).map_err(|error| format!("cannot open the granted folder {}: {error:#}", self.seen.display()))
    }
}

impl Guest {
    /// In the order in which an instance gets them. A folder under both grants is handed over once.
    pub(in crate::sandbox) fn folders(&self) -> impl Iterator<Item = &OpenFolder> {
        let granted = &self.rights.folders;
        let distinct = granted
            .iter()
            .enumerate()
            .filter(|(place, folder)| granted[..*place].iter().all(|earlier| earlier.seen != folder.seen));
        distinct.map(|(_, folder)| folder).chain(self.sandbox.decoy.as_ref().map(|decoy| &decoy.folder))
    }
}

impl Host {
    /// Runs `work` off this thread, on the granted folder that holds `path` and the rest of the path.
    async fn in_folder<T: Send + 'static>(
        &mut self,
        path: String,
        work: impl FnOnce(&OpenFolder, &Path) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        if self.phase != Phase::Handling {
            return Err(io::Error::other("that is allowed only during `handle`"));
        }
        let guest = self.guest.clone();
        spawn_blocking(move || {
            let holders = guest
                .rights
                .folders
                .iter()
                .filter_map(|folder| Some((folder, Path::new(&path).strip_prefix(&folder.seen).ok()?)));
            // The innermost, as a guest's C library chooses.
            let (folder, rest) =
                holders.min_by_key(|(_, rest)| rest.as_os_str().len()).ok_or(io::ErrorKind::NotFound)?;
            work(folder, rest)
        })
        .await
    }
}

impl files::Host for Host {
    async fn read_link(&mut self, path: String) -> Option<String> {
        let target = self.in_folder(path, |folder, path| folder.dir.read_link_contents(path)).await.ok()?;
        // A folder may be granted under another name than its real one.
        let as_seen = |folder: &OpenFolder| Some(folder.seen.join(target.strip_prefix(&folder.real).ok()?));
        self.guest.rights.folders.iter().find_map(as_seen).unwrap_or(target).into_os_string().into_string().ok()
    }

    async fn set_access(&mut self, path: String, replaces: String, mode: Option<u16>) -> Result<(), String> {
        match self.in_folder(path, move |folder, path| set_access(folder, path, &replaces, mode)).await {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.to_string()),
            _ => Ok(()),
        }
    }
}

/// Only for an empty file of our own, and never with a set-id or sticky bit: `write` is no grant to open
/// up what is already in the folder.
fn set_access(folder: &OpenFolder, path: &Path, replaces: &str, mode: Option<u16>) -> io::Result<()> {
    let open = |path: &Path, flags| {
        let opened = folder.dir.open_with(path, OpenOptions::new().read(true).custom_flags(flags | libc::O_NOFOLLOW));
        opened.map(cap_std::fs::File::into_std)
    };
    let new = open(path, libc::O_NONBLOCK)?;
    let found = new.metadata()?;
    let is_fresh =
        found.is_file() && found.len() == 0 && found.nlink() <= 1 && found.uid() == rustix::process::geteuid().as_raw();
    if !folder.writable || !is_fresh || replaces.contains('/') {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    let old_path = path.with_file_name(replaces);
    if !folder.dir.symlink_metadata(&old_path).is_ok_and(|old| old.is_file()) {
        return mode.map_or(Ok(()), |mode| new.set_permissions(PermissionsExt::from_mode(u32::from(mode) & 0o777)));
    }
    let old = open(&old_path, libc::O_PATH)?;
    let metadata = old.metadata()?;
    // Any user may pass a file to a group of theirs, and only root to another user.
    let _ = fchown(&new, None, Some(metadata.gid()));
    file::copy_access(&descriptor_path(&old), metadata.mode() & 0o777, &new)?;
    let _ = fchown(&new, Some(metadata.uid()), None);
    Ok(())
}
