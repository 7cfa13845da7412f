//! Folded names, as in `web[1-40,42]`, unfold to exactly those that were given.

use proptest::collection::btree_set;
use proptest::prelude::*;
use remaphore::text::fold;

use crate::unfold;

/// Few shapes, so that runs are common: with leading zeros, with several numbers, and past 64 bits.
const NAME: &str = r"(w|é-|)(0?[0-9]|0?1[01]|0?99|100|1844674407370955161[4-7]|)(\.dc[1-3])?";

proptest! {
    #![proptest_config(crate::seeded(512))]

    #[test]
    fn no_name_is_lost_or_invented(names in btree_set(NAME.prop_filter("a name", |name| !name.is_empty()), 1..120)) {
        let names = Vec::from_iter(names.iter().map(String::as_str));
        let folded = fold::names(&names);
        prop_assert_eq!(&unfold::sorted_names(&folded), &names, "{}", folded);
    }
}
