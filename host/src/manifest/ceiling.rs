//! `--ceiling`: the most that a host's owner lets any deployed policy have.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::grants::{GrantedCommand, Grants, read_verbs};
use super::limits::Limits;
use super::lock::PolicyLock;
use super::parse::Manifest;
use crate::os::file;
use crate::protocol::Verbs;
use crate::text::{Place, TomlFile, optional};

const UNLIMITED: &str = "unlimited";

#[derive(Clone)]
pub struct Ceiling {
    /// None for the one that holds without the flag.
    pub path: Option<PathBuf>,
    verbs: Option<Verbs>,
    locks: Vec<PolicyLock>,
    pub grants: Grants,
    limits: Limits,
}

impl Default for Ceiling {
    fn default() -> Self {
        Self {
            path: None,
            verbs: None,
            locks: Vec::new(),
            grants: Grants { state: true, ..Grants::default() },
            limits: Limits::default(),
        }
    }
}

impl Ceiling {
    /// From the value of `--ceiling`. None is no ceiling at all.
    pub fn read(flag: &Path) -> Result<Option<Self>> {
        if flag.as_os_str() == UNLIMITED {
            return Ok(None);
        }
        Self::parse(flag, &file::read_settled(flag, || file::read(flag, file::MAX_TEXT_BYTES))?).map(Some)
    }

    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Self> {
        TomlFile::new(path, bytes).read(|top| {
            top.check_version("ceiling_version")?;
            let [_, verbs, lock, grants, limits] =
                top.fields(["ceiling_version", "verbs", "lock", "grants", "limits"])?;
            Ok(Self {
                path: Some(path.to_owned()),
                verbs: optional(verbs, read_verbs)?,
                locks: optional(lock, PolicyLock::read_all)?.unwrap_or_default(),
                grants: optional(grants, Grants::read)?.unwrap_or_default(),
                limits: Limits::read(limits, false)?,
            })
        })
    }

    pub fn refusal(&self, place: &Place, asked: impl std::fmt::Display) -> anyhow::Error {
        match &self.path {
            Some(path) => {
                place.error(format_args!("it asks for {asked}, which the ceiling {} does not allow", path.display()))
            }
            None => place.error(format_args!("it asks for {asked}, and this node has no --ceiling that allows that")),
        }
    }

    /// Refuses a manifest that asks for more, and binds one that does not to the ceiling's verbs and patterns.
    /// Folders are for the loader to check, since links decide where they are.
    pub fn admit(&self, manifest: &mut Manifest, is_guard: bool) -> Result<()> {
        let (asked, most) = (&manifest.grants, &self.grants);
        let (limits, verbs) = (&manifest.limits, manifest.verbs.iter().flat_map(|verbs| &verbs.0));
        let may_take = |verb: &&String| is_guard || self.verbs.as_ref().is_none_or(|verbs| verbs.allow(verb));
        let may_send = |verb: &&String| most.send.as_ref().is_some_and(|(verbs, _)| verbs.allow(verb));
        let mut sent = asked.send.iter().flat_map(|(verbs, _)| &verbs.0);
        let lock = manifest.lock.as_ref().map(|(lock, _)| lock);
        let beyond = [
            verbs.into_iter().find(|verb| !may_take(verb)).map(|verb| format!("the verb `{verb}`")),
            asked.env.iter().find(|name| !most.env.contains(name)).map(|name| format!("the variable {name}")),
            asked.http.iter().find(|origin| !most.http.contains(origin)).map(|origin| format!("HTTP to {origin}")),
            (asked.state && !most.state).then(|| "state".into()),
            sent.find(|verb| !may_send(verb)).map(|verb| format!("the right to send `{verb}`")),
            lock.filter(|lock| !self.locks.iter().any(|most| most.allows(lock))).map(ToString::to_string),
            (limits.time.0 > self.limits.time.0).then(|| format!("a time limit of {}", limits.time.1)),
            (limits.memory.0 > self.limits.memory.0).then(|| format!("a memory limit of {}", limits.memory.1)),
            (!is_guard && limits.concurrency > self.limits.concurrency)
                .then(|| format!("a concurrency of {}", limits.concurrency)),
        ];
        if let Some(asked) = beyond.into_iter().flatten().next() {
            return Err(self.refusal(&Place::whole(&manifest.name.1.path), asked));
        }
        for (name, (command, place)) in &mut manifest.grants.commands {
            let is_same = |own: &&GrantedCommand| {
                own.argv == command.argv && BTreeSet::from_iter(&own.env) == BTreeSet::from_iter(&command.env)
            };
            let same = most.commands.values().map(|(own, _)| own).filter(is_same);
            let patterns: Vec<_> = same.map(|own| own.slots.values().map(|(_, it)| it.clone()).collect()).collect();
            if patterns.is_empty() {
                return Err(self.refusal(place, format_args!("the command `{name}`, with its argv and env")));
            }
            command.ceiling = Some(patterns);
        }
        if !is_guard && manifest.verbs.is_none() {
            manifest.verbs.clone_from(&self.verbs);
        }
        Ok(())
    }
}
