//! The grants `read` and `write`: all that is below the listed folders, and nothing else. WASI confines a
//! policy to the folders that it is handed here. `protected` lists what no grant may reach.

pub mod denials;
mod listing;
mod protected;

use std::collections::HashMap;
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::Dir;
use tempfile::TempDir;
use wasmtime::component::HasSelf;
use wasmtime_wasi::p1::WasiP1Ctx;
use wasmtime_wasi::runtime::spawn_blocking;
use wasmtime_wasi::{FsPerms, WasiCtxBuilder, WasiView};

pub use self::listing::Listing;
use self::listing::ListingCursors;
pub use self::protected::ProtectedPaths;
use crate::manifest::{GrantedFolder, Grants};
use crate::os::access;
use crate::os::file::descriptor_path;
use crate::sandbox::call::{CurrentCall, Phase};
use crate::sandbox::wit::Linkers;
use crate::sandbox::wit::stock::remaphore::stock::files;
use crate::text::Placed;

/// Opened once, at load, and checked then. Renaming or relinking its path later redirects nothing.
struct OpenFolder {
    dir: Dir,
    /// The path under which the policy sees it.
    seen: PathBuf,
    /// Where it is, with no links.
    real: PathBuf,
    writable: bool,
}

impl OpenFolder {
    fn open(grant: &GrantedFolder, location: &Path) -> io::Result<Self> {
        let dir = Dir::open_ambient_dir(location, cap_std::ambient_authority())?;
        Ok(Self { real: descriptor_path(&dir).read_link()?, dir, seen: grant.path.clone(), writable: grant.writable })
    }
}

pub struct FilesGrant {
    folders: Vec<OpenFolder>,
    /// Only where denials are to be explained: see [`denials`].
    empty_root: Option<(OpenFolder, TempDir)>,
}

impl FilesGrant {
    /// Loads the grants of all policies together, because one's `write` could redirect another's folder.
    /// `stand_ins` has the local folders of `remaphorectl policy`, which also explains denials.
    pub fn load_all(
        all: &[&Grants],
        stand_ins: Option<&HashMap<PathBuf, PathBuf>>,
        protected: &ProtectedPaths,
    ) -> anyhow::Result<Vec<Arc<Self>>> {
        let loaded = all.iter().map(|grants| Self::open(grants, stand_ins)).collect::<anyhow::Result<Vec<_>>>()?;
        let opened = || loaded.iter().flat_map(|grant| &grant.folders);
        let writable: Vec<&Path> = opened().filter(|folder| folder.writable).map(|folder| &*folder.real).collect();
        for (folder, (_, place)) in opened().zip(all.iter().flat_map(|grants| &grants.folders)) {
            let kind = if folder.writable { "write" } else { "read" };
            protected.admit(&folder.seen, &folder.real, folder.writable, &writable).map_err(|cause| {
                place.error(format_args!("refusing to grant {kind} on {}: {cause}", folder.seen.display()))
            })?;
        }
        Ok(loaded)
    }

    fn open(grants: &Grants, stand_ins: Option<&HashMap<PathBuf, PathBuf>>) -> anyhow::Result<Arc<Self>> {
        let open = |(folder, place): &Placed<GrantedFolder>| {
            let location = stand_ins.and_then(|stand_ins| stand_ins.get(&folder.path)).unwrap_or(&folder.path);
            OpenFolder::open(folder, location).map_err(|error| {
                place.error(format_args!("cannot open the granted folder {}: {error}", location.display()))
            })
        };
        let empty_root = |_| {
            let (root, empty) = (GrantedFolder { path: "/".into(), writable: false }, tempfile::tempdir()?);
            io::Result::Ok((OpenFolder::open(&root, empty.path())?, empty))
        };
        let folders = grants.folders.iter().map(open).collect::<anyhow::Result<_>>()?;
        Ok(Arc::new(Self { folders, empty_root: stand_ins.map(empty_root).transpose()? }))
    }

    pub fn is_empty(&self) -> bool {
        self.folders.is_empty()
    }

    /// Whether it gives that access to the folder at `real`, a path with no links.
    pub fn covers(&self, real: &Path, writable: bool) -> bool {
        self.folders.iter().any(|folder| real.starts_with(&folder.real) && (folder.writable || !writable))
    }

    pub fn lies_within(&self, other: &Self) -> bool {
        self.folders.iter().all(|folder| other.covers(&folder.real, folder.writable))
    }

    /// In the order in which an instance gets them. A folder under both grants is handed over once.
    fn preopens(&self) -> impl Iterator<Item = &OpenFolder> {
        let is_first = |(place, folder): &(usize, &OpenFolder)| {
            self.folders[..*place].iter().all(|earlier| earlier.seen != folder.seen)
        };
        let distinct = self.folders.iter().enumerate().filter(is_first).map(|(_, folder)| folder);
        distinct.chain(self.empty_root.as_ref().map(|(folder, _)| folder))
    }

    pub fn prepare(self: &Arc<Self>, call: CurrentCall, wasi: &mut WasiCtxBuilder) -> Result<FilesAccess, String> {
        for folder in self.preopens().filter(|_| call.phase() != Phase::Checking) {
            let perms = if folder.writable { FsPerms::ReadWrite } else { FsPerms::ReadOnly };
            wasi.preopened_dir(descriptor_path(&folder.dir), folder.seen.to_string_lossy(), perms)
                .map_err(|error| format!("cannot open the granted folder {}: {error:#}", folder.seen.display()))?;
        }
        Ok(FilesAccess { grant: self.clone(), call, cursors: ListingCursors::default() })
    }
}

/// Finds the files in an instance, with the WASI that holds their descriptors.
pub type GetFiles<T> = fn(&mut T) -> (&mut FilesAccess, &mut WasiP1Ctx);

/// Adds to WASI's own calls, which must be linked first.
pub fn link<T: WasiView>(
    linkers: &mut Linkers<T>,
    access: fn(&mut T) -> &mut FilesAccess,
    with_wasi: GetFiles<T>,
) -> wasmtime::Result<()> {
    files::add_to_linker::<_, HasSelf<_>>(&mut linkers.components, access)?;
    listing::link(linkers, move |host| {
        let (access, wasi) = with_wasi(host);
        (&mut access.cursors, wasi)
    })
}

pub struct FilesAccess {
    grant: Arc<FilesGrant>,
    call: CurrentCall,
    pub cursors: ListingCursors,
}

impl FilesAccess {
    /// Runs `work` off this thread, on the granted folder that holds `path` and the rest of the path.
    async fn in_folder<T: Send + 'static>(
        &mut self,
        path: String,
        work: impl FnOnce(&OpenFolder, &Path) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        if self.call.phase() != Phase::Handling {
            return Err(io::Error::other("that is allowed only during `handle`"));
        }
        let grant = self.grant.clone();
        spawn_blocking(move || {
            let holders = grant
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

impl files::Host for FilesAccess {
    async fn read_link(&mut self, path: String) -> Option<String> {
        let target = self.in_folder(path, |folder, path| folder.dir.read_link_contents(path)).await.ok()?;
        // A folder may be granted under another name than its real one.
        let as_seen = |folder: &OpenFolder| Some(folder.seen.join(target.strip_prefix(&folder.real).ok()?));
        self.grant.folders.iter().find_map(as_seen).unwrap_or(target).into_os_string().into_string().ok()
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
    let new = access::open_to_change(&folder.dir, path)?;
    let found = new.metadata()?;
    let is_fresh = found.is_file() && found.len() == 0 && found.nlink() <= 1 && access::is_ours(&found);
    if !folder.writable || !is_fresh || replaces.contains('/') {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    let old_path = path.with_file_name(replaces);
    if !folder.dir.symlink_metadata(&old_path).is_ok_and(|old| old.is_file()) {
        return mode.map_or(Ok(()), |mode| new.set_permissions(PermissionsExt::from_mode(u32::from(mode) & 0o777)));
    }
    let old = access::open_to_inspect(&folder.dir, &old_path)?;
    let metadata = old.metadata()?;
    // Any user may pass a file to a group of theirs, and only root to another user.
    let _ = fchown(&new, None, Some(metadata.gid()));
    access::copy_access(&descriptor_path(&old), metadata.mode() & 0o777, &new)?;
    let _ = fchown(&new, Some(metadata.uid()), None);
    Ok(())
}
