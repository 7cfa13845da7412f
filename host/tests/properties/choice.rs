//! `-D`, `--except` and `--where` together, against a plain reference.

use std::collections::BTreeMap;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use remaphore::protocol::choice::Choice;
use remaphore::protocol::destination::matches;
use remaphore::protocol::expected::CountBy;
use remaphore::protocol::fleet::{Contents, Labels, Member};
use remaphore::protocol::{Peer, Peers, PrivateKey, Verbs};

const NAME: &str = r"[ab]\.[xyz]";
const PATTERN: &str = r"[ab*]\.[xyz*]|\*\*";
const WORDS: &[&str] = &["k", "l"];

/// A key, a value or none, and whether the term is negated.
type Term = (&'static str, Option<&'static str>, bool);
/// By their names: the labels of each, and whether it listens.
type Members = BTreeMap<String, (BTreeMap<&'static str, &'static str>, bool)>;

fn text(&(key, value, is_negated): &Term) -> String {
    let not = if is_negated { "!" } else { "" };
    value.map_or(format!("{not}{key}"), |value| format!("{key}{not}={value}"))
}

/// The chosen names, or what the error must hold. `strays` are the lines of `[ Peers ]`.
fn reference(
    strays: &[String],
    members: &Members,
    wanted: &[String],
    except: &[String],
    terms: &[Term],
) -> Result<Vec<String>, String> {
    let listening: Vec<_> = strays.iter().chain(members.keys().filter(|name| members[*name].1)).collect();
    for (key, value, _) in terms {
        if !members
            .values()
            .any(|(labels, _)| labels.get(key).is_some_and(|own| value.is_none_or(|value| value == *own)))
        {
            return Err(format!("`{key}`"));
        }
    }
    if let Some(pattern) = wanted.iter().find(|pattern| !listening.iter().any(|name| matches(name, pattern))) {
        return Err(format!("nobody matches `{pattern}`"));
    }
    if let Some(pattern) =
        except.iter().find(|pattern| !strays.iter().chain(members.keys()).any(|name| matches(name, pattern)))
    {
        return Err(format!("--except: nobody matches `{pattern}`"));
    }
    let mut chosen = Vec::new();
    for name in wanted.iter().flat_map(|pattern| listening.iter().filter(|name| matches(name, pattern))) {
        let fits = |&(key, value, is_negated): &Term| {
            members.get(*name).is_some_and(|(labels, _)| match value {
                Some(value) => labels.get(key).is_some_and(|own| (*own == value) != is_negated),
                None => labels.contains_key(key) != is_negated,
            })
        };
        if terms.iter().all(fits) && !except.iter().any(|pattern| matches(name, pattern)) && !chosen.contains(*name) {
            chosen.push(String::clone(name));
        }
    }
    if chosen.is_empty() { Err("together they choose none".into()) } else { Ok(chosen) }
}

proptest! {
    #![proptest_config(crate::seeded(1024))]

    #[test]
    fn choosing_agrees_with_a_plain_reference(
        strays in vec(NAME, 0..4),
        members in btree_map(NAME, (btree_map(select(WORDS), select(WORDS), 0..3), prop::bool::weighted(0.85)), 0..7),
        wanted in vec(PATTERN, 1..4),
        except in vec(NAME, 0..2).prop_union(vec(PATTERN, 0..3)),
        terms in vec((select(WORDS), prop::option::of(select(WORDS)), any::<bool>()), 0..3),
    ) {
        let mut keys = (0..).map(|seed| PrivateKey::from_seed(&[seed; 32]).public().clone());
        let (mut peers, mut fleet) = (Peers::default(), Contents::default());
        for (name, key) in strays.iter().zip(&mut keys) {
            peers.push(Peer::new(name.clone(), key, Verbs(Vec::new())));
        }
        for ((name, (labels, listens)), key) in members.clone().into_iter().zip(keys) {
            let mut peer = Peer::new(name.clone(), key.clone(), Verbs(Vec::new()));
            peer.listens = listens;
            peers.push(peer);
            fleet.members.push(Member { name, key, labels: Labels::new(labels).unwrap(), listens });
        }
        let selectors = terms.iter().map(|term| text(term).parse().unwrap()).collect();
        let choice = Choice::new(Some(wanted.join(",")), &except, selectors).unwrap();
        let choose = |count_by| choice.choose(&peers, Some(&fleet), count_by, "nobody");
        match (choose(CountBy::EachDestination), reference(&strays, &members, &wanted, &except, &terms)) {
            (Ok(nodes), Ok(expected)) => {
                prop_assert_eq!(&Vec::from_iter(nodes.iter().map(|node| node.destination())), &expected);
                for node in &nodes {
                    prop_assert_eq!(node.is_member, !strays.iter().any(|name| name == node.destination()));
                }
                // Lines of one name that stood apart would each get a message.
                let lines = choose(CountBy::EachLine).unwrap();
                let mut names = Vec::from_iter(lines.iter().map(|node| node.destination()));
                names.dedup();
                prop_assert!(choice.pattern().is_some() || names == expected, "{names:?}");
            }
            (Err(error), Err(part)) => prop_assert!(error.contains(&part), "{error} lacks {part}"),
            (chosen, expected) => prop_assert!(false, "{:?}, and not {expected:?}", chosen.map(|nodes| nodes.len())),
        }
    }
}
