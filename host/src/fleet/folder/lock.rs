//! `fleet.lock`: the revision that a folder started from.

use std::path::Path;

use anyhow::Result;

use crate::os::file;
use crate::protocol::fleet::ContentHash;
use crate::text::TomlFile;

const FILE_NAME: &str = "fleet.lock";

pub struct FolderLock {
    pub number: u64,
    pub hash: ContentHash,
    /// Of what the folder said then. With any other, it has edits that were not applied.
    pub contents: ContentHash,
}

impl FolderLock {
    pub(super) fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(FILE_NAME);
        if !path.exists() {
            return Ok(None);
        }
        TomlFile::new(&path, &file::read(&path, 1 << 20)?).read(|top| {
            top.check_version("lock_version")?;
            let [_, Some(number), Some(hash), Some(contents)] =
                top.fields(["lock_version", "revision", "hash", "contents"])?
            else {
                return Err(top.error("it lacks `revision`, `hash` or `contents`"));
            };
            let (hash, contents) = (hash.parsed(str::parse)?, contents.parsed(str::parse)?);
            Ok(Some(Self { number: number.integer()?.unsigned_abs(), hash, contents }))
        })
    }

    pub(super) fn write(&self, folder: &Path) -> Result<()> {
        let Self { number, hash, contents } = self;
        let text = format!(
            "# remaphorectl writes this file. Commit it with fleet.toml.\n\
             lock_version = 1\nrevision = {number}\nhash = \"{hash}\"\ncontents = \"{contents}\"\n"
        );
        file::replace(&folder.join(FILE_NAME), text.as_bytes(), 0o666)
    }
}
