//! From the bytes of a config to a [`Config`], with a warning for whatever is skipped.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;

use super::connection::{ConnectionSettings, Server};
use super::contents::Config;
use super::line;
use crate::protocol::fleet::Pin;
use crate::protocol::{Identities, Identity, Peers, PublicKey, Verbs};
use crate::text::{Place, encoding, suggest, units};

const KEYS: [&str; 13] = [
    "server",
    "credentials",
    "subject",
    "default_identity",
    "destination",
    "allow_skew",
    "bound_replies",
    "careful",
    "fleet",
    "tls_ca",
    "tls_cert",
    "tls_key",
    "config_version",
];
const DEFAULT_SKEW: Duration = Duration::from_secs(3);
/// Names longer than this, or with an `@`, are not quoted in a warning: they may be a key or a login.
const MAX_QUOTED: usize = 24;

#[derive(Clone, Copy, Default, PartialEq)]
enum Section {
    #[default]
    Settings,
    Identities,
    Peers,
}

#[derive(Default)]
struct PartialConfig {
    section: Section,
    servers: Vec<Server>,
    credentials: Option<Option<PathBuf>>,
    subject: Option<String>,
    default_identity: Option<(PublicKey, usize)>,
    destination: Option<String>,
    allow_skew: Duration,
    bound_replies: bool,
    careful: Option<bool>,
    fleet: Option<Pin>,
    fleet_lines: Vec<usize>,
    tls_ca: Option<PathBuf>,
    tls_cert: Option<PathBuf>,
    tls_key: Option<PathBuf>,
    identities: Vec<Identity>,
    peers: Peers,
    peer_lines: Vec<usize>,
    peers_header: Option<usize>,
}

pub fn parse(path: &Path, bytes: &[u8], warn: &mut dyn FnMut(String)) -> Result<Config> {
    let place = |line| Place { path: path.to_owned(), line: Some(line) };
    let mut partial = PartialConfig::default();
    for (text, number) in encoding::decode(bytes).lines().zip(1..) {
        let warning = partial.take(text, number).map_err(|cause| place(number).error(cause))?;
        if let Some(warning) = warning {
            warn(format!("{}: {warning}", place(number)));
        }
    }
    if let Some((key, line)) = &partial.default_identity
        && !partial.identities.iter().any(|own| own.key.public() == key)
    {
        warn(format!("{}: default_identity is not under [ Identities ], so the first identity is used", place(*line)));
    }
    partial.finish(path).map_err(|cause| Place::whole(path).error(cause))
}

/// Checks a `subject`, which more words follow.
pub fn check_subject(subject: &str) -> Result<(), String> {
    check_channel(&format!("{subject}.all")).map(drop)
}

/// Checks a value of `-S`, which ends a subject.
pub fn check_channel(subject: &str) -> Result<String, String> {
    if subject.split('.').rev().skip(1).any(|token| token == ">") {
        return Err("the wildcard `>` cannot stand here, since more words follow it in a subject".into());
    }
    if subject
        .split('.')
        .any(|token| token.is_empty() || token.contains(|char: char| char.is_whitespace() || char.is_control()))
    {
        return Err("a subject is words joined by single dots, with no spaces".into());
    }
    Ok(subject.to_owned())
}

impl PartialConfig {
    /// Takes one line, and gives the warning that it deserves, if any.
    fn take(&mut self, typed: &str, number: usize) -> Result<Option<String>, String> {
        let text = &*line::clean(typed);
        if text.is_empty() {
            return Ok(None);
        }
        if let Some(name) = line::bracketed(text) {
            return Ok(self.enter(line::unquote(name), number));
        }
        let misplaced = |cause: &str| match setting(text) {
            Some((key, _)) if KEYS.contains(&key.as_str()) => format!("`{key}` must stand above the first section"),
            _ => cause.to_owned(),
        };
        match self.section {
            Section::Settings if line::is_login_cut(typed) && setting(text).is_some_and(|(key, _)| key == "server") => {
                Err("a `#` starts a comment: in a server's password or token, write it as %23".into())
            }
            Section::Settings => self.set(text, number),
            Section::Identities => {
                let identity = line::parse_identity(text).map_err(misplaced)?;
                let warning = odd_verbs(&identity.verbs);
                self.identities.push(identity);
                Ok(warning)
            }
            Section::Peers => {
                let peer = line::parse_peer(text).map_err(misplaced)?;
                let warning = if text.starts_with(';') || text.starts_with("//") {
                    Some("this peer still counts: only `#` starts a comment".into())
                } else {
                    stray_mark("destination", &peer.destination).or_else(|| odd_verbs(&peer.verbs))
                };
                self.peers.push(peer);
                self.peer_lines.push(number);
                Ok(warning)
            }
        }
    }

    fn enter(&mut self, name: &str, number: usize) -> Option<String> {
        if name.eq_ignore_ascii_case("identities") {
            self.section = Section::Identities;
        } else if name.eq_ignore_ascii_case("peers") {
            self.section = Section::Peers;
            self.peers_header = Some(number);
        } else {
            let hint = suggest::hint(name, &["Identities", "Peers"]);
            return Some(format!(
                "unknown section{} is skipped, and the lines below it count as part of the section above{hint}",
                quoted(name)
            ));
        }
        None
    }

    fn set(&mut self, text: &str, number: usize) -> Result<Option<String>, String> {
        let Some((key, value)) = setting(text).filter(|(key, _)| KEYS.contains(&key.as_str())) else {
            return Ok(Some(unknown_setting(text)));
        };
        if value.is_empty() {
            return Ok(Some(format!("`{key}` has no value, and is skipped")));
        }
        line::check_decoded(value).and(line::check_public(value))?;
        match key.as_str() {
            "server" => {
                for server in line::items(value) {
                    self.servers.push(Server::parse(server)?);
                }
            }
            "credentials" => self.credentials = Some((!value.eq_ignore_ascii_case("none")).then(|| value.into())),
            "subject" => {
                check_subject(value)?;
                self.subject = Some(value.to_owned());
                return Ok(stray_mark("subject", value));
            }
            "default_identity" => self.default_identity = Some((value.parse()?, number)),
            "destination" => {
                self.destination = Some(value.to_owned());
                if value.contains('*') {
                    return Ok(Some("a destination that holds `*` matches nothing".into()));
                }
                if value.contains(|char: char| char.is_whitespace() || char == ',') {
                    return Ok(Some("a destination is one name, so the spaces and commas here are part of it".into()));
                }
                return Ok(stray_mark("destination", value));
            }
            "allow_skew" => {
                self.allow_skew = units::typed_duration(value).map_err(|cause| format!("allow_skew: {cause}"))?
            }
            "bound_replies" => {
                self.bound_replies = match value.to_lowercase().as_str() {
                    "required" => true,
                    "optional" => false,
                    _ => return Err("bound_replies must be `required` or `optional`".into()),
                }
            }
            "careful" => {
                self.careful = match value.to_lowercase().as_str() {
                    "yes" | "true" | "on" => Some(true),
                    "no" | "false" | "off" => Some(false),
                    _ => return Err("careful must be `yes` or `no`".into()),
                }
            }
            "fleet" => {
                self.fleet = Some(value.parse().map_err(|cause| format!("fleet: {cause}"))?);
                self.fleet_lines.push(number);
            }
            "tls_ca" => self.tls_ca = Some(value.into()),
            "tls_cert" => self.tls_cert = Some(value.into()),
            "tls_key" => self.tls_key = Some(value.into()),
            _ if value == "1" => {}
            _ => {
                let version = if value.len() <= MAX_QUOTED { value } else { "unknown" };
                return Err(format!("config_version is {version}, and this remaphore reads version 1"));
            }
        }
        Ok(None)
    }

    fn finish(self, path: &Path) -> Result<Config, &'static str> {
        if self.servers.is_empty() {
            return Err("no server: add a line such as `server: nats://host:4222`");
        }
        let connection = ConnectionSettings {
            servers: self.servers,
            credentials: self
                .credentials
                .ok_or("no credentials: add `credentials: /path/to/user.creds`, or `credentials: none`")?,
            tls_ca: self.tls_ca,
            tls_client: match (self.tls_cert, self.tls_key) {
                (Some(cert), Some(key)) => Some((cert, key)),
                (None, None) => None,
                _ => return Err("tls_cert and tls_key must be given together"),
            },
            subject: self.subject.unwrap_or_else(|| "remaphore".into()),
        };
        let default = self.default_identity.as_ref().map(|(key, _)| key);
        Ok(Config {
            path: path.to_owned(),
            connection,
            identities: Identities::new(self.identities, default)
                .ok_or("no identity: add one under [ Identities ]; `remaphore -C` prints a fresh one")?,
            destination: self
                .destination
                .ok_or("no destination: add a line such as `destination: com.example.web1`")?,
            allow_skew: if self.allow_skew.is_zero() { DEFAULT_SKEW } else { self.allow_skew },
            bound_replies: self.bound_replies,
            careful: self.careful.unwrap_or(self.fleet.is_some()),
            fleet: self.fleet,
            fleet_lines: self.fleet_lines,
            peers: self.peers,
            peer_lines: self.peer_lines,
            peers_header: self.peers_header,
        })
    }
}

fn setting(text: &str) -> Option<(String, &str)> {
    let (key, value) = text.split_once([':', '：'])?;
    Some((line::unquote(key).to_lowercase(), line::unquote(value)))
}

/// `subject = x` is not read as a setting: the original skips it, and a fleet that disagreed about
/// such a line would split in two.
fn unknown_setting(text: &str) -> String {
    let word = text.split(|char: char| char.is_whitespace() || matches!(char, ':' | '=')).next().unwrap_or_default();
    let key = text.split_once(':').map(|(key, _)| key.trim());
    match key {
        _ if KEYS.contains(&word.to_lowercase().as_str()) => {
            format!("this line is skipped; write it as `{word}: <value>`")
        }
        Some(key) => format!("unknown key{} is skipped{}", quoted(key), suggest::hint(key, &KEYS)),
        None => {
            "this line is skipped: it is not `key: value`, and no [ Identities ] or [ Peers ] stands above it".into()
        }
    }
}

fn quoted(name: &str) -> String {
    if name.len() <= MAX_QUOTED && !name.contains('@') { format!(" `{name}`") } else { String::new() }
}

/// Punctuation from another format, half a pair of quotes, or a letter that an input method left
/// full-width, makes a name that nobody else uses.
fn stray_mark(what: &str, name: &str) -> Option<String> {
    if let Some(wide) = name.chars().find(|char| ('\u{ff01}'..='\u{ff5e}').contains(char)) {
        return Some(format!("the {what} holds the full-width `{wide}`, which is not the same as the plain one"));
    }
    let is_stray = |char: &char| matches!(char, ',' | ';' | ':' | '=') || line::is_quote(*char);
    let mark = name.chars().next().into_iter().chain(name.chars().next_back()).find(is_stray)?;
    Some(format!("the `{mark}` is taken as part of the {what}"))
}

fn odd_verbs(verbs: &Verbs) -> Option<String> {
    let odd = verbs.0.iter().find(|verb| {
        verb.contains([' ', '\t', ';', '，', '[', ']', '"', '\'', '“', '”']) || (verb.contains('*') && *verb != "*")
    })?;
    Some(format!(
        "the verb{} is taken as written: verbs are separated by commas, and only a lone `*` is a wildcard",
        quoted(odd)
    ))
}
