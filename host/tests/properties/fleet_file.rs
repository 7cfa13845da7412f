//! `fleet.toml`, its selectors, and the parts that it becomes.

use std::collections::BTreeMap;

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;
use remaphore::fleet::folder::FleetFile;
use remaphore::protocol::PrivateKey;
use remaphore::protocol::fleet::{
    ContentHash, Contents, Header, HeldRevision, Labels, Part, Parts, Pin, Revision, Selector, Signed,
};

use crate::{Damage, seeded};

const WORDS: &[&str] = &["a", "b", "in"];

fn file(members: u16) -> String {
    let key = |serial: u16| PrivateKey::from_seed(ContentHash::of(&serial.to_le_bytes()).digest()).public().clone();
    let member =
        |serial| format!("[members.\"web.{serial}\"]\nkey = \"{}\"\nlabels = {{ site = \"fra\" }}\n", key(serial));
    format!(
        "name = \"acme\"\nsigners = [\"web.0\"]\nexpires_after = \"720h\"\nrevoked = [\"{}\"]\n{}\
         [[allow]]\nfrom = \"web.0\"\nto = \"**\"\nwhere = \"site in (fra)\"\nverbs = [\"ping\"]\n",
        key(u16::MAX),
        (0..members).map(member).collect::<String>()
    )
}

fn parse(bytes: &[u8]) -> anyhow::Result<Contents> {
    FleetFile::parse("fleet.toml".as_ref(), bytes).and_then(|file| file.check_rules().map(|()| file.contents))
}

/// What a node reads from the parts that a signer makes.
fn through_parts(contents: &Contents) -> Contents {
    let mut parts = Parts::default();
    let signed = Signed::new(Header {
        fleet: contents.name.clone(),
        id: ContentHash::of(b""),
        number: 1,
        previous: None,
        time_ns: 1,
        expires_after_ns: contents.expires_after_ns,
        signers: contents.signers.clone(),
        rules: contents.encode(&mut parts).unwrap(),
    });
    let pin = Pin { fleet: contents.name.clone(), number: 1, hash: signed.hash() };
    HeldRevision::new(Revision::pinned(&pin, signed.text().as_bytes()).unwrap(), &parts).unwrap().contents().clone()
}

#[test]
fn removing_one_of_a_thousand_members_changes_the_rules_and_one_shard() {
    let mut contents = parse(file(1000).as_bytes()).unwrap();
    assert_eq!(through_parts(&contents), contents);
    let (mut before, mut after) = (Parts::default(), Parts::default());
    contents.encode(&mut before).unwrap();
    contents.revoked.insert(contents.members.pop().unwrap().key);
    contents.encode(&mut after).unwrap();
    let fresh = after.all().filter(|bytes| before.get(&Part::of(bytes)).is_none());
    assert_eq!((fresh.count(), after.all().count()), (2, 9));
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn a_damaged_file_is_published_as_it_reads_or_is_refused_by_name(
        damage in Damage::with(&["\n", "\"", "[", "*", "!", "“", "web.1", "threshold = 2\n", "listens = false\n"]),
    ) {
        match parse(&damage.apply(file(2).as_bytes())) {
            Ok(contents) => prop_assert_eq!(through_parts(&contents), contents),
            Err(error) => prop_assert!(error.to_string().starts_with("fleet.toml"), "{error}"),
        }
    }

    #[test]
    fn a_selector_agrees_with_a_plain_reference(
        labels in btree_map(select(WORDS), select(WORDS), 0..3),
        terms in vec((select(WORDS), 0..7, select(WORDS), select(WORDS)), 1..4),
        gap in select(&["", " "][..]),
    ) {
        let judge = |labels: &BTreeMap<&str, &str>, &(key, form, first, second): &(&str, i32, &str, &str)| {
            let own = labels.get(key).copied();
            match form {
                0 => (format!("{key}{gap}={gap}{first}"), own == Some(first)),
                1 => (format!("{key}=={first}"), own == Some(first)),
                2 => (format!("{key}{gap}!={first}"), own.is_some_and(|own| own != first)),
                3 => (format!("{key} in{gap}({first},{gap}{second})"), own == Some(first) || own == Some(second)),
                4 => (format!("{key} notin ({first},{second})"), own.is_some_and(|own| own != first && own != second)),
                5 => (key.to_owned(), own.is_some()),
                _ => (format!("!{key}"), own.is_none()),
            }
        };
        let (texts, verdicts): (Vec<_>, Vec<_>) = terms.iter().map(|term| judge(&labels, term)).unzip();
        let selector: Selector = texts.join(&format!(",{gap}")).parse().unwrap();
        prop_assert_eq!(selector.matches(&Labels::new(labels).unwrap()), !verdicts.contains(&false), "{}", selector);
    }
}
