//! Any text as `--where`, `-D` and `--except`, a line each, and then as names to fold: no panic, no choice that is
//! wider than its words, and no name lost or invented.

#![no_main]

#[path = "../../host/tests/properties/unfold.rs"]
mod unfold;

use std::collections::BTreeSet;
use std::sync::LazyLock;

use remaphore_fuzz::protocol::choice::Choice;
use remaphore_fuzz::protocol::destination::matches;
use remaphore_fuzz::protocol::expected::CountBy;
use remaphore_fuzz::protocol::fleet::{Contents, Labels, Member, Selector};
use remaphore_fuzz::protocol::{Peer, Peers, PrivateKey, Verbs};
use remaphore_fuzz::text::fold;

/// In the order of their names.
const MEMBERS: [(&str, &str); 4] = [
    ("a.db1", "role=db,site=fra"),
    ("a.web1", "role=web,site=fra"),
    ("a.web2", "role=web,site=ams,canary=y"),
    ("b", "role=web"),
];

static FLEET: LazyLock<(Contents, Peers)> = LazyLock::new(|| {
    let (mut fleet, mut peers) = (Contents::default(), Peers::default());
    for (seed, (name, labels)) in (0..).zip(MEMBERS) {
        let (key, labels) =
            (PrivateKey::from_seed(&[seed; 32]).public().clone(), Labels::typed(&[labels.into()]).unwrap());
        peers.push(Peer::new(name.into(), key.clone(), Verbs(Vec::new())));
        fleet.members.push(Member { name: name.into(), key, labels, listens: true });
    }
    (fleet, peers)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    let mut lines = text.split('\n').map(|line| Some(line).filter(|line| !line.is_empty()));
    let [selector, wanted, except] = std::array::from_fn(|_| lines.next().flatten());
    choose(selector.and_then(|text| text.parse().ok()), wanted, except);

    let names = BTreeSet::from_iter(lines.flatten());
    let names = Vec::from_iter(names);
    let folded = fold::names(&names);
    if !names.is_empty() && !names.iter().any(|name| name.contains([',', '[', ']'])) {
        assert_eq!(unfold::sorted_names(&folded), names);
    }
});

fn choose(selector: Option<Selector>, wanted: Option<&str>, except: Option<&str>) {
    let (fleet, peers) = &*FLEET;
    let labels = || fleet.members.iter().map(|member| &member.labels);
    if let Some(selector) = selector.as_ref().filter(|selector| selector.check_known(labels()).is_ok()) {
        for (key, value) in selector.excluded() {
            let has = |labels: &Labels| labels.get(key).is_some_and(|own| value.is_none_or(|value| value == own));
            assert!(labels().any(has), "a term that leaves out nobody was let through");
        }
    }
    let flags = Vec::from_iter(except.map(String::from));
    let Ok(choice) = Choice::new(wanted.map(Into::into), &flags, Vec::from_iter(selector.clone())) else { return };
    let Ok(nodes) = choice.choose(peers, Some(fleet), CountBy::EachDestination, "nobody") else { return };
    let [wanted, except] = [wanted.or(Some("**")), except]
        .map(|list| Vec::from_iter(list.iter().flat_map(|list| list.split(',')).map(str::trim)));
    for pattern in wanted.iter().chain(&except) {
        assert!(
            MEMBERS.iter().any(|(name, _)| matches(name, pattern)),
            "a pattern that matches nobody was let through"
        );
    }
    let is_chosen = |member: &&Member| {
        let is_in = |patterns: &[&str]| patterns.iter().any(|pattern| matches(&member.name, pattern));
        is_in(&wanted) && !is_in(&except) && selector.as_ref().is_none_or(|selector| selector.matches(&member.labels))
    };
    let mut chosen = Vec::from_iter(nodes.iter().map(|node| node.destination()));
    chosen.sort_unstable();
    assert_eq!(chosen, Vec::from_iter(fleet.members.iter().filter(is_chosen).map(|member| member.name.as_str())));
    assert!(!chosen.is_empty());
}
