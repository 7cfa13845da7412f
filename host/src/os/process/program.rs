//! Finding a program, and saying why it cannot run.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// As much as the kernel reads of a `#!` line.
const HEAD_BYTES: u64 = 256;

/// Where the program `name` may be, in order: a bare name is looked up on our own PATH.
pub fn candidates(name: &OsStr) -> Vec<PathBuf> {
    if is_path(name) {
        return vec![name.into()];
    }
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
        .map(|folder| Path::new(".").join(folder).join(name))
        .collect()
}

/// The executable file that `name` means.
pub fn find(name: &OsStr) -> io::Result<PathBuf> {
    first_usable(name, &candidates(name))
}

/// The same, among only some of its [`candidates`].
pub fn first_usable(name: &OsStr, candidates: &[PathBuf]) -> io::Result<PathBuf> {
    if is_path(name) {
        return check_executable(name.as_ref()).map(|()| name.into());
    }
    let found = candidates.iter().find(|path| check_executable(path).is_ok()).cloned();
    found.ok_or_else(|| io::Error::new(io::ErrorKind::NotFound, "no executable of that name is on PATH"))
}

fn is_path(name: &OsStr) -> bool {
    name.as_bytes().contains(&b'/')
}

fn head(path: &Path) -> Option<Vec<u8>> {
    let mut head = Vec::new();
    File::open(path.is_file().then_some(path)?).ok()?.take(HEAD_BYTES).read_to_end(&mut head).ok()?;
    Some(head)
}

/// The program that a script's `#!` line names.
pub fn interpreter(script: &Path) -> Option<PathBuf> {
    let head = head(script)?;
    let line = head.strip_prefix(b"#!")?.split(|&byte| byte == b'\n').next()?;
    Some(OsStr::from_bytes(line.trim_ascii().split(u8::is_ascii_whitespace).next()?).into())
}

pub fn check_executable(path: &Path) -> io::Result<()> {
    rustix::fs::access(path, rustix::fs::Access::EXEC_OK)?;
    if path.is_dir() { Err(io::ErrorKind::IsADirectory.into()) } else { Ok(()) }
}

/// Why `name` cannot run. The kernel's own error for a fault in a script's first line misleads: it
/// says that a file which is plainly there does not exist.
pub fn flaw(name: &OsStr) -> Option<String> {
    let path = match find(name) {
        Ok(path) => path,
        Err(error) => return Some(error.to_string()),
    };
    let head = head(&path)?;
    match head.split(|&byte| byte == b'\n').next()? {
        [b'#', b'!', .., b'\r'] => Some("its lines end in CRLF: save it with LF".into()),
        [b'#', b'!', ..] => {
            let interpreter = interpreter(&path)?;
            check_executable(&interpreter)
                .err()
                .map(|error| format!("its interpreter {}: {error}", interpreter.display()))
        }
        [0xef, 0xbb, 0xbf, ..] | [0xff, 0xfe, ..] => {
            Some("it starts with a byte-order mark: save it as UTF-8 without one".into())
        }
        _ => (!head.contains(&0)).then(|| "it does not start with a line such as #!/bin/sh".into()),
    }
}
