//! `fleet.lock`: the revision that a folder started from.

use std::path::Path;

use anyhow::Result;

use crate::os::file;
use crate::protocol::fleet::{ContentHash, Revision};
use crate::text::TomlFile;

const FILE_NAME: &str = "fleet.lock";

pub struct FolderLock {
    /// The fleet's, since two may have one name.
    pub id: ContentHash,
    pub number: u64,
    pub hash: ContentHash,
    /// Of what the folder said then. With any other, it has edits that were not applied.
    pub contents: ContentHash,
}

impl FolderLock {
    pub fn new(revision: &Revision, contents: ContentHash) -> Self {
        Self { id: revision.header().id, number: revision.number(), hash: revision.hash(), contents }
    }

    pub(super) fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(FILE_NAME);
        if !path.exists() {
            return Ok(None);
        }
        TomlFile::new(&path, &file::read(&path, 1 << 20)?).read(|top| {
            top.check_version("lock_version")?;
            let [_, Some(id), Some(number), Some(hash), Some(contents)] =
                top.fields(["lock_version", "id", "revision", "hash", "contents"])?
            else {
                return Err(top.error("it lacks `id`, `revision`, `hash` or `contents`"));
            };
            let (id, hash, contents) = (id.parsed(str::parse)?, hash.parsed(str::parse)?, contents.parsed(str::parse)?);
            Ok(Some(Self { id, number: number.integer()?.unsigned_abs(), hash, contents }))
        })
    }

    pub(super) fn write(&self, folder: &Path) -> Result<()> {
        let Self { id, number, hash, contents } = self;
        let text = format!(
            "# remaphorectl writes this file. Commit it with fleet.toml.\n\
             lock_version = 1\nid = \"{id}\"\nrevision = {number}\nhash = \"{hash}\"\ncontents = \"{contents}\"\n"
        );
        file::replace(&folder.join(FILE_NAME), text.as_bytes(), 0o666)
    }
}
