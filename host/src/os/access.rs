//! Who owns a file, and what we may do with it.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};

use super::file::folder_of;

pub fn is_ours(file: &Metadata) -> bool {
    file.uid() == rustix::process::geteuid().as_raw()
}

/// Whether whoever may read this folder can read our memory. The path has no links.
pub fn exposes_our_memory(folder: &Path) -> bool {
    let pid = folder.strip_prefix("/proc").ok().map(|rest| rest.iter().next());
    folder == Path::new("/dev")
        || pid.is_some_and(|pid| pid.is_none_or(|pid| pid.as_encoded_bytes().iter().all(u8::is_ascii_digit)))
}

/// Opens a file so that its mode and owner can be set. It follows no link, and waits for no pipe.
pub fn open_to_change(dir: &Dir, path: &Path) -> io::Result<File> {
    open(dir, path, libc::O_NONBLOCK)
}

/// Opens a file so that its mode and owner can be read, also with no right to read the file. It follows no link.
pub fn open_to_inspect(dir: &Dir, path: &Path) -> io::Result<File> {
    open(dir, path, libc::O_PATH)
}

fn open(dir: &Dir, path: &Path, flags: libc::c_int) -> io::Result<File> {
    Ok(dir.open_with(path, OpenOptions::new().read(true).custom_flags(flags | libc::O_NOFOLLOW))?.into_std())
}

/// Whether we may write to the file or folder, or else make it.
pub fn check_writable(path: &Path) -> io::Result<()> {
    match (path.try_exists()?, path.read_link()) {
        (false, Ok(target)) => check_writable(&folder_of(path).join(target)),
        (exists, _) => {
            Ok(rustix::fs::access(if exists { path } else { folder_of(path) }, rustix::fs::Access::WRITE_OK)?)
        }
    }
}

/// Gives `new` the mode, the access list and the SELinux label of the file at `old`.
pub fn copy_access(old: &Path, mode: u32, new: &File) -> io::Result<()> {
    new.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(mode))?;
    let mut value = vec![0; 1 << 16];
    for name in ["system.posix_acl_access", "security.selinux"] {
        if let Ok(len) = rustix::fs::getxattr(old, name, &mut value[..]) {
            rustix::fs::fsetxattr(new, name, &value[..len], rustix::fs::XattrFlags::empty())?;
        }
    }
    Ok(())
}
