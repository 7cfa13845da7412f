//! Listing a granted folder, a batch at a time.
//!
//! Wasmtime reads a whole folder into memory for each listing, and under preview 1 again for each call.

use std::collections::VecDeque;
use std::fs::{self, File, FileType, ReadDir};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::sync::Arc;

use wasmtime::component::{Resource, ResourceType};
use wasmtime::{Caller, Extern, StoreContextMut};
use wasmtime_wasi::WasiView;
use wasmtime_wasi::filesystem::Descriptor;
use wasmtime_wasi::p1::WasiP1Ctx;
use wasmtime_wasi::p1::types::{self as p1, Errno, Filetype};
use wasmtime_wasi::p1::wasi_snapshot_preview1::WasiSnapshotPreview1;
use wasmtime_wasi::p2::bindings::filesystem::types::{DescriptorType, DirectoryEntry, ErrorCode};
use wasmtime_wasi::runtime::spawn_blocking;
use wiggle::GuestMemory;

use crate::os::file::descriptor_path;
use crate::sandbox::wit::{Linkers, WASI};

const BATCH: usize = 128;
/// The C library's buffer, and a batch of the longest names.
const OPEN_BYTES: usize = 80 << 10;
/// Each may hold a descriptor. A listing whose cursor has gone is read again up to its place.
const MAX_CURSORS: usize = 16;
/// The size of a preview 1 entry, without its name.
const DIRENT_BYTES: usize = 24;

struct FolderEntry {
    name: Vec<u8>,
    kind: DescriptorType,
    inode: u64,
}

#[derive(Default)]
pub struct Listing {
    /// None once it has been read to its end.
    unread: Option<ReadDir>,
    batch: VecDeque<io::Result<FolderEntry>>,
}

impl Listing {
    async fn open(folder: Arc<File>) -> io::Result<Self> {
        let unread = spawn_blocking(move || fs::read_dir(descriptor_path(&*folder))).await?;
        Ok(Self { unread: Some(unread), batch: VecDeque::new() })
    }

    async fn next(&mut self) -> io::Result<Option<FolderEntry>> {
        if self.batch.is_empty()
            && let Some(mut unread) = self.unread.take()
        {
            *self = spawn_blocking(move || {
                let entries = unread.by_ref().map(|entry| {
                    let entry = entry?;
                    let metadata = entry.metadata()?;
                    Ok(FolderEntry {
                        name: entry.file_name().into_vec(),
                        kind: kind(metadata.file_type()),
                        inode: inode(&metadata),
                    })
                });
                let is_gone = |entry: &io::Result<FolderEntry>| {
                    entry.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
                };
                let batch: VecDeque<_> = entries.filter(|entry| !is_gone(entry)).take(BATCH).collect();
                Self { unread: (batch.len() == BATCH).then_some(unread), batch }
            })
            .await;
        }
        self.batch.pop_front().transpose()
    }

    pub fn held_bytes(&self) -> usize {
        if self.unread.is_none() && self.batch.is_empty() { 0 } else { OPEN_BYTES }
    }
}

fn kind(file: FileType) -> DescriptorType {
    match () {
        () if file.is_file() => DescriptorType::RegularFile,
        () if file.is_dir() => DescriptorType::Directory,
        () if file.is_symlink() => DescriptorType::SymbolicLink,
        () if file.is_block_device() => DescriptorType::BlockDevice,
        () if file.is_char_device() => DescriptorType::CharacterDevice,
        () => DescriptorType::Unknown,
    }
}

/// The number that Wasmtime gives the same file in a `stat`.
fn inode(file: &fs::Metadata) -> u64 {
    let mut hasher = DefaultHasher::new();
    (file.dev(), file.ino()).hash(&mut hasher);
    hasher.finish()
}

/// For each folder that a preview 1 module is listing, how far it has come.
#[derive(Default)]
pub struct ListingCursors(VecDeque<Cursor>);

impl ListingCursors {
    pub fn held_bytes(&self) -> usize {
        self.0.iter().map(|cursor| cursor.listing.held_bytes() + cursor.recent_bytes).sum()
    }

    fn take(&mut self, descriptor: u32) -> Option<Cursor> {
        self.0.remove(self.0.iter().position(|cursor| cursor.descriptor == descriptor)?)
    }

    fn keep(&mut self, cursor: Cursor) {
        if self.0.len() == MAX_CURSORS {
            self.0.remove(self.0.iter().position(|cursor| cursor.listing.unread.is_none()).unwrap_or(0));
        }
        self.0.push_back(cursor);
    }
}

struct Cursor {
    descriptor: u32,
    /// That of the folder, since a descriptor's number is used again.
    inode: u64,
    listing: Listing,
    /// The entries of the last call, any of which the next call may start from.
    recent: VecDeque<FolderEntry>,
    recent_bytes: usize,
    /// The position of the first of those.
    position: u64,
}

impl Cursor {
    /// Fills `buffer` with the entries from `position` on, and gives the bytes used.
    async fn read(&mut self, position: u64, buffer: &mut [u8]) -> io::Result<usize> {
        while self.position < position && (self.recent.pop_front().is_some() || self.listing.next().await?.is_some()) {
            self.position += 1;
        }
        let (mut used, mut count) = (0, 0);
        while used < buffer.len() {
            if count == self.recent.len() {
                let Some(entry) = self.listing.next().await? else { break };
                self.recent.push_back(entry);
            }
            let FolderEntry { name, kind, inode } = &self.recent[count];
            count += 1;
            let kind = Filetype::try_from(*kind).unwrap_or(Filetype::Unknown) as u32;
            let (next, length) = (self.position + count as u64, name.len() as u32);
            let dirent =
                [&next.to_le_bytes()[..], &inode.to_le_bytes(), &length.to_le_bytes(), &kind.to_le_bytes(), name]
                    .concat();
            let fits = dirent.len().min(buffer.len() - used);
            buffer[used..used + fits].copy_from_slice(&dirent[..fits]);
            used += fits;
        }
        if used < buffer.len() {
            // A buffer that is not full is the end, so no further call is likely.
            self.position += std::mem::take(&mut self.recent).len() as u64;
        }
        self.recent_bytes = self.recent.iter().map(|entry| entry.name.len() + 4 * DIRENT_BYTES).sum();
        Ok(used)
    }
}

impl ListingCursors {
    async fn read_folder(
        &mut self,
        wasi: &mut WasiP1Ctx,
        descriptor: u32,
        position: u64,
        buffer: &mut [u8],
    ) -> Result<usize, p1::Error> {
        let folder = wasi.fd_filestat_get(&mut GuestMemory::Unshared(&mut []), descriptor.into()).await?;
        let known = self.take(descriptor);
        let mut cursor = match known
            .filter(|known| position > 0 && known.inode == folder.ino && known.position <= position)
        {
            Some(known) => known,
            None => {
                let dot =
                    |name: &str| FolderEntry { name: name.into(), kind: DescriptorType::Directory, inode: folder.ino };
                let listing = Listing::open(Self::folder_with(wasi, folder.ino).await.ok_or(Errno::Badf)?)
                    .await
                    .map_err(ErrorCode::from)?;
                Cursor {
                    descriptor,
                    inode: folder.ino,
                    listing,
                    recent: [dot("."), dot("..")].into(),
                    recent_bytes: 0,
                    position: 0,
                }
            }
        };
        let used = cursor.read(position, buffer).await.map_err(ErrorCode::from)?;
        self.keep(cursor);
        Ok(used)
    }

    /// Wasmtime does not say which handle a preview 1 descriptor stands for. Any that is open on the same folder will do.
    async fn folder_with(wasi: &mut WasiP1Ctx, wanted: u64) -> Option<Arc<File>> {
        let folders = wasi.ctx().table.iter_mut().filter_map(|handle| match handle.downcast_ref()? {
            Descriptor::Dir(folder) => Some(folder.dir.clone()),
            Descriptor::File(_) => None,
        });
        let folders: Vec<_> = folders.collect();
        spawn_blocking(move || {
            folders.into_iter().rfind(|folder| folder.metadata().is_ok_and(|found| inode(&found) == wanted))
        })
        .await
    }
}

pub fn link<T: WasiView>(
    linkers: &mut Linkers<T>,
    get: impl Fn(&mut T) -> (&mut ListingCursors, &mut WasiP1Ctx) + Copy + Send + Sync + 'static,
) -> wasmtime::Result<()> {
    let mut types = linkers.components.instance(&format!("wasi:filesystem/types@{WASI}"))?;
    types.resource("directory-entry-stream", ResourceType::host::<Listing>(), |mut store, handle| {
        Ok(store.data_mut().ctx().table.delete(Resource::<Listing>::new_own(handle)).map(drop)?)
    })?;
    types.func_wrap_async(
        "[method]descriptor.read-directory",
        |mut store: StoreContextMut<'_, T>, (folder,): (Resource<Descriptor>,)| {
            Box::new(async move {
                let table = store.data_mut().ctx().table;
                let Descriptor::Dir(folder) = table.get(&folder)? else {
                    return Ok((Err(ErrorCode::NotDirectory),));
                };
                Ok((match Listing::open(folder.dir.clone()).await {
                    Ok(listing) => Ok(table.push(listing)?),
                    Err(error) => Err(error.into()),
                },))
            })
        },
    )?;
    types.func_wrap_async(
        "[method]directory-entry-stream.read-directory-entry",
        |mut store: StoreContextMut<'_, T>, (listing,): (Resource<Listing>,)| {
            Box::new(async move {
                let next = store.data_mut().ctx().table.get_mut(&listing)?.next().await.map_err(ErrorCode::from);
                let as_text = |FolderEntry { name, kind, .. }| {
                    Ok(DirectoryEntry {
                        type_: kind,
                        name: String::from_utf8(name).map_err(|_| ErrorCode::IllegalByteSequence)?,
                    })
                };
                Ok((next.and_then(|entry| entry.map(as_text).transpose()),))
            })
        },
    )?;
    linkers.modules.func_wrap_async(
        "wasi_snapshot_preview1",
        "fd_readdir",
        move |mut caller: Caller<'_, T>, (descriptor, start, length, position, used_at): (u32, u32, u32, u64, u32)| {
            Box::new(async move {
                let Some(Extern::Memory(memory)) = caller.get_export("memory") else {
                    wasmtime::bail!("the module exports no memory");
                };
                let (bytes, host) = memory.data_and_store_mut(&mut caller);
                let Some(buffer) = bytes.get_mut(start as usize..start as usize + length as usize) else {
                    wasmtime::bail!("the buffer of fd_readdir is outside the memory");
                };
                let (cursors, wasi) = get(host);
                match cursors.read_folder(wasi, descriptor, position, buffer).await {
                    Ok(used) => memory.write(caller, used_at as usize, &(used as u32).to_le_bytes())?,
                    Err(error) => return Ok(error.downcast()? as i32),
                }
                Ok(0)
            })
        },
    )?;
    Ok(())
}
