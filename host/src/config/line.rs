//! The grammar of one line of the config. No error here quotes the line: it may hold a secret.

use std::borrow::Cow;

use crate::protocol::{Identity, Peer, PrivateKey, Verbs, keys};
use crate::text::encoding;

/// The line without its comment, its outer space, and what copying and pasting leaves unseen.
pub fn clean(line: &str) -> Cow<'_, str> {
    let unseen = |char| matches!(char, '\0' | '\x1a' | '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{2066}'..='\u{2069}' | '\u{feff}');
    let line = line.split_once('#').map_or(line, |(code, _)| code);
    if line.contains(unseen) { line.replace(unseen, "").trim().to_owned().into() } else { line.trim().into() }
}

pub fn is_quote(char: char) -> bool {
    matches!(char, '"' | '\'' | '`' | '“' | '”' | '„' | '‘' | '’' | '«' | '»')
}

/// The value without outer space, and without a pair of straight or typographic quotes.
pub fn unquote(value: &str) -> &str {
    let value = value.trim();
    match value.strip_prefix(is_quote).and_then(|rest| rest.strip_suffix(is_quote)) {
        // `"a", "b"` is two values, not one.
        Some(inner) if !(inner.contains(',') && inner.contains(is_quote)) => inner.trim(),
        _ => value,
    }
}

/// The items of a comma-separated list, which may be quoted one by one or as a whole.
pub fn items(list: &str) -> impl Iterator<Item = &str> {
    unquote(list).split(',').map(unquote).filter(|item| !item.is_empty())
}

pub fn bracketed(text: &str) -> Option<&str> {
    text.strip_prefix('[')?.strip_suffix(']').map(str::trim)
}

pub fn check_decoded(value: &str) -> Result<(), &'static str> {
    if value.contains(char::REPLACEMENT_CHARACTER) { Err(encoding::NOT_UTF8) } else { Ok(()) }
}

/// For a value that may be logged, or sent.
pub fn check_public(value: &str) -> Result<(), &'static str> {
    if keys::holds_private_key(value) {
        return Err("this line has a private key, which belongs only in the second column under [ Identities ]");
    }
    Ok(())
}

/// Whether a `#` has cut a URL's login short, whose start would then be taken for the host, and logged.
pub fn is_login_cut(line: &str) -> bool {
    let is_glued = |code: &str| !code.ends_with(|char: char| char.is_whitespace() || char == ':');
    let has_login = |code: &str| code.rsplit(',').next().is_some_and(|server| server.contains('@'));
    let ends_login = |rest: &str| rest.split(char::is_whitespace).next().is_some_and(|word| word.contains('@'));
    line.split_once('#').is_some_and(|(code, rest)| is_glued(code) && !has_login(code) && ends_login(rest))
}

/// The verbs between the brackets.
pub fn parse_verbs(list: &str) -> Verbs {
    Verbs(items(list).map(str::to_lowercase).collect())
}

/// Two words and a verb list.
fn columns(line: &str) -> Option<(&str, &str, Verbs)> {
    let (first, rest) = line.split_once(char::is_whitespace)?;
    let rest = rest.trim_start();
    let (second, list) = rest.split_at(rest.find(|char: char| char.is_whitespace() || char == '[')?);
    Some((unquote(first), unquote(second), parse_verbs(bracketed(unquote(list))?)))
}

pub fn parse_peer(line: &str) -> Result<Peer, &'static str> {
    check_decoded(line)?;
    let (destination, key, verbs) =
        columns(line).ok_or("a peer's line must be `<destination> <public key> [verb, verb]`")?;
    check_public(line)?;
    Ok(Peer::new(destination.to_owned(), key.parse()?, verbs))
}

pub fn parse_identity(line: &str) -> Result<Identity, &'static str> {
    check_decoded(line)?;
    let (public, private, verbs) =
        columns(line).ok_or("an identity's line must be `<public key> <private key> [verb, verb]`")?;
    line.split_once('[').map_or(Ok(()), |(_, list)| check_public(list))?;
    Ok(Identity { key: PrivateKey::parse(private, &public.parse()?)?, verbs })
}

/// Whether a name can stand on a peer's line, and be sent to.
pub fn check_destination(name: &str) -> Result<(), &'static str> {
    let is_odd = |char: char| char.is_whitespace() || char.is_control() || "*,#[]\"'".contains(char);
    if name.is_empty() || name.contains(is_odd) {
        return Err("a destination is words joined by dots, with no spaces and none of * , # [ ] or quotes");
    }
    Ok(())
}
