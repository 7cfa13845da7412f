//! Seeing which files a policy was denied, for `remaphorectl policy run`.
//!
//! A guest's own C library turns down a path outside its folders, and the host never hears of it.
//! So here the guest also gets an empty, read-only `/`, and the calls that take a path are watched.
//! They still go to WASI's own code, which alone decides.

use std::path::Path;

use wasmtime::component::Resource;
use wasmtime::{Caller, Extern, StoreContextMut};
use wasmtime_wasi::WasiView;
use wasmtime_wasi::filesystem::{Descriptor, WasiFilesystemView};
use wasmtime_wasi::p1::WasiP1Ctx;
use wasmtime_wasi::p1::wasi_snapshot_preview1::{self as p1, WasiSnapshotPreview1};
use wasmtime_wasi::p2::bindings::filesystem::types::{
    DescriptorFlags, Host as _, HostDescriptor, OpenFlags, PathFlags,
};

use super::{FilesAccess, GetFiles, OpenFolder};
use crate::os::access;
use crate::os::file::descriptor_path;
use crate::sandbox::call::with_item;
use crate::sandbox::wit::{Linkers, WASI};

const FIRST_PREOPEN: i32 = 3;

impl FilesAccess {
    fn note(&self, folder: &OpenFolder, relative: &Path, writes: bool, is_folder: bool) {
        let is_empty_root = folder.seen == Path::new("/");
        let path: std::path::PathBuf = folder.seen.join(relative).components().collect();
        if let Some(parent) = path.parent().filter(|_| is_empty_root || (writes && !folder.writable)) {
            let (verb, grant) = if writes { ("writing", "write") } else { ("reading", "read") };
            let needed = if !writes && (is_folder || path.is_dir()) { &path } else { parent };
            let granted = self
                .grant
                .folders
                .iter()
                .filter(|folder| folder.writable == writes)
                .map(|folder| folder.seen.display());
            let can_be_granted = needed != Path::new("/") && !access::exposes_our_memory(needed);
            let remedy = with_item(grant, granted, &needed.to_string_lossy()).filter(|_| can_be_granted);
            let hint = match (path.to_str(), needed.to_str()) {
                // Go's os/exec opens it before it finds that it can start nothing.
                (Some("/dev/null"), _) => " (to run a program, use the grant `commands`)",
                (_, Some("/")) => " (a relative path starts from /, so give a whole path in a granted folder)",
                _ => "",
            };
            self.call.deny(format!("{verb} {}{hint}", path.display()), remedy);
        }
    }

    fn note_at(&self, wasi: &mut WasiP1Ctx, at: &Resource<Descriptor>, path: &str, writes: bool, is_folder: bool) {
        let Ok(Descriptor::Dir(dir)) = wasi.ctx().table.get(at) else { return };
        let Ok(real) = descriptor_path(&*dir.dir).read_link() else { return };
        if let Some(folder) = self
            .grant
            .preopens()
            .filter(|folder| real.starts_with(&folder.real))
            .max_by_key(|folder| (folder.real.as_os_str().len(), folder.writable))
        {
            self.note(folder, &real.strip_prefix(&folder.real).unwrap_or(&real).join(path), writes, is_folder);
        }
    }
}

pub fn link<T: WasiView>(linkers: &mut Linkers<T>, get: GetFiles<T>) -> wasmtime::Result<()> {
    let mut types = linkers.components.instance(&format!("wasi:filesystem/types@{WASI}"))?;
    macro_rules! watch {
        ($name:literal, $method:ident($at:ident $(, $arg:ident: $type:ty)*), $path:ident, $writes:expr, $is_folder:expr) => {
            types.func_wrap_async(
                concat!("[method]descriptor.", $name),
                move |mut store: StoreContextMut<'_, T>, ($at, $($arg),*): (Resource<Descriptor>, $($type),*)| {
                    Box::new(async move {
                        let (access, wasi) = get(store.data_mut());
                        access.note_at(wasi, &$at, &$path, $writes, $is_folder);
                        let mut files = store.data_mut().filesystem();
                        Ok((match files.$method($at, $($arg),*).await {
                            Ok(value) => Ok(value),
                            Err(error) => Err(files.convert_error_code(error)?),
                        },))
                    })
                },
            )?;
        };
    }
    watch!(
        "open-at",
        open_at(at, follow: PathFlags, path: String, open: OpenFlags, access: DescriptorFlags),
        path,
        open.intersects(OpenFlags::CREATE | OpenFlags::TRUNCATE) || access.contains(DescriptorFlags::WRITE),
        open.contains(OpenFlags::DIRECTORY)
    );
    watch!("stat-at", stat_at(at, follow: PathFlags, path: String), path, false, false);
    // Python's C library calls this first, and gives up if it fails.
    watch!("metadata-hash-at", metadata_hash_at(at, follow: PathFlags, path: String), path, false, false);
    watch!("create-directory-at", create_directory_at(at, path: String), path, true, false);
    watch!("remove-directory-at", remove_directory_at(at, path: String), path, true, false);
    watch!("unlink-file-at", unlink_file_at(at, path: String), path, true, false);
    watch!("rename-at", rename_at(at, path: String, to: Resource<Descriptor>, new: String), path, true, false);

    macro_rules! watch_p1 {
        ($name:ident($at:ident $(, $arg:ident: $type:ty)*), $path:ident + $len:ident, $writes:expr, $is_folder:expr) => {
            linkers.modules.func_wrap_async(
                "wasi_snapshot_preview1",
                stringify!($name),
                move |mut caller: Caller<'_, T>, ($at, $($arg),*): (i32, $($type),*)| {
                    Box::new(async move {
                        let Some(Extern::Memory(memory)) = caller.get_export("memory") else {
                            wasmtime::bail!("the module exports no memory");
                        };
                        let (bytes, host) = memory.data_and_store_mut(&mut caller);
                        let (access, wasi) = get(host);
                        let path = bytes.get($path as u32 as usize..).and_then(|rest| rest.get(..$len as u32 as usize));
                        let folder = usize::try_from($at.saturating_sub(FIRST_PREOPEN)).ok().and_then(|place| access.grant.preopens().nth(place));
                        if let Some((folder, path)) = folder.zip(path.and_then(|path| std::str::from_utf8(path).ok())) {
                            access.note(folder, path.as_ref(), $writes, $is_folder);
                        }
                        wasi.set_hostcall_fuel(bytes.len());
                        p1::$name(wasi, &mut wiggle::GuestMemory::Unshared(bytes), $at, $($arg),*).await
                    })
                },
            )?;
        };
    }
    const CREATE_OR_TRUNCATE: i32 = 1 | 8;
    const DIRECTORY: i32 = 2;
    const RIGHT_TO_WRITE: i64 = 1 << 6;
    watch_p1!(
        path_open(at, follow: i32, path: i32, len: i32, open: i32, rights: i64, inherited: i64, flags: i32, out: i32),
        path + len,
        open & CREATE_OR_TRUNCATE != 0 || rights & RIGHT_TO_WRITE != 0,
        open & DIRECTORY != 0
    );
    watch_p1!(path_filestat_get(at, follow: i32, path: i32, len: i32, out: i32), path + len, false, false);
    watch_p1!(path_create_directory(at, path: i32, len: i32), path + len, true, false);
    watch_p1!(path_remove_directory(at, path: i32, len: i32), path + len, true, false);
    watch_p1!(path_unlink_file(at, path: i32, len: i32), path + len, true, false);
    watch_p1!(path_rename(at, path: i32, len: i32, to: i32, new: i32, new_len: i32), path + len, true, false);
    Ok(())
}
