//! Making others' bytes safe to show: nothing in the result can drive a terminal or forge a line.

use std::fmt::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value};

/// Controls, line separators, and the marks that reorder what a reader sees.
fn is_unsafe(char: char) -> bool {
    char.is_control()
        || matches!(char, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(bytes: &[u8], kept: &[char]) -> String {
    let mut shown = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for char in chunk.valid().chars() {
            match char {
                _ if !is_unsafe(char) || kept.contains(&char) => shown.push(char),
                '\n' | '\r' | '\t' | '\u{80}'.. => shown.extend(char.escape_default()),
                _ => shown.extend((char as u8).escape_ascii().map(char::from)),
            }
        }
        shown.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    shown
}

/// For one line of a log or a table.
pub fn line(bytes: impl AsRef<[u8]>) -> String {
    escape(bytes.as_ref(), &[])
}

/// For a terminal: newlines and tabs stay.
pub fn block(bytes: impl AsRef<[u8]>) -> String {
    escape(bytes.as_ref(), &['\n', '\t'])
}

/// One line of JSON Lines.
pub fn json_line(object: Map<String, Value>) -> String {
    json(object) + "\n"
}

/// JSON itself lets DEL, the C1 controls and the reordering marks through.
pub fn json(value: impl Into<Value>) -> String {
    let mut line = String::new();
    for char in value.into().to_string().chars() {
        if is_unsafe(char) {
            let _ = write!(line, "\\u{:04x}", u32::from(char));
        } else {
            line.push(char);
        }
    }
    line
}

/// The field `name` for bytes that are UTF-8, and `name_base64` for others.
pub fn json_bytes(name: &str, bytes: &[u8]) -> (String, Value) {
    match std::str::from_utf8(bytes) {
        Ok(text) => (name.to_owned(), text.into()),
        Err(_) => (format!("{name}_base64"), BASE64_STANDARD.encode(bytes).into()),
    }
}

/// A JSON object from `"name": value` pairs.
macro_rules! object {
    ($($name:literal: $value:expr),* $(,)?) => {
        serde_json::Map::from_iter([$(($name.to_owned(), serde_json::json!($value))),*])
    };
}
pub(crate) use object;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_drives_a_terminal_survives() {
        let hostile = b"a\x1b[2J\r\n\t\x7f\xc2\x9b\xff\xe2\x80\xae\xc3\xbc";
        assert_eq!(line(hostile), r"a\x1b[2J\r\n\t\x7f\u{9b}\xff\u{202e}ü");
        assert_eq!(block(hostile), "a\\x1b[2J\\r\n\t\\x7f\\u{9b}\\xff\\u{202e}ü");
        assert_eq!(json_line(object! {"a": "\x1b\u{9b}\x7fü"}), "{\"a\":\"\\u001b\\u009b\\u007fü\"}\n");
    }
}
