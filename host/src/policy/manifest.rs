//! The manifest: one policy's name, module, verbs, guards, settings, grants and limits.

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

use super::grants::Grants;
use super::stock::{self, Stock};
use crate::protocol::peers::Verbs;
use crate::protocol::wire;
use crate::text::table::{Document, Item, Place, list, optional};
use crate::text::{file, units};

const MAX_MODULE_BYTES: u64 = 256 << 20;
pub const MAX_NAME: usize = 64;
const MAX_MEMORY: u64 = 4 << 30;
const MAX_CONCURRENCY: i64 = 128;
const DEFAULT_CONCURRENCY: usize = 16;

/// A value, and where the manifest says it.
pub type Placed<T> = (T, Place);

#[derive(Clone)]
pub enum Module {
    Stock(&'static Stock),
    File(PathBuf),
}

impl Module {
    pub fn named(name: &Path, folder: &Path) -> Result<Self, String> {
        let split = name.to_str().and_then(|name| name.split_at_checked(stock::PREFIX.len()));
        match split {
            Some((prefix, name)) if prefix.eq_ignore_ascii_case(stock::PREFIX) => stock::find(name).map(Self::Stock),
            _ => Ok(Self::File(folder.join(name))),
        }
    }
}

/// Each limit with its spelling in the manifest, which is how a reply names it.
#[derive(Clone)]
pub struct Limits {
    pub time: (Duration, String),
    pub memory: (u64, String),
}

impl Default for Limits {
    fn default() -> Self {
        Self { time: (Duration::from_secs(10), "10s".into()), memory: (128 << 20, "128MiB".into()) }
    }
}

pub struct Manifest {
    /// The file that this came from; None for a bare module.
    pub path: Option<PathBuf>,
    /// Whether it was found in a folder, and not named itself.
    pub is_listed: bool,
    pub name: Placed<String>,
    pub module: Placed<Module>,
    pub sha256: Option<Placed<String>>,
    pub verbs: Option<Verbs>,
    pub guards: Vec<Placed<PathBuf>>,
    /// As JSON.
    pub settings: Placed<String>,
    pub grants: Grants,
    pub limits: Limits,
    pub concurrency: usize,
}

impl Manifest {
    /// A module with no manifest: no grants, and the default limits.
    pub fn bare(module: Module, place: Place) -> Self {
        let name = match &module {
            Module::Stock(stock) => stock.name.to_owned(),
            Module::File(path) => name_from(path),
        };
        Self {
            path: None,
            is_listed: false,
            name: (name, place.clone()),
            module: (module, place.clone()),
            sha256: None,
            verbs: None,
            guards: Vec::new(),
            settings: ("{}".into(), place),
            grants: Grants::default(),
            limits: Limits::default(),
            concurrency: DEFAULT_CONCURRENCY,
        }
    }

    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(path, &file::read_settled(path, || file::read(path, file::MAX_TEXT_BYTES))?)
    }

    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self> {
        Document::new(path, bytes).read(|top| {
            top.check_version("manifest_version")?;
            let [_, name, module, sha256, verbs, guards, settings, grants, limits] = top.fields([
                "manifest_version",
                "name",
                "module",
                "sha256",
                "verbs",
                "guards",
                "settings",
                "grants",
                "limits",
            ])?;
            let (whole, folder) = (Place::whole(path), path.parent().unwrap_or(path));
            let module = module.ok_or_else(|| whole.error("no `module`: name a .wasm file or \"builtin:NAME\""))?;
            let grants = optional(grants, Grants::read)?.unwrap_or_default();
            let [time, memory, concurrency] =
                optional(limits, |limits| limits.fields(["time", "memory", "concurrency"]))?.unwrap_or_default();
            let defaults = Limits::default();
            Ok(Self {
                path: Some(path.to_owned()),
                is_listed: false,
                name: optional(name, |name| placed(name, check_name))?
                    .unwrap_or_else(|| (name_from(path), whole.clone())),
                module: placed(module, |name| Module::named(name.as_ref(), folder))?,
                sha256: optional(sha256, |pin| placed(pin, check_pin))?,
                verbs: optional(verbs, read_verbs)?,
                guards: list(guards, |guard| Ok((guard.string()?.into(), guard.place())))?,
                settings: optional(settings, read_settings)?.unwrap_or(("{}".into(), whole)),
                limits: Limits {
                    time: optional(time, |time| time.parsed(read_time))?.unwrap_or(defaults.time),
                    memory: optional(memory, |memory| memory.parsed(read_memory))?.unwrap_or(defaults.memory),
                },
                concurrency: optional(concurrency, read_concurrency)?.unwrap_or(if grants.changes_things() {
                    1
                } else {
                    DEFAULT_CONCURRENCY
                }),
                grants,
            })
        })
    }

    /// The module and its SHA-256, which is what the pin says, if there is one.
    pub fn read_module(&self) -> Result<(Cow<'static, [u8]>, String)> {
        let wasm: Cow<'_, [u8]> = match &self.module.0 {
            Module::Stock(stock) => stock.wasm.into(),
            Module::File(path) => {
                let read = file::read_settled(path, || file::read(path, MAX_MODULE_BYTES));
                read.map_err(|error| if self.path.is_some() { self.module.1.error(error) } else { error })?.into()
            }
        };
        let sha256 = hex::encode(wire::digest(&wasm));
        match &self.sha256 {
            Some((pin, place)) if *pin != sha256 => {
                Err(place.error(format_args!("the module's SHA-256 is {sha256}, and the pin is {pin}")))
            }
            _ => Ok((wasm, sha256)),
        }
    }

    pub fn module_error(&self, cause: &anyhow::Error) -> anyhow::Error {
        match &self.module {
            (Module::File(path), place) if self.path.is_some() => {
                place.error(format_args!("{}: {cause:#}", path.display()))
            }
            (_, place) => place.error(cause),
        }
    }

    /// The same for two manifests that are one file, or one bare module.
    pub(super) fn origin(&self) -> PathBuf {
        self.name.1.path.canonicalize().unwrap_or_else(|_| self.name.1.path.clone())
    }
}

/// The file that a manifest names as its module; None for a stock policy.
pub fn module_of(manifest: &Path) -> Result<Option<PathBuf>> {
    Ok(match Manifest::read(manifest)?.module.0 {
        Module::File(path) => Some(path),
        Module::Stock(_) => None,
    })
}

fn placed<'a, T, E: std::fmt::Display>(
    item: Item<'a>,
    parse: impl FnOnce(&'a str) -> Result<T, E>,
) -> Result<Placed<T>> {
    Ok((item.parsed(parse)?, item.place()))
}

fn is_name_char(char: char) -> bool {
    char.is_alphanumeric() || matches!(char, '.' | '_' | '-')
}

fn check_name(name: &str) -> Result<String, String> {
    if name.is_empty() || name.chars().count() > MAX_NAME || !name.chars().all(is_name_char) {
        return Err(format!("a name is 1 to {MAX_NAME} letters, digits, `.`, `_` or `-`"));
    }
    Ok(name.to_owned())
}

fn name_from(path: &Path) -> String {
    path.file_stem().unwrap_or_default().to_string_lossy().replace(|char| !is_name_char(char), "_")
}

fn check_pin(pin: &str) -> Result<String, &'static str> {
    let is_digest = pin.len() == 64 && pin.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_digest.then(|| pin.to_lowercase()).ok_or("a pin is 64 hex digits, as `sha256sum` prints them")
}

/// In lower case, like the verb lists of the config.
pub(super) fn read_verbs(verbs: Item<'_>) -> Result<Verbs> {
    let verb = |text: &str| match text.trim() {
        verb if verb.is_empty() || verb.contains(',') => {
            Err("a verb is not empty and holds no comma: write [\"a\", \"b\"]")
        }
        verb => Ok(verb.to_lowercase()),
    };
    verbs.list(|item| item.parsed(verb)).map(Verbs)
}

pub fn read_settings(settings: Item<'_>) -> Result<Placed<String>> {
    settings.entries()?;
    Ok((settings.json()?.to_string(), settings.place()))
}

fn read_time(text: &str) -> Result<(Duration, String), String> {
    match units::typed_duration(text)? {
        Duration::ZERO => Err("it must be more than 0".into()),
        time => Ok((time, text.to_owned())),
    }
}

fn read_memory(text: &str) -> Result<(u64, String), String> {
    match units::size(text)? {
        bytes @ 65_536..=MAX_MEMORY => Ok((bytes, text.to_owned())),
        _ => Err("it must be from 64KiB to 4GiB".into()),
    }
}

fn read_concurrency(item: Item<'_>) -> Result<usize> {
    match item.integer()? {
        count @ 1..=MAX_CONCURRENCY => Ok(count as usize),
        _ => Err(item.error(format_args!("`concurrency` must be from 1 to {MAX_CONCURRENCY}"))),
    }
}
