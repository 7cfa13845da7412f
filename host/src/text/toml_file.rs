//! Reading TOML that people type. Our keys ignore case, numbers and booleans may be quoted, an
//! unknown key is an error, and every error has its file and line.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};

use anyhow::{Error, Result, anyhow};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{encoding, suggest};

/// A file, and perhaps a line of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub path: PathBuf,
    pub line: Option<usize>,
}

impl Place {
    pub fn whole(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), line: None }
    }

    pub fn error(&self, cause: impl Display) -> Error {
        anyhow!("{self}: {cause:#}")
    }
}

impl Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.path.display())?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))
    }
}

/// A value, and where its file says it.
pub type Placed<T> = (T, Place);

pub struct TomlFile {
    path: PathBuf,
    text: String,
    line_starts: Vec<usize>,
}

impl TomlFile {
    pub fn new(path: &Path, bytes: &[u8]) -> Self {
        let text = encoding::decode(bytes);
        let line_starts = memchr::memchr_iter(b'\n', text.as_bytes()).map(|at| at + 1).collect();
        Self { path: path.to_owned(), text, line_starts }
    }

    /// Parses the text, and gives `read` its top table.
    pub fn read<T>(&self, read: impl FnOnce(TomlValue<'_>) -> Result<T>) -> Result<T> {
        let table = DeTable::parse(&self.text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let line = self.text.lines().nth(self.line(at) - 1).unwrap_or_default();
            let hint = if line.contains(['“', '”', '‘', '’']) {
                " (this line has typographic quotes: use \")"
            } else if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
                " (this line has an invisible character, such as a no-break space)"
            } else if ["<<<<<<<", "=======", ">>>>>>>"].iter().any(|mark| line.starts_with(mark)) {
                " (this line marks a conflict in a merge: resolve it)"
            } else if line.starts_with("```") {
                " (this line is a Markdown fence: delete it)"
            } else {
                ""
            };
            self.place(at).error(format_args!("{}{hint}", error.message()))
        })?;
        let value = Spanned::new(0..0, DeValue::Table(table.into_inner()));
        read(TomlValue { document: self, name: "the file", value: &value })
    }

    pub fn find_line(&self, holds: impl Fn(&str) -> bool) -> Option<Place> {
        self.text.lines().position(holds).map(|index| Place { path: self.path.clone(), line: Some(index + 1) })
    }

    fn line(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= offset) + 1
    }

    fn place(&self, offset: usize) -> Place {
        Place { path: self.path.clone(), line: Some(self.line(offset)) }
    }
}

/// One value, with the key that it stands under.
#[derive(Clone, Copy)]
pub struct TomlValue<'a> {
    document: &'a TomlFile,
    pub name: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> TomlValue<'a> {
    pub fn place(&self) -> Place {
        self.document.place(self.value.span().start)
    }

    pub fn error(&self, cause: impl Display) -> Error {
        self.place().error(cause)
    }

    fn mistyped(&self, wanted: &str) -> Error {
        self.error(format_args!("`{}` must be {wanted}; found: {}", self.name, self.value.get_ref().type_str()))
    }

    pub fn string(&self) -> Result<&'a str> {
        match self.value.get_ref() {
            DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => Err(self.error(encoding::NOT_UTF8)),
            DeValue::String(text) => Ok(text),
            _ => Err(self.mistyped("a string in quotes")),
        }
    }

    /// A string, read by `parse`.
    pub fn parsed<T, E: Display>(&self, parse: impl FnOnce(&'a str) -> Result<T, E>) -> Result<T> {
        parse(self.string()?).map_err(|cause| self.error(format_args!("`{}`: {cause:#}", self.name)))
    }

    pub fn integer(&self) -> Result<i64> {
        match self.value.get_ref() {
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix()).ok(),
            DeValue::String(text) => text.trim().parse().ok(),
            _ => None,
        }
        .ok_or_else(|| self.mistyped("a whole number"))
    }

    pub fn boolean(&self) -> Result<bool> {
        match self.value.get_ref() {
            DeValue::Boolean(value) => Some(*value),
            DeValue::String(text) => text.trim().to_lowercase().parse().ok(),
            _ => None,
        }
        .ok_or_else(|| self.mistyped("true or false"))
    }

    /// Checks a table's `key`, which gives the version of a format whose only version is 1. Call it
    /// first, so that a later format is named as such, and not by its first new key.
    pub fn check_version(&self, key: &str) -> Result<()> {
        let Some(version) = self.entries()?.into_iter().find(|entry| entry.name.eq_ignore_ascii_case(key)) else {
            return Ok(());
        };
        match version.integer()? {
            1 => Ok(()),
            other => Err(version.error(format_args!("{key} is {other}, and this remaphore reads version 1"))),
        }
    }

    pub fn list<T>(&self, read: impl FnMut(TomlValue<'a>) -> Result<T>) -> Result<Vec<T>> {
        match self.value.get_ref() {
            DeValue::Array(values) => values.iter().map(|value| TomlValue { value, ..*self }).map(read).collect(),
            _ => Err(self.mistyped("a list in square brackets")),
        }
    }

    /// The entries of a table whose keys the user chooses, in the order of the file.
    pub fn entries(&self) -> Result<Vec<TomlValue<'a>>> {
        let DeValue::Table(table) = self.value.get_ref() else {
            return Err(self.mistyped("a table"));
        };
        let mut entries: Vec<_> =
            table.iter().map(|(key, value)| TomlValue { name: key.get_ref(), value, ..*self }).collect();
        entries.sort_by_key(|entry| entry.value.span().start);
        Ok(entries)
    }

    /// The values of a table whose keys are ours, in the order of `names`.
    pub fn fields<const N: usize>(&self, names: [&str; N]) -> Result<[Option<TomlValue<'a>>; N]> {
        let mut fields = [None; N];
        for entry in self.entries()? {
            let Some(index) = names.iter().position(|name| name.eq_ignore_ascii_case(entry.name)) else {
                let mut hint = suggest::hint(entry.name, &names);
                if hint.is_empty() {
                    hint = format!("; the keys here are {}", names.join(", "));
                }
                return Err(entry.error(format_args!("unknown key `{}`{hint}", entry.name)));
            };
            if fields[index].replace(entry).is_some() {
                return Err(entry.error(format_args!("`{}` is given twice", names[index])));
            }
        }
        Ok(fields)
    }

    /// The value as JSON, with dates and times as strings.
    pub fn json(&self) -> Result<serde_json::Value> {
        Ok(match self.value.get_ref() {
            DeValue::String(_) => self.string()?.into(),
            DeValue::Integer(_) => self.integer()?.into(),
            DeValue::Boolean(value) => (*value).into(),
            DeValue::Datetime(moment) => moment.to_string().into(),
            DeValue::Float(number) => {
                let finite = number.as_str().parse().ok().and_then(serde_json::Number::from_f64);
                finite.ok_or_else(|| self.mistyped("a finite number"))?.into()
            }
            DeValue::Array(_) => self.list(|item| item.json())?.into(),
            DeValue::Table(_) => {
                self.entries()?.iter().map(|entry| Ok((entry.name, entry.json()?))).collect::<Result<_>>()?
            }
        })
    }
}

/// Reads a value that may be absent.
pub fn optional<'a, T>(
    item: Option<TomlValue<'a>>,
    read: impl FnOnce(TomlValue<'a>) -> Result<T>,
) -> Result<Option<T>> {
    item.map(read).transpose()
}

/// Reads a list that may be absent, as an empty one.
pub fn list<'a, T>(item: Option<TomlValue<'a>>, read: impl FnMut(TomlValue<'a>) -> Result<T>) -> Result<Vec<T>> {
    item.map_or(Ok(Vec::new()), |item| item.list(read))
}
