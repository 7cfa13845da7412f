//! A manifest's `[grants]`, as written. `sandbox/capability/` says what each allows.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Component, Path, PathBuf};
use std::sync::LazyLock;

use anyhow::Result;
use regex_lite::Regex;
use url::Url;

use crate::protocol::Verbs;
use crate::text::{Place, Placed, TomlValue, list, optional};

/// Other braces, as in `{}` and `{{.Id}}`, are plain text.
pub static SLOT: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\{([A-Za-z_][A-Za-z0-9_-]*)\}").expect("a valid pattern"));

#[derive(Clone, Default)]
pub struct Grants {
    pub folders: Vec<Placed<GrantedFolder>>,
    pub env: Vec<String>,
    pub http: Vec<Origin>,
    pub state: bool,
    pub send: Option<Placed<Verbs>>,
    pub commands: BTreeMap<String, Placed<GrantedCommand>>,
    /// Of `write`, `http`, `send`, `commands` and `state`, the names of those that grant something.
    pub in_use: Vec<Placed<String>>,
}

#[derive(Clone)]
pub struct GrantedFolder {
    pub path: PathBuf,
    pub writable: bool,
}

impl Grants {
    pub(super) fn read(grants: TomlValue<'_>) -> Result<Self> {
        let [read, write, env, http, state, send, commands] =
            grants.fields(["read", "write", "env", "http", "state", "send", "commands"])?;
        let folders = |item, writable| {
            list(item, |folder| Ok((GrantedFolder { path: folder.parsed(absolute)?, writable }, folder.place())))
        };
        let mut granted = Self {
            folders: [folders(write, true)?, folders(read, false)?].concat(),
            env: list(env, |name| name.parsed(variable))?,
            http: list(http, |origin| origin.parsed(Origin::parse))?,
            state: optional(state, |state| state.boolean())?.unwrap_or(false),
            send: optional(send, |verbs| Ok((read_verbs(verbs)?, verbs.place())))?
                .filter(|(verbs, _)| !verbs.0.is_empty()),
            commands: optional(commands, |all| all.entries())?
                .unwrap_or_default()
                .into_iter()
                .map(|command| Ok((command.name.to_owned(), GrantedCommand::read(command)?)))
                .collect::<Result<_>>()?,
            in_use: Vec::new(),
        };
        let in_use = [
            (write, granted.can_write()),
            (http, !granted.http.is_empty()),
            (send, granted.send.is_some()),
            (commands, !granted.commands.is_empty()),
            (state, granted.state),
        ];
        let placed = |item: TomlValue<'_>| (item.name.to_lowercase(), item.place());
        granted.in_use = in_use.iter().filter_map(|(item, is_used)| item.filter(|_| *is_used)).map(placed).collect();
        Ok(granted)
    }

    pub fn can_write(&self) -> bool {
        self.folders.iter().any(|(folder, _)| folder.writable)
    }

    /// Each grant, in a few words. The values of a command's variables are left out, since they may be secret.
    pub fn describe(&self) -> Vec<String> {
        let folder = |(folder, _): &Placed<GrantedFolder>| {
            format!("{} {}", if folder.writable { "write" } else { "read" }, folder.path.display())
        };
        let command = |(command, _): &Placed<GrantedCommand>| {
            let slots = command.slots.iter().map(|(slot, (pattern, _))| format!(", {slot} = `{pattern}`"));
            let env = command.env.iter().map(|(name, _)| format!(", with ${name}"));
            format!("run `{}`{}", command.argv.join(" "), slots.chain(env).collect::<String>())
        };
        let mut all: Vec<_> = self.folders.iter().map(folder).collect();
        all.extend(self.env.iter().map(|name| format!("read ${name}")));
        all.extend(self.http.iter().map(|origin| format!("call {origin}")));
        all.extend(self.state.then(|| "keep state".into()));
        all.extend(self.send.iter().map(|(verbs, _)| format!("send {verbs}")));
        all.extend(self.commands.values().map(command));
        all
    }

    /// Whether two messages side by side could get in each other's way.
    pub fn changes_things(&self) -> bool {
        self.can_write() || self.state || self.send.is_some() || !self.commands.is_empty()
    }
}

fn absolute(text: &str) -> Result<PathBuf, String> {
    let path = Path::new(text);
    if !path.is_absolute() || path.components().any(|part| part == Component::ParentDir) {
        return Err(format!("`{text}` must be an absolute path, without `..`"));
    }
    Ok(path.components().collect())
}

fn variable(name: &str) -> Result<String, &'static str> {
    if name.is_empty() || name.contains(['=', '\0', '*', '$', ' ', ',']) {
        return Err("list the names of variables one by one, as in [\"REGION\"]");
    }
    Ok(name.to_owned())
}

/// No error quotes the value, which may be a secret.
fn read_variable(entry: TomlValue<'_>) -> Result<(String, String)> {
    if variable(entry.name).is_err() {
        return Err(entry.error("this is no name for a variable: write env = { HOME = \"/var/lib/app\" }"));
    }
    let value = entry.parsed(|value| if value.contains('\0') { Err("it holds a NUL byte") } else { Ok(value) })?;
    Ok((entry.name.to_owned(), value.to_owned()))
}

/// A scheme, a host and a port.
#[derive(Clone, PartialEq, Eq)]
pub struct Origin {
    pub tls: bool,
    pub host: url::Host,
    pub port: u16,
}

impl Origin {
    fn parse(text: &str) -> Result<Self, &'static str> {
        const FORM: &str =
            "write a scheme, a host and perhaps a port, as in \"https://example.com:8443\": no login, path or wildcard";
        let url = Url::parse(text).map_err(|_| FORM)?;
        // A path would look like a restriction, and be none.
        let is_bare =
            url.path() == "/" && url.query().is_none() && url.fragment().is_none() && !text.contains(['@', '*']);
        Self::of(&url).filter(|_| is_bare).ok_or(FORM)
    }

    pub fn of(url: &Url) -> Option<Self> {
        matches!(url.scheme(), "http" | "https").then_some(())?;
        Some(Self { tls: url.scheme() == "https", host: url.host()?.to_owned(), port: url.port_or_known_default()? })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, usual) = if self.tls { ("https", 443) } else { ("http", 80) };
        write!(f, "{scheme}://{}", self.host)?;
        if self.port == usual { Ok(()) } else { write!(f, ":{}", self.port) }
    }
}

#[derive(Clone)]
pub struct GrantedCommand {
    pub argv: Vec<String>,
    /// For each slot, its pattern as written, and anchored.
    pub slots: BTreeMap<String, (String, Regex)>,
    /// All of its variables.
    pub env: Vec<(String, String)>,
    /// For a deployed policy, the slots' patterns in each of the ceiling's commands with this `argv`.
    pub ceiling: Option<Vec<Vec<Regex>>>,
}

impl GrantedCommand {
    fn read(command: TomlValue<'_>) -> Result<Placed<Self>> {
        let [argv, args, env] = command.fields(["argv", "args", "env"])?;
        let env = optional(env, |env| env.entries()?.into_iter().map(read_variable).collect())?.unwrap_or_default();
        let argv = argv.ok_or_else(|| command.error(format_args!("the command `{}` has no `argv`", command.name)))?;
        let place: Place = argv.place();
        let argv = argv.list(|word| word.string().map(String::from))?;
        if !argv.first().is_some_and(|program| program.starts_with('/') && !SLOT.is_match(program)) {
            return Err(place.error("`argv` must begin with the absolute path of a program, with no slot in it"));
        }
        let used: Vec<String> =
            argv.iter().flat_map(|word| SLOT.captures_iter(word).map(|slot| slot[1].to_owned())).collect();
        let mut slots = BTreeMap::new();
        for slot in optional(args, |args| args.entries())?.unwrap_or_default() {
            if !used.iter().any(|name| name == slot.name) {
                return Err(slot.error(format_args!("`argv` has no slot {{{}}}", slot.name)));
            }
            // Compiled alone first, so that a stray `)` cannot escape the anchors.
            let anchored =
                slot.parsed(|pattern| Regex::new(pattern).and_then(|_| Regex::new(&format!(r"\A(?:{pattern})\z"))))?;
            slots.insert(slot.name.to_owned(), (slot.string()?.to_owned(), anchored));
        }
        match used.iter().find(|name| !slots.contains_key(*name)) {
            Some(name) => Err(place.error(format_args!("the slot {{{name}}} has no pattern: add args.{name} = \"…\""))),
            None => Ok((Self { argv, slots, env, ceiling: None }, place)),
        }
    }
}

/// In lower case, like the verb lists of the config.
pub(super) fn read_verbs(verbs: TomlValue<'_>) -> Result<Verbs> {
    let verb = |text: &str| match text.trim() {
        verb if verb.is_empty() || verb.contains(',') => {
            Err("a verb is not empty and holds no comma: write [\"a\", \"b\"]")
        }
        verb => Ok(verb.to_lowercase()),
    };
    verbs.list(|item| item.parsed(verb)).map(Verbs)
}
