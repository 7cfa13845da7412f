//! The rules of the revision chain, against a plain reference.

use std::collections::BTreeSet;

use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use remaphore::protocol::PrivateKey;
use remaphore::protocol::fleet::{ContentHash, Header, Part, Pin, Revision, Signed, Signers};

use crate::{Damage, seeded};

const KEYS: u8 = 6;

fn key(seed: u8) -> PrivateKey {
    PrivateKey::from_seed(&[seed; 32])
}

/// The signers' seeds, and their threshold.
type Board = (BTreeSet<u8>, usize);

fn board() -> impl Strategy<Value = Board> {
    btree_set(0..KEYS, 1..4).prop_flat_map(|seeds| (1..=seeds.len()).prop_map(move |needed| (seeds.clone(), needed)))
}

fn header((seeds, threshold): &Board, after: Option<&Revision>) -> Header {
    let keys = seeds.iter().map(|seed| (format!("admin{seed}"), key(*seed).public().clone())).collect();
    Header {
        fleet: "acme".into(),
        id: ContentHash::of(b"id"),
        number: after.map_or(1, |after| after.number() + 1),
        previous: after.map(Revision::hash),
        time_ns: 1,
        expires_after_ns: None,
        signers: Signers { keys, threshold: *threshold },
        rules: Part::of(b""),
    }
}

fn first(board: &Board) -> Revision {
    let signed = Signed::new(header(board, None));
    Revision::pinned(&Pin { fleet: "acme".into(), number: 1, hash: signed.hash() }, signed.text().as_bytes()).unwrap()
}

fn signed(header: Header, seeds: impl IntoIterator<Item = u8>) -> String {
    seeds.into_iter().fold(Signed::new(header), |signed, seed| signed.sign(&key(seed))).encode()
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn a_revision_counts_just_if_it_meets_the_old_threshold_and_the_new(
        start in board(),
        steps in vec((prop::option::of(board()), btree_set(0..KEYS, 0..6)), 1..8),
    ) {
        let (mut board, mut live, mut taken) = (start.clone(), first(&start), Vec::<String>::new());
        for (new, signing) in steps {
            let new = new.unwrap_or(board.clone());
            let entry = signed(header(&new, Some(&live)), signing.clone());
            let counts = [&board, &new].iter().all(|(seeds, needed)| seeds.intersection(&signing).count() >= *needed);
            let next = live.next(entry.as_bytes());
            prop_assert_eq!(next.is_some(), counts);
            if let Some(next) = next {
                prop_assert_eq!(next.previous(live.signed().text().as_bytes()).map(|it| it.hash()), Some(live.hash()));
                (board, live) = (new, next);
                taken.push(entry);
            }
            prop_assert!(taken.iter().all(|earlier| live.next(earlier.as_bytes()).is_none()), "it went back");
        }
    }

    #[test]
    fn one_key_never_counts_twice(twice_in_the_header: bool) {
        let mut two = header(&([0, 1].into(), 2), None);
        if twice_in_the_header {
            two.signers.keys.values_mut().for_each(|own| *own = key(0).public().clone());
        }
        let root = Signed::new(two.clone());
        let live = Revision::pinned(&Pin { fleet: "acme".into(), number: 1, hash: root.hash() }, root.text().as_bytes());
        let entry = signed(Header { number: 2, previous: Some(root.hash()), ..two }, [0]);
        let doubled = format!("{entry}{}\n", entry.lines().last().unwrap());
        prop_assert!([entry, doubled].iter().all(|entry| live.as_ref().unwrap().next(entry.as_bytes()).is_none()));
    }

    #[test]
    fn a_signed_header_that_is_not_bound_to_the_last_does_not_count(board in board(), fault in 0..5) {
        let live = first(&board);
        let mut next = header(&board, Some(&live));
        match fault {
            0 => next.number += 1,
            1 => next.number -= 1,
            2 => next.previous = Some(ContentHash::of(b"another")),
            3 => next.id = ContentHash::of(b"another"),
            _ => next.fleet = "other".into(),
        }
        prop_assert!(live.next(signed(next, 0..KEYS).as_bytes()).is_none());
    }

    #[test]
    fn damage_never_makes_another_revision(board in board(), damage in Damage::with(&["\n", " ", "1", "\"", ","])) {
        let live = first(&board);
        let entry = signed(header(&board, Some(&live)), board.0.clone());
        let hash = live.next(entry.as_bytes()).unwrap().hash();
        let damaged = damage.apply(entry.as_bytes());
        prop_assert!(live.next(&damaged).is_none_or(|next| next.hash() == hash));
        prop_assert!(Revision::kept(&live.pin(), &damaged).is_none_or(|kept| kept.hash() == hash));
        prop_assert!(remaphore::protocol::wire::parse(entry.as_bytes()).is_err());
    }
}
