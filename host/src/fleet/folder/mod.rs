//! A fleet's folder: `fleet.toml`, the policies that it names, and `fleet.lock`.

mod edit;
mod lock;
mod parse;

use std::collections::HashMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

pub use self::lock::FolderLock;
pub use self::parse::FleetFile;
use crate::manifest::{Bundle, FileKind, MAX_MODULE_BYTES, path_inside};
use crate::os::file;
use crate::protocol::fleet::{Contents, DeployedPolicy, Part, Parts};
use crate::text::{Place, TomlFile, encoding};

const FILE_NAME: &str = "fleet.toml";

pub struct Folder {
    path: PathBuf,
    /// Locked, so that two commands do not edit the folder at once.
    _handle: File,
}

/// A folder's contents with its policies.
pub struct LoadedFolder {
    pub contents: Contents,
    pub files: Parts,
    /// Each policy once, with the place of its first rule.
    pub policies: Vec<(DeployedPolicy, Place)>,
}

/// A policy's manifests and modules, from wherever `read` finds its parts.
pub fn bundle(policy: &DeployedPolicy, mut read: impl FnMut(&Part, FileKind) -> Result<Vec<u8>>) -> Result<Bundle> {
    let mut read =
        |path: &str, kind| read(policy.files.get(path).with_context(|| format!("{path} was not deployed"))?, kind);
    let bundle = Bundle::read(&policy.path, &mut read)?;
    ensure!(bundle.policy.name.0 == policy.name, "{} does not have the name under which it was deployed", policy.path);
    Ok(bundle)
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        let handle = File::open(path).and_then(|folder| folder.lock().map(|()| folder));
        let handle = handle.with_context(|| format!("cannot open the folder {}", path.display()))?;
        Ok(Self { path: path.strip_prefix(".").unwrap_or(path).to_owned(), _handle: handle })
    }

    pub fn file_path(&self) -> PathBuf {
        self.path.join(FILE_NAME)
    }

    pub fn has_file(&self) -> bool {
        self.file_path().symlink_metadata().is_ok()
    }

    fn read_file(&self) -> Result<Vec<u8>> {
        let path = self.file_path();
        ensure!(
            self.has_file(),
            "there is no {}: name the fleet's folder with --dir, or make one with `remaphorectl fleet init` or `pull`",
            path.display()
        );
        file::read_settled(&path, || file::read(&path, file::MAX_TEXT_BYTES))
    }

    pub fn parse(&self) -> Result<FleetFile> {
        FleetFile::parse(&self.file_path(), &self.read_file()?)
    }

    /// The first line of `fleet.toml` that holds `text`.
    pub fn place_of(&self, text: &str) -> Place {
        let file = TomlFile::new(&self.file_path(), &self.read_file().unwrap_or_default());
        file.find_line(|line| line.contains(text)).unwrap_or_else(|| Place::whole(self.file_path()))
    }

    pub fn load(&self, file: FleetFile) -> Result<LoadedFolder> {
        let FleetFile { mut contents, deploy_places, .. } = file;
        let (mut files, mut policies) = (Parts::default(), Vec::<(DeployedPolicy, Place)>::new());
        for (deploy, place) in contents.deploy.iter_mut().zip(deploy_places) {
            if let Some((known, _)) = policies.iter().find(|(known, _)| known.path == deploy.policy.path) {
                deploy.policy = known.clone();
                continue;
            }
            let mut read = |path: &str, kind| {
                let (path, is_module) = (self.path.join(path), kind == FileKind::Module);
                ensure!(!path.is_dir(), "{} is a folder: give each policy a [[deploy]] of its own", path.display());
                let limit = if is_module { MAX_MODULE_BYTES } else { file::MAX_TEXT_BYTES };
                file::read_settled(&path, || file::read(&path, limit))
            };
            let bundle = Bundle::read(&deploy.policy.path, &mut read).map_err(|error| place.error(error))?;
            deploy.policy.name = bundle.policy.name.0.clone();
            deploy.policy.files = bundle.files.into_iter().map(|(path, bytes)| (path, files.add(bytes))).collect();
            policies.push((deploy.policy.clone(), place));
        }
        let loaded = LoadedFolder { contents, files, policies };
        loaded.check_names()?;
        loaded.contents.hash().map_err(|cause| Place::whole(self.file_path()).error(cause))?;
        Ok(loaded)
    }

    /// Makes `fleet.toml` say `new`, and changes nothing else in it. `old` is what it says now, if it is there.
    pub fn write(&self, old: Option<&Contents>, new: &Contents) -> Result<()> {
        let path = self.file_path();
        let before = old.map(|old| anyhow::Ok((self.read_file()?, old))).transpose()?;
        let bytes = edit::rewrite(&path, before.as_ref().map(|(bytes, old)| (&bytes[..], *old)), new)?;
        file::replace(&path.canonicalize().unwrap_or(path), &bytes, 0o666)
    }

    /// Writes policies' files, unless one would replace bytes that are not among the `published` ones.
    pub fn write_files(&self, files: &[(&String, &[u8])], published: &[&Part]) -> Result<()> {
        let root = self.path.join(".").canonicalize()?;
        let mut changed = Vec::new();
        for (name, bytes) in files {
            // A signer chose these names, and must not reach a hook of git's.
            let is_plain = name.split('/').all(|word| !word.starts_with('.')) && path_inside(name.as_ref())? == **name;
            let path = self.path.join(name);
            let real =
                root.join(name).parent().into_iter().flat_map(Path::ancestors).find_map(|it| it.canonicalize().ok());
            let is_inside = real.is_some_and(|real| real.starts_with(&root));
            let present = path.symlink_metadata().is_ok().then(|| file::read(&path, MAX_MODULE_BYTES)).transpose()?;
            // A manifest is published with plain line ends.
            match present.map(|present| [Part::of(&present), Part::of(encoding::decode(&present).as_bytes())]) {
                Some(present) if present.contains(&Part::of(bytes)) => {}
                _ if !is_plain || !is_inside => bail!("{} is hidden, or outside the folder", path.display()),
                Some(present) if !present.iter().any(|part| published.contains(&part)) => {
                    bail!("{} is in the way: move it", path.display())
                }
                _ => changed.push((path, bytes)),
            }
        }
        for (path, bytes) in changed {
            std::fs::create_dir_all(file::folder_of(&path))
                .with_context(|| format!("cannot write {}", path.display()))?;
            file::replace(&path, bytes, 0o666)?;
        }
        Ok(())
    }

    pub fn lock(&self) -> Result<Option<FolderLock>> {
        FolderLock::read(&self.path)
    }

    pub fn write_lock(&self, lock: &FolderLock) -> Result<()> {
        lock.write(&self.path)
    }
}

impl LoadedFolder {
    pub fn bundle(&self, policy: &DeployedPolicy) -> Result<Bundle> {
        bundle(policy, |part, _| self.files.get(part).map(Vec::from).context("a file is missing"))
    }

    /// A name is where state is kept, so it belongs to one manifest.
    fn check_names(&self) -> Result<()> {
        let mut sources = HashMap::new();
        for (policy, place) in &self.policies {
            if let Some(hidden) = policy.files.keys().find(|path| path.split('/').any(|word| word.starts_with('.'))) {
                return Err(place
                    .error(format_args!("{hidden} is hidden: no part of a deployed file's path may begin with `.`")));
            }
            let manifests = bundle(policy, |part, kind| match kind {
                FileKind::Manifest => self.files.get(part).map(Vec::from).context("a file is missing"),
                FileKind::Module => Ok(Vec::new()),
            })?;
            for (index, manifest) in manifests.manifests().enumerate() {
                let (name, Place { path, .. }) = &manifest.name;
                // One policy under two spellings of its path would be two.
                let source = (path.clone(), (index == manifests.guards.len()).then_some(&policy.path));
                let first = sources.entry(name.clone()).or_insert(source.clone());
                if *first != source {
                    return Err(place.error(format_args!(
                        "the name `{name}` is already that of {}: give each policy and guard its own `name`",
                        first.0.display()
                    )));
                }
            }
        }
        Ok(())
    }
}
