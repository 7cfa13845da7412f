//! From the bytes of a manifest to a [`Manifest`].

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::grants::{Grants, read_verbs};
use super::limits::Limits;
use super::lock::PolicyLock;
use super::stock::{self, StockPolicy};
use crate::protocol::{Verbs, wire};
use crate::text::{Place, Placed, TomlFile, TomlValue, list, optional};

pub const MAX_NAME: usize = 64;

#[derive(Clone)]
pub enum Module {
    Stock(&'static StockPolicy),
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

#[derive(Clone)]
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
    pub lock: Option<Placed<PolicyLock>>,
    /// As JSON.
    pub settings: Placed<String>,
    pub grants: Grants,
    pub limits: Limits,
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
            lock: None,
            settings: ("{}".into(), place),
            grants: Grants::default(),
            limits: Limits::default(),
        }
    }

    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self> {
        TomlFile::new(path, bytes).read(|top| {
            top.check_version("manifest_version")?;
            let [_, name, module, sha256, verbs, guards, lock, settings, grants, limits] = top.fields([
                "manifest_version",
                "name",
                "module",
                "sha256",
                "verbs",
                "guards",
                "lock",
                "settings",
                "grants",
                "limits",
            ])?;
            let (whole, folder) = (Place::whole(path), path.parent().unwrap_or(path));
            let module = module.ok_or_else(|| whole.error("no `module`: name a .wasm file or \"builtin:NAME\""))?;
            if lock.is_none() {
                [settings, grants, limits].into_iter().flatten().for_each(PolicyLock::warn_if_misplaced);
            }
            let grants = optional(grants, Grants::read)?.unwrap_or_default();
            Ok(Self {
                path: Some(path.to_owned()),
                is_listed: false,
                name: optional(name, |name| placed(name, check_name))?
                    .unwrap_or_else(|| (name_from(path), whole.clone())),
                module: placed(module, |name| Module::named(name.as_ref(), folder))?,
                sha256: optional(sha256, |pin| placed(pin, read_pin))?,
                verbs: optional(verbs, read_verbs)?,
                guards: list(guards, |guard| Ok((guard.string()?.into(), guard.place())))?,
                lock: optional(lock, |lock| Ok((PolicyLock::read(lock)?, lock.place())))?,
                settings: optional(settings, read_settings)?.unwrap_or(("{}".into(), whole)),
                limits: Limits::read(limits, grants.changes_things())?,
                grants,
            })
        })
    }

    /// The module's SHA-256, which must be what the pin says, if there is one.
    pub fn check_pin(&self, wasm: &[u8]) -> Result<String> {
        let sha256 = hex::encode(wire::digest(wasm));
        match &self.sha256 {
            Some((pin, place)) if *pin != sha256 => {
                Err(place.error(format_args!("the module's SHA-256 is {sha256}, and the pin is {pin}")))
            }
            _ => Ok(sha256),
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
}

fn placed<'a, T, E: std::fmt::Display>(
    item: TomlValue<'a>,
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

fn read_pin(pin: &str) -> Result<String, &'static str> {
    let is_digest = pin.len() == 64 && pin.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_digest.then(|| pin.to_lowercase()).ok_or("a pin is 64 hex digits, as `sha256sum` prints them")
}

pub fn read_settings(settings: TomlValue<'_>) -> Result<Placed<String>> {
    settings.entries()?;
    Ok((settings.json()?.to_string(), settings.place()))
}
