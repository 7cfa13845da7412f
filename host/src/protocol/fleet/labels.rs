//! A member's labels, and the selectors that choose by them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::text::suggest;

const MAX_LABELS: usize = 64;
const MAX_WORD_BYTES: usize = 128;
const MAX_SELECTOR_BYTES: usize = 4096;
const MAX_TERMS: usize = 64;

fn word(text: &str) -> Result<&str, String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._/-".contains(&byte));
    if is_plain && (1..=MAX_WORD_BYTES).contains(&text.len()) {
        return Ok(text);
    }
    Err(format!(
        "`{text:.40}` is no label's key or value: use 1 to {MAX_WORD_BYTES} letters, digits, `.`, `_`, `/` or `-`"
    ))
}

/// Kept as one text, `key=value,key=value` in the order of the keys, since a listener holds every member's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Labels(String);

impl Labels {
    pub fn new<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> Result<Self, String> {
        let mut all = BTreeMap::new();
        for (key, value) in pairs {
            if all.insert(word(key)?, word(value)?).is_some_and(|other| other != value) {
                return Err(format!("the label `{key}` is given two values"));
            }
        }
        if all.len() > MAX_LABELS {
            return Err(format!("a member may have {MAX_LABELS} labels"));
        }
        Ok(Self(all.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(",")))
    }

    /// From values of `--label`.
    pub fn typed(flags: &[String]) -> Result<Self, String> {
        let pairs = flags.iter().flat_map(|list| list.split(',')).map(|pair| pair.split_once('='));
        Self::new(pairs.collect::<Option<Vec<_>>>().ok_or("write a label as KEY=VALUE")?)
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.split(',').filter_map(|pair| pair.split_once('='))
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.pairs().find(|(own, _)| *own == key).map(|(_, value)| value)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl fmt::Display for Labels {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Term {
    key: String,
    /// Empty for a term that asks only whether the key is there.
    values: BTreeSet<String>,
    is_negated: bool,
}

impl Term {
    fn parse(text: &str) -> Result<Self, String> {
        let set = text.strip_suffix(')').and_then(|rest| rest.split_once('('));
        let (key, values, is_negated) = if let Some((head, values)) = set {
            match head.split_whitespace().collect::<Vec<_>>()[..] {
                [key, test @ ("in" | "notin")] => (key, values.split(',').collect(), test == "notin"),
                _ => return Err("write a set as `key in (a,b)` or `key notin (a,b)`".into()),
            }
        } else if let Some((key, value)) = text.split_once("!=") {
            (key, vec![value], true)
        } else if let Some((key, value)) = text.split_once("==").or_else(|| text.split_once('=')) {
            (key, vec![value], false)
        } else {
            (text.strip_prefix('!').unwrap_or(text), Vec::new(), text.starts_with('!'))
        };
        let owned = |text: &str| word(text.trim()).map(String::from);
        Ok(Self { key: owned(key)?, values: values.into_iter().map(owned).collect::<Result<_, _>>()?, is_negated })
    }

    /// Unlike in Kubernetes, `!=` and `notin` need the key, so that a mistyped one selects nobody.
    fn matches(&self, labels: &Labels) -> bool {
        match labels.get(&self.key) {
            None => self.is_negated && self.values.is_empty(),
            Some(value) => self.is_negated != (self.values.is_empty() || self.values.contains(value)),
        }
    }
}

/// Such as `role=web,site in (fra,ams),!canary`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Selector {
    text: String,
    terms: Vec<Term>,
}

impl Selector {
    pub fn matches(&self, labels: &Labels) -> bool {
        self.terms.iter().all(|term| term.matches(labels))
    }

    /// The error names the first key or value that none of `all` has.
    pub fn check_known<'a>(&self, all: impl Iterator<Item = &'a Labels> + Clone) -> Result<(), String> {
        let mut unseen: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
        for term in &self.terms {
            unseen.entry(&term.key).or_default().extend(term.values.iter().map(String::as_str));
        }
        let pairs = || all.clone().flat_map(Labels::pairs);
        for (key, value) in pairs() {
            let Some(values) = unseen.get_mut(key) else { continue };
            values.remove(value);
            if values.is_empty() && unseen.remove(key).is_some() && unseen.is_empty() {
                break;
            }
        }
        let Some((key, values)) = unseen.pop_first() else { return Ok(()) };
        let known: BTreeSet<_> = pairs().filter(|pair| pair.0 == key).map(|pair| pair.1).collect();
        Err(match values.first().filter(|_| !known.is_empty()) {
            Some(value) => {
                format!("no member has the value `{value}` for `{key}`{}", suggest::nearest(value, known.iter()))
            }
            None if let Some((other, _)) = pairs().find(|pair| pair.1 == key) => {
                format!("no member has the label `{key}`; the nearest is `{other}={key}`")
            }
            None => {
                let keys: BTreeSet<_> = pairs().map(|pair| pair.0).collect();
                format!("no member has the label `{key}`{}", suggest::nearest(key, keys.iter()))
            }
        })
    }

    /// The keys and values that it leaves out. A mistyped one would leave out nobody.
    pub fn excluded(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        self.terms.iter().filter(|term| term.is_negated).flat_map(|term| {
            let values = term.values.iter().map(|value| Some(value.as_str()));
            values.chain(term.values.is_empty().then_some(None)).map(|value| (term.key.as_str(), value))
        })
    }
}

impl FromStr for Selector {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut is_in_set = false;
        let terms = text.split(|char| {
            is_in_set = char == '(' || (is_in_set && char != ')');
            char == ',' && !is_in_set
        });
        let terms: Vec<_> = terms.map(str::trim).take(MAX_TERMS + 1).collect();
        if text.len() > MAX_SELECTOR_BYTES || terms.len() > MAX_TERMS {
            return Err(format!("a selector may have {MAX_SELECTOR_BYTES} bytes and {MAX_TERMS} terms"));
        }
        if terms.contains(&"") {
            return Err("a selector is terms such as `role=web`, joined by commas, and none may be empty".into());
        }
        Ok(Self { terms: terms.into_iter().map(Term::parse).collect::<Result<_, _>>()?, text: text.into() })
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl TryFrom<String> for Selector {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Selector> for String {
    fn from(selector: Selector) -> Self {
        selector.text
    }
}
