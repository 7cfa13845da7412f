//! The file of test cases: messages in order, each with what should come of it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::load::LocalOptions;
use super::local::{CommandStandIn, TestMessage};
use crate::manifest::{Module, read_settings};
use crate::os::file;
use crate::protocol::{Id, wire};
use crate::text::{Place, TomlFile, TomlValue, list, optional, suggest};

const VERDICTS: [&str; 4] = ["accept", "skip", "refuse", "fail"];

pub struct Cases {
    pub policy: PathBuf,
    pub local: LocalOptions,
    pub cases: Vec<Case>,
}

pub struct Case {
    pub name: String,
    pub place: Place,
    pub message: TestMessage,
    pub verdict: &'static str,
    pub status: Option<i32>,
    pub output: Option<String>,
    pub output_contains: Option<String>,
    pub sent: Option<Vec<String>>,
    /// The commands that must run, with their argv.
    pub argvs: Vec<(String, Vec<String>)>,
}

impl Cases {
    pub fn read(path: &Path) -> Result<Self> {
        let folder = path.parent().unwrap_or(path);
        TomlFile::new(path, &file::read(path, file::MAX_TEXT_BYTES)?).read(|top| {
            top.check_version("cases_version")?;
            let [_, policy, folders, settings, cases] =
                top.fields(["cases_version", "policy", "folders", "settings", "case"])?;
            let policy = optional(policy, |policy| {
                policy.parsed(|name| Module::named(name.as_ref(), folder).map(|module| (name, module)))
            })?;
            let folders = optional(folders, |folders| folders.entries())?.unwrap_or_default();
            let cases = list(cases, Case::read)?;
            if cases.is_empty() {
                return Err(Place::whole(path).error("it has no [[case]]"));
            }
            Ok(Self {
                policy: match policy {
                    Some((_, Module::File(path))) => path,
                    Some((name, Module::Stock(_))) => name.into(),
                    None => folder.join("policy.toml"),
                },
                local: LocalOptions {
                    folders: folders
                        .iter()
                        .map(|entry| Ok((entry.name.into(), folder.join(entry.string()?))))
                        .collect::<Result<_>>()?,
                    settings: optional(settings, read_settings)?,
                },
                cases,
            })
        })
    }
}

fn text(item: TomlValue<'_>) -> Result<String> {
    item.string().map(String::from)
}

fn status(item: TomlValue<'_>) -> Result<i32> {
    match item.integer()? {
        status @ -3..=255 => Ok(status as i32),
        _ => Err(item.error("a status is from -3 to 255")),
    }
}

fn verdict(word: &str) -> Result<&'static str, String> {
    let found = VERDICTS.into_iter().find(|verdict| verdict.eq_ignore_ascii_case(word.trim()));
    found.ok_or_else(|| format!("it must be one of {}{}", VERDICTS.join(", "), suggest::hint(word, &VERDICTS)))
}

impl Case {
    fn read(case: TomlValue<'_>) -> Result<Self> {
        let [name, verb, payload, id, sender, pattern, expected, code, output, output_contains, sent, commands] = case
            .fields([
                "name",
                "verb",
                "payload",
                "id",
                "sender",
                "pattern",
                "verdict",
                "status",
                "output",
                "output_contains",
                "sent",
                "commands",
            ])?;
        let (mut stand_ins, mut argvs) = (HashMap::new(), Vec::new());
        for command in optional(commands, |commands| commands.entries())?.unwrap_or_default() {
            let [code, output, argv] = command.fields(["status", "output", "argv"])?;
            let stand_in = CommandStandIn {
                status: optional(code, status)?.unwrap_or(0),
                output: optional(output, text)?.unwrap_or_default(),
            };
            stand_ins.insert(command.name.to_owned(), stand_in);
            argvs.extend(optional(argv, |argv| argv.list(text))?.map(|argv| (command.name.to_owned(), argv)));
        }
        let wire_name =
            |item: TomlValue<'_>| item.parsed(|name| wire::check_name("value", name).map(|()| name.to_owned()));
        let usual = TestMessage::default();
        let message = TestMessage {
            verb: optional(verb, wire_name)?.unwrap_or(usual.verb),
            payload: optional(payload, text)?.unwrap_or_default().into(),
            id: optional(id, text)?.filter(|id| !id.is_empty()).map(|id| Id::named(id.as_bytes())),
            sender: optional(sender, text)?.unwrap_or(usual.sender),
            pattern: optional(pattern, wire_name)?.unwrap_or(usual.pattern),
            stand_ins: Some(stand_ins),
        };
        Ok(Self {
            name: optional(name, text)?
                .unwrap_or_else(|| format!("{} {:.40}", message.verb, String::from_utf8_lossy(&message.payload))),
            place: case.place(),
            verdict: optional(expected, |word| word.parsed(verdict))?.unwrap_or("accept"),
            status: optional(code, status)?,
            output: optional(output, text)?,
            output_contains: optional(output_contains, text)?,
            sent: optional(sent, |sent| sent.list(text))?,
            message,
            argvs,
        })
    }
}
