//! Choosing nodes by `-D`, `--except` and `--where`. Every word must match somebody, so that no typo widens the set.

use std::collections::{HashMap, HashSet};

use super::destination;
use super::expected::{self, CountBy, Node};
use super::fleet::{Contents, Member, Selector};
use super::peers::Peers;
use super::wire;
use crate::text::suggest;

/// Of `-D`, and of all `--except`. Exact names are looked up, and have no bound but the command line's.
const MAX_WILDCARD_PATTERNS: usize = 256;
const MAX_SELECTORS: usize = 16;

pub struct Choice {
    patterns: Vec<String>,
    except: Vec<String>,
    /// All must match.
    selectors: Vec<Selector>,
    /// The payload's first word, unless `--` stands before it.
    pub next_word: Option<String>,
}

impl Choice {
    pub fn new(destinations: Option<String>, except: &[String], selectors: Vec<Selector>) -> Result<Self, String> {
        let patterns = match destinations {
            Some(list) if list.contains(',') => split("-D", &[list])?,
            one => vec![one.unwrap_or_else(|| "**".into())],
        };
        if selectors.len() > MAX_SELECTORS {
            return Err(format!("--where may be given {MAX_SELECTORS} times"));
        }
        Ok(Self { patterns, except: split("--except", except)?, selectors, next_word: None })
    }

    /// The pattern, if it says all. Otherwise each chosen node must be addressed by name.
    pub fn pattern(&self) -> Option<&str> {
        (self.patterns.len() == 1 && self.except.is_empty() && self.selectors.is_empty()).then(|| &*self.patterns[0])
    }

    pub fn needs_labels(&self) -> bool {
        !self.selectors.is_empty()
    }

    /// In the order of the patterns, and for each in the order of the peers. `nobody` begins the error for a pattern
    /// that matches no node.
    pub fn choose(
        &self,
        peers: &Peers,
        fleet: Option<&Contents>,
        count_by: CountBy,
        nobody: &str,
    ) -> Result<Vec<Node>, String> {
        let members = fleet.map_or(&[][..], |fleet| &fleet.members);
        for selector in &self.selectors {
            selector.check_known(members.iter().map(|member| &member.labels)).map_err(|it| format!("--where: {it}"))?;
        }
        if let Some(word) = self.next_word.as_ref().filter(|word| self.is_continued_by(word, peers, members)) {
            return Err(format!(
                "the payload begins with `{word:.64}`, which looks like more of the choice: join patterns with commas \
                 and quote a selector, or put `--` before the payload"
            ));
        }
        let (mut wanted, mut unwanted) = (PatternSet::new(&self.patterns), PatternSet::new(&self.except));
        let mut chosen = Vec::new();
        for peer in peers.lines() {
            let is_left_out = unwanted.first_match(&peer.destination).is_some();
            let place = peer.listens.then(|| wanted.first_match(&peer.destination)).flatten();
            let Some(place) = place.filter(|_| !is_left_out) else { continue };
            let member = fleet.and_then(|fleet| fleet.member(&peer.destination));
            if self.selectors.iter().all(|selector| member.is_some_and(|member| selector.matches(&member.labels))) {
                chosen.push((place, peer, member.is_some_and(|member| member.key == peer.key)));
            }
        }
        let names = |must_listen: bool| {
            peers.lines().iter().filter(move |peer| peer.listens || !must_listen).map(|peer| &*peer.destination)
        };
        if let Some(pattern) = wanted.unmatched() {
            let consequence = if self.pattern().is_some() { ", so nobody's reply would count" } else { "" };
            let hint = match names(false).find(|name| destination::matches(name, pattern)) {
                Some(name) => format!("; the member {name} does not listen"),
                None => hint(pattern, names(true)),
            };
            return Err(format!("{nobody} matches `{pattern}`{consequence}{hint}"));
        }
        if let Some(pattern) = unwanted.unmatched() {
            return Err(format!("--except: {nobody} matches `{pattern}`{}", hint(pattern, names(false))));
        }
        if chosen.is_empty() {
            return Err("each word matches some node, but together they choose none".into());
        }
        chosen.sort_by_key(|(place, ..)| *place);
        let lines = chosen.into_iter().map(|(_, peer, is_member)| (peer, is_member));
        Ok(match (self.pattern(), count_by) {
            // The lines of one destination get one message, so they stand together.
            (None, CountBy::EachLine) => {
                expected::nodes(lines, CountBy::EachDestination).iter().flat_map(Node::each_line).collect()
            }
            _ => expected::nodes(lines, count_by),
        })
    }

    /// A space in a list or a selector turns its rest into payload, and so leaves nodes in.
    fn is_continued_by(&self, word: &str, peers: &Peers, members: &[Member]) -> bool {
        let key = word.trim_start_matches('!').split(['=', '!', ',', ' ']).next().unwrap_or_default();
        let is_term = matches!(word, "in" | "notin")
            || word.starts_with('=')
            || word.starts_with("!=")
            || members.iter().any(|member| member.labels.get(key).is_some());
        let first = word.split(',').next().unwrap_or_default();
        let is_pattern =
            first.is_empty() || peers.lines().iter().any(|it| destination::matches(&it.destination, first));
        self.pattern().is_none() && !word.is_empty() && (is_pattern || (self.needs_labels() && is_term))
    }
}

fn split(flag: &str, lists: &[String]) -> Result<Vec<String>, String> {
    let patterns: Vec<_> = lists.iter().flat_map(|list| list.split(',')).map(str::trim).collect();
    for pattern in &patterns {
        if pattern.is_empty() {
            return Err(format!("{flag} has an empty pattern, as an unset variable or a stray comma leaves it"));
        }
        wire::check_name("destination", pattern)?;
    }
    if patterns.iter().filter(|pattern| pattern.contains('*')).count() > MAX_WILDCARD_PATTERNS {
        return Err(format!("{flag} may have {MAX_WILDCARD_PATTERNS} patterns with a wildcard"));
    }
    Ok(patterns.into_iter().map(String::from).collect())
}

/// Patterns, and which of them have matched nothing so far.
struct PatternSet<'a> {
    all: Vec<&'a str>,
    exact: HashMap<&'a str, usize>,
    wild: Vec<usize>,
    has_matched: Vec<bool>,
}

impl<'a> PatternSet<'a> {
    fn new(patterns: &'a [String]) -> Self {
        let mut seen = HashSet::new();
        let all: Vec<_> = patterns.iter().map(String::as_str).filter(|pattern| seen.insert(*pattern)).collect();
        let (wild, exact): (Vec<_>, Vec<_>) = (0..all.len()).partition(|&place| all[place].contains('*'));
        let exact = exact.into_iter().map(|place| (all[place], place)).collect();
        Self { has_matched: vec![false; all.len()], all, exact, wild }
    }

    fn first_match(&mut self, name: &str) -> Option<usize> {
        let wild = self.wild.iter().filter(|&&place| destination::matches(name, self.all[place]));
        wild.chain(self.exact.get(name)).inspect(|&&place| self.has_matched[place] = true).min().copied()
    }

    fn unmatched(&self) -> Option<&'a str> {
        self.has_matched.iter().position(|has_matched| !has_matched).map(|place| self.all[place])
    }
}

/// Names the nearest pattern that matches a node: a name, with those wildcards of `pattern` that fit it.
fn hint<'a>(pattern: &str, names: impl Iterator<Item = &'a str>) -> String {
    let remedies = [
        ('=', "; to choose by label, use --where"),
        ('[', "; folded names are no pattern, but `--group` writes them out in a pipe"),
        (' ', "; join patterns with commas"),
        ('\n', "; join patterns with commas"),
    ];
    if let Some((_, remedy)) = remedies.iter().find(|(mark, _)| pattern.trim().contains(*mark)) {
        return (*remedy).into();
    }
    let words: Vec<_> = pattern.split('.').collect();
    let mended = |name: &str| {
        if name.strip_prefix(pattern).is_some_and(|rest| rest.starts_with('.')) {
            return format!("{pattern}.**");
        }
        let segments: Vec<_> = name.split('.').collect();
        let is_open = words.last() == Some(&"**") && words.len() <= segments.len();
        // A name that was typed without its first segments is the other usual slip.
        let missing = if is_open { 0 } else { segments.len().saturating_sub(words.len()) };
        let mend = |(place, segment): (usize, &&str)| match place.checked_sub(missing).and_then(|it| words.get(it)) {
            Some(&"**") if is_open && place + 1 == words.len() => "**".to_owned(),
            Some(word) if *word != "**" && destination::matches(segment, word) => (*word).to_owned(),
            Some(word) if *word != "**" && word.ends_with('*') => {
                format!("{}*", segment.trim_end_matches(char::is_numeric))
            }
            _ => (*segment).to_owned(),
        };
        let kept = if is_open { words.len() } else { segments.len() };
        segments[..kept].iter().enumerate().map(mend).collect::<Vec<_>>().join(".")
    };
    let flaw = destination::flaw(pattern).map(|flaw| format!(" ({flaw})")).unwrap_or_default();
    flaw + &suggest::nearest(pattern, names.filter(|name| !name.contains('*')).map(mended))
}
