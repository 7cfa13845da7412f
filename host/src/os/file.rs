//! Reading and writing files. Those that an admin names are read whole, bounded, and named in every error.

use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Resource, getrlimit, setrlimit};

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

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref())
}

/// Makes a new name outlast a power cut.
pub fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

/// Puts `bytes` at `path`, whole or not at all, and on the disk. A file that is there keeps its mode, and a new one
/// gets `mode`, less the umask.
pub fn replace(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let write = || {
        let mut draft = tempfile::Builder::new();
        let mut draft =
            draft.prefix(".draft").permissions(Permissions::from_mode(mode)).tempfile_in(folder_of(path))?;
        path.metadata().map_or(Ok(()), |old| draft.as_file().set_permissions(old.permissions()))?;
        draft.write_all(bytes)?;
        draft.as_file().sync_data()?;
        draft.persist(path)?;
        sync_folder_of(path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Writes all of `bytes`, with no buffer in between.
pub fn write_stdout(mut bytes: &[u8]) -> io::Result<()> {
    let stdout = io::stdout().lock();
    while !bytes.is_empty() {
        match rustix::io::write(&stdout, bytes) {
            Ok(written) => bytes = &bytes[written..],
            Err(rustix::io::Errno::INTR) => {}
            // Whoever shares the pipe or terminal may have made it non-blocking.
            Err(rustix::io::Errno::AGAIN) => drop(poll(&mut [PollFd::new(&stdout, PollFlags::OUT)], None)),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// A path that leads to this very file, whatever has become of its name.
pub fn descriptor_path(descriptor: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", descriptor.as_raw_fd()).into()
}

/// Goes as far towards `wanted` as the hard limit allows.
pub fn raise_descriptor_limit(wanted: u64) {
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = wanted.min(limit.maximum.unwrap_or(u64::MAX));
    if limit.current.is_some_and(|current| current < wanted) {
        limit.current = Some(wanted);
        let _ = setrlimit(Resource::Nofile, limit);
    }
}

/// Whether the disk is full or failing, or the system is short of something, so that a later try may work.
pub fn is_transient(error: &io::Error) -> bool {
    const NUMBERS: [i32; 5] = [libc::EFBIG, libc::EIO, libc::EMFILE, libc::ENFILE, libc::ENOMEM];
    // By kind, because tempfile wraps the system's error, and so hides its number.
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
        || error.raw_os_error().is_some_and(|number| NUMBERS.contains(&number))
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
