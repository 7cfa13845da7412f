//! Files that an admin names: read whole, bounded, and named in every error.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::path::Path;

use anyhow::{Context, Result, ensure};

/// The bound on a config, a manifest or a file of test cases: some 600,000 peers.
pub const MAX_TEXT_BYTES: u64 = 64 << 20;

pub fn read(path: &Path, max_bytes: u64) -> Result<Vec<u8>> {
    read_from(File::open(path), path, max_bytes)
}

/// The path `-` stands for standard input.
pub fn read_or_stdin(path: &Path, max_bytes: u64) -> Result<Vec<u8>> {
    if path == Path::new("-") {
        read_from(Ok(io::stdin()), "standard input".as_ref(), max_bytes)
    } else {
        read(path, max_bytes)
    }
}

fn read_from(source: io::Result<impl Read>, name: &Path, max_bytes: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source
        .and_then(|source| source.take(max_bytes + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", name.display()))?;
    ensure!(bytes.len() as u64 <= max_bytes, "{} is larger than the limit of {max_bytes} bytes", name.display());
    Ok(bytes)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref())
}

/// Makes a new name outlast a power cut.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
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

/// Runs `read`, unless the file at `path` is half-written before it or changes during it.
pub fn read_settled<T>(path: &Path, read: impl FnOnce() -> Result<T>) -> Result<T> {
    let stamp = || path.metadata().ok().filter(|file| file.is_file()).map(|file| (file.len(), file.modified().ok()));
    let before = stamp();
    ensure!(!is_being_written(path), "{} is still open for writing, so it may be half-written", path.display());
    let value = read()?;
    ensure!(before == stamp(), "{} changed while it was read", path.display());
    Ok(value)
}

/// Whether some process has the file open for writing. A file cut at the end of a line is still
/// valid, so this is the one way to see that it is half-written. Linux answers only the file's
/// owner and root; for others this is false.
fn is_being_written(path: &Path) -> bool {
    const F_SETSIG: libc::c_int = 10;
    let Some(file) = path.is_file().then(|| File::open(path).ok()).flatten() else {
        return false;
    };
    // A read lease is refused while a writer exists, and ends when `file` closes. A writer that
    // comes meanwhile would raise SIGIO, which kills; SIGURG is ignored.
    // SAFETY: both calls take an open descriptor and an integer.
    let refused = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) == 0
            && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK) != 0
    };
    // Network file systems refuse leases for reasons of their own.
    let nfs_or_smb = [0x6969, 0xfe53_4d42, 0xff53_4d42];
    refused
        && io::Error::last_os_error().raw_os_error() == Some(libc::EAGAIN)
        && rustix::fs::fstatfs(&file).is_ok_and(|fs| !nfs_or_smb.contains(&(fs.f_type as u32)))
}
