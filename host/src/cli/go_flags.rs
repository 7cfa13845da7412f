//! Rewrites a command line with Go's habits into one that clap reads the same way.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use clap::{Arg, Command};

use crate::text::suggest;

pub struct RewrittenArgs {
    pub words: Vec<OsString>,
    /// What a sender most likely did not mean, and may reach more nodes for.
    pub slips: Vec<String>,
    /// Whether a later `-D` replaces a list.
    pub drops_list: bool,
    /// The first word that is no flag, unless `--` stands before it.
    pub next_word: Option<String>,
}

pub fn rewrite(command: &Command, mut words: impl Iterator<Item = OsString>) -> Result<RewrittenArgs, String> {
    let (mut slips, mut pattern) = (Vec::new(), None::<OsString>);
    let mut flags: Vec<OsString> = words.next().into_iter().collect();
    let (mut switches, mut drops_list, mut next_word) = (Vec::new(), false, None);
    let mut rest = vec![OsString::from("--")];
    while let Some(word) = words.next() {
        let (name, attached) = match split(&word) {
            _ if word == "--" => break,
            Some(flag) => flag,
            None => {
                next_word = Some(word.to_string_lossy().into_owned());
                rest.push(word);
                rest.extend(&mut words);
                slips.extend(misplaced_flag(command, &rest[1..]));
                break;
            }
        };
        let arg = find(command, &name)?;
        let spelled = OsString::from(spelling(arg));
        if arg.get_action().takes_values() {
            let value = attached.map(OsString::from).or_else(|| words.next());
            let value = value.ok_or_else(|| format!("{} needs a value", spelled.display()))?;
            if let Some(swallowed) = own_flag(command, &value).filter(|_| attached.is_none()) {
                let spelled = spelled.display();
                slips.push(format!(
                    "{spelled} takes {swallowed} as its value: if you mean that, write {spelled}={}",
                    value.display()
                ));
            }
            match arg.get_short() {
                Some('D') if let Some(earlier) = pattern.replace(value.clone()) => {
                    drops_list |= earlier.as_bytes().contains(&b',');
                    slips.push("-D is given more than once, and only the last counts: write `-D a,b` for both".into());
                }
                Some('D') if value.is_empty() => slips.push("-D is empty, which means every node".into()),
                Some('S') if value.is_empty() => slips.push("-S is empty, which means the subject of all nodes".into()),
                _ => {}
            }
            if value.is_empty() {
                flags.extend([spelled, value]);
            } else {
                flags.push([spelled, value].join(OsStr::new("=")));
            }
        } else {
            switches.retain(|switch| *switch != spelled);
            match attached.map_or(&b"true"[..], OsStr::as_bytes) {
                b"1" | b"t" | b"T" | b"true" | b"True" | b"TRUE" => switches.push(spelled),
                b"0" | b"f" | b"F" | b"false" | b"False" | b"FALSE" => {}
                _ => return Err(format!("{} can only be true or false", spelled.display())),
            }
        }
    }
    if switches.iter().any(|switch| switch == "-d") {
        slips.push("-d is for listeners, and is ignored here: -D chooses the nodes".into());
    }
    Ok(RewrittenArgs {
        words: flags.into_iter().chain(switches).chain(rest).chain(words).collect(),
        slips,
        drops_list,
        next_word,
    })
}

/// The name of a flag, and the value after its `=`.
fn split(word: &OsStr) -> Option<(Cow<'_, str>, Option<&OsStr>)> {
    let flag = word.as_bytes().strip_prefix(b"--").or(word.as_bytes().strip_prefix(b"-"))?;
    let mut parts = flag.splitn(2, |&byte| byte == b'=');
    let name = String::from_utf8_lossy(parts.next().filter(|_| !flag.is_empty())?);
    Some((name, parts.next().map(OsStr::from_bytes)))
}

/// The flag that a word would be, if it is one of ours.
fn own_flag(command: &Command, word: &OsStr) -> Option<String> {
    find(command, &split(word)?.0).ok().map(spelling)
}

fn misplaced_flag(command: &Command, payload: &[OsString]) -> Option<String> {
    let mut words = payload.iter().take_while(|word| *word != "--").map(|word| word.to_string_lossy());
    // As other programs take it, or as a word processor leaves it.
    if let Some(word) = words.clone().find(|word| {
        (word.starts_with("-D") && !word.contains('=') && word != "-D")
            || word.starts_with("–D")
            || word.starts_with("—D")
    }) {
        return Some(format!(
            "`{word:.64}` is payload, and chooses no nodes: write `-D PATTERN` first, or put `--` before the payload"
        ));
    }
    let Some(flag) = words.clone().find_map(|word| own_flag(command, (*word).as_ref())) else {
        let (word, flag) = words.find_map(|word| narrowing_flag_like(&word).map(|flag| (word, flag)))?;
        return Some(format!(
            "`{word:.64}` is payload, and not --{flag}: write that first, or put `--` before the payload"
        ));
    };
    Some(format!(
        "{flag} stands after the payload's first word, so it is payload and no flag: \
         put it first, or put `--` before the payload"
    ))
}

/// The flag that would have kept nodes out, if a word is a misspelling of one.
fn narrowing_flag_like(word: &str) -> Option<&'static str> {
    let name = word.trim_start().strip_prefix(['-', '–', '—'])?.trim_start_matches(['-', '–', '—']);
    let name = name.split(['=', ' ']).next().filter(|name| name.len() < 16)?;
    ["except", "where", "dry-run"].into_iter().find(|flag| strsim::osa_distance(name, flag) <= 1)
}

fn find<'a>(command: &'a Command, name: &str) -> Result<&'a Arg, String> {
    let is_it =
        |arg: &&Arg| arg.get_long() == Some(name) || arg.get_short().is_some_and(|short| name.parse() == Ok(short));
    command.get_arguments().find(is_it).ok_or_else(|| {
        let long: Vec<&str> = command.get_arguments().filter_map(Arg::get_long).collect();
        let hint = suggest::hint(name, &long).replacen('`', "`--", 1);
        let dashes = if name.len() > 2 { "--" } else { "-" };
        format!("unknown flag {dashes}{name:.32}{hint} (see --help)")
    })
}

pub fn spelling(arg: &Arg) -> String {
    match (arg.get_long(), arg.get_short()) {
        (Some(long), _) => format!("--{long}"),
        (None, short) => format!("-{}", short.unwrap_or('-')),
    }
}
