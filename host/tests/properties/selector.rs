//! Which texts are selectors, and what they mean, against a grammar of regular expressions.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use regex_lite::Regex;
use remaphore::protocol::fleet::{Labels, Selector};

use crate::Damage;

const WORDS: &[&str] = &["a", "b", "in"];
const TERMS: &[&str] = &["a", "!b", "a=b", "in == a", "b!=a", "a in (a,b)", "in notin(in)", "b in ( a , in )"];
const PIECES: &[&str] = &[",", " ", "\t", "!", "=", "!=", "(", ")", " in ", " notin ", "a", "é", "*"];

/// One term, and the comma after it.
static TERM: LazyLock<Regex> = LazyLock::new(|| {
    let term = r"^\s*(?:(!?)\s*(W)|(W)\s*(==?|!=)\s*(W)|(W)\s+(in|notin)\s*\((\s*W\s*(?:,\s*W\s*)*)\))\s*,";
    Regex::new(&term.replace('W', "[A-Za-z0-9._/-]+")).unwrap()
});

/// Whether the text chooses these labels, if it is a selector.
fn reference(text: &str, labels: &BTreeMap<&str, &str>) -> Option<bool> {
    let (mut rest, mut verdict) = (format!("{text},"), true);
    while !rest.is_empty() {
        let term = TERM.captures(&rest)?;
        verdict &= match Vec::from_iter(term.iter().skip(1).flatten().map(|part| part.as_str()))[..] {
            [not, key] => labels.contains_key(key) == not.is_empty(),
            [key, test, values] => labels.get(key).is_some_and(|own| {
                values.split(',').any(|value| value.trim() == *own) != ["!=", "notin"].contains(&test)
            }),
            _ => unreachable!("a term has two parts or three"),
        };
        rest = rest[term[0].len()..].into();
    }
    Some(verdict)
}

proptest! {
    #![proptest_config(crate::seeded(4096))]

    #[test]
    fn a_damaged_selector_is_refused_or_means_what_the_grammar_says(
        terms in vec(select(TERMS), 1..4),
        damage in prop::option::weighted(0.9, Damage::with(PIECES)),
        labels in btree_map(select(WORDS), select(WORDS), 0..4),
    ) {
        let whole = terms.join(",").into_bytes();
        let bytes = damage.map_or(whole.clone(), |damage| damage.apply(&whole));
        // The reference knows only ASCII's spaces.
        let text = String::from_utf8_lossy(&bytes).replace(|char: char| char.is_whitespace() && !char.is_ascii(), " ");
        let verdict = text.parse::<Selector>().ok().map(|selector| selector.matches(&Labels::new(labels.clone()).unwrap()));
        prop_assert_eq!(verdict, reference(&text, &labels), "{:?}", text);
    }
}

#[test]
fn each_limit_admits_its_size_and_no_more() {
    let holds = |limit: usize, error: &str, text: fn(usize) -> String| {
        assert!(text(limit).parse::<Selector>().is_ok());
        assert!(text(limit + 1).parse::<Selector>().unwrap_err().contains(error));
    };
    holds(64, "64 terms", |terms| vec!["a in (b,c)"; terms].join(","));
    holds(4096, "4096 bytes", |bytes| format!("{:bytes$}", "a"));
    holds(128, "1 to 128 letters", |bytes| "k".repeat(bytes));
    holds(128, "1 to 128 letters", |bytes| format!("k notin (a,{})", "v".repeat(bytes)));
}
