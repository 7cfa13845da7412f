//! Orders about files. They go straight to WASI, so that no check of the guest's own libc stands in
//! for the host's. A path is `N:PATH`: relative to the Nth folder that the instance was handed.

use std::collections::BTreeSet;

use remaphore_sdk::Result;
use wasip2::filesystem::preopens::get_directories;
use wasip2::filesystem::types::{Descriptor, DescriptorFlags as Access, NewTimestamp, OpenFlags, PathFlags};

const FOLLOW: PathFlags = PathFlags::SYMLINK_FOLLOW;

pub fn obey(words: &[&str]) -> Result<String> {
    let folders = get_directories();
    let place = |word: &str| -> Result<(&Descriptor, String)> {
        let (number, path) = word.split_once(':').ok_or("a path is N:PATH")?;
        Ok((&folders.get(number.parse::<usize>()?).ok_or("no such folder")?.0, path.into()))
    };
    let [action, first, rest @ ..] = words else {
        return Ok(folders.iter().map(|(_, name)| format!("{name};")).collect());
    };
    match *action {
        "std-read" => return Ok(std::fs::read_to_string(first)?),
        "std-write" => return Ok(std::fs::write(first, "written").map(|()| "done".into())?),
        _ => {}
    }
    let (at, path) = place(first)?;
    let open = |flags, access| at.open_at(FOLLOW, &path, flags, access);
    let read_only = || open(OpenFlags::empty(), Access::READ);
    let never = NewTimestamp::Timestamp(wasip2::clocks::wall_clock::Datetime { seconds: 1, nanoseconds: 0 });
    match (*action, rest) {
        ("read", []) => return Ok(String::from_utf8(read_only()?.read(4096, 0)?.0)?),
        ("stat", []) => _ = at.stat_at(FOLLOW, &path)?,
        ("list", []) => _ = open(OpenFlags::DIRECTORY, Access::READ)?.read_directory()?,
        ("count", []) => {
            let listing = open(OpenFlags::DIRECTORY, Access::READ)?.read_directory()?;
            let names: Result<BTreeSet<_>, _> = std::iter::from_fn(|| listing.read_directory_entry().transpose())
                .map(|entry| entry.map(|entry| entry.name))
                .collect();
            return Ok(names?.len().to_string());
        }
        ("hoard-listings", [count]) => {
            let folder = open(OpenFlags::DIRECTORY, Access::READ)?;
            for _ in 0..count.parse()? {
                std::mem::forget(folder.read_directory()?);
            }
        }
        ("hoard-streams", []) => {
            let file = read_only()?;
            loop {
                let stream = file.read_via_stream(0)?;
                stream.read(1 << 30)?;
                std::mem::forget(stream);
            }
        }
        ("pour", [bytes]) => {
            open(OpenFlags::CREATE, Access::WRITE)?.write_via_stream(0)?.write(&vec![0; bytes.parse()?])?
        }
        ("hoard", []) => loop {
            std::mem::forget(read_only()?);
        },
        ("write", []) => _ = open(OpenFlags::CREATE, Access::WRITE)?.write(b"written", 0)?,
        ("create", []) => _ = open(OpenFlags::CREATE, Access::READ)?,
        ("truncate", []) => _ = open(OpenFlags::TRUNCATE, Access::READ)?,
        ("overwrite", []) => _ = read_only()?.write(b"written", 0)?,
        ("append", []) => read_only()?.append_via_stream()?.blocking_write_and_flush(b"written")?,
        ("resize", []) => read_only()?.set_size(0)?,
        ("touch", []) => at.set_times_at(FOLLOW, &path, never, never)?,
        ("touch-open", []) => read_only()?.set_times(never, never)?,
        ("mkdir", []) => at.create_directory_at(&path)?,
        ("rmdir", []) => at.remove_directory_at(&path)?,
        ("remove", []) => at.unlink_file_at(&path)?,
        ("symlink", [target]) => at.symlink_at(target, &path)?,
        ("rename", [new]) => place(new).map(|(to, new)| at.rename_at(&path, to, &new))??,
        ("link", [new]) => place(new).map(|(to, new)| at.link_at(PathFlags::empty(), &path, to, &new))??,
        _ => return Err("no such order".into()),
    }
    Ok("done".into())
}
