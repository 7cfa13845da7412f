//! Many names in few characters, as in `web[1-40,42]`.

use std::collections::BTreeMap;

/// Fewer names than this are clearer when written out.
const FOLD_FROM: usize = 3;
/// How many of a name's numbers are tried, from its end.
const NUMBERS_TRIED: usize = 4;

/// Folds by the number that makes the text shortest. `names` are sorted and distinct.
pub fn names(names: &[&str]) -> String {
    (0..NUMBERS_TRIED).map(|from_end| by_number(names, from_end)).min_by_key(String::len).unwrap_or_default()
}

fn by_number(names: &[&str], from_end: usize) -> String {
    let mut families: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for name in names {
        let (head, digits, tail) = split(name, from_end).unwrap_or((name, "", ""));
        families.entry((head, tail, digits.is_empty())).or_default().push(digits);
    }
    let family = |((head, tail, _), mut numbers): ((&str, &str, bool), Vec<&str>)| {
        numbers.sort_unstable_by_key(|digits| (digits.len(), *digits));
        if numbers.len() < FOLD_FROM {
            return numbers.iter().map(|digits| format!("{head}{digits}{tail}")).collect::<Vec<_>>().join(",");
        }
        let run = |run: &[&str]| match run {
            [first, .., last] => format!("{first}-{last}"),
            alone => alone.concat(),
        };
        format!("{head}[{}]{tail}", numbers.chunk_by(|a, b| follows(a, b)).map(run).collect::<Vec<_>>().join(","))
    };
    families.into_iter().map(family).collect::<Vec<_>>().join(",")
}

/// What stands before one of a name's numbers, its digits, and what stands after it.
fn split(name: &str, from_end: usize) -> Option<(&str, &str, &str)> {
    let (mut start, mut end) = (name.len(), 0);
    for _ in 0..=from_end {
        end = name[..start].rfind(|char: char| char.is_ascii_digit())? + 1;
        start = name[..end].trim_end_matches(|char: char| char.is_ascii_digit()).len();
    }
    Some((&name[..start], &name[start..end], &name[end..]))
}

/// Leading zeros count: `09` is followed by `10`, and `9` not by `010`.
fn follows(earlier: &str, later: &str) -> bool {
    let next = earlier.parse::<u64>().ok().and_then(|number| number.checked_add(1));
    next.is_some_and(|next| format!("{next:0width$}", width = earlier.len()) == later)
}

#[cfg(test)]
mod tests {
    #[test]
    fn runs_are_folded_and_no_name_is_lost_or_invented() {
        for (all, folded) in [
            ("web1 web10 web11 web2 web3 web9 web13", "web[1-3,9-11,13]"),
            ("db1 db2 web", "db1,db2,web"),
            ("n08 n09 n10 n7 n011", "n[7,08-10,011]"),
            ("w1.dc1 w2.dc1 w3.dc1 w1.dc2 w2.dc2 w3.dc2", "w[1-3].dc1,w[1-3].dc2"),
            ("é é1 é2 é3", "é[1-3],é"),
            ("a18446744073709551615 a18446744073709551616 a1", "a[1,18446744073709551615,18446744073709551616]"),
        ] {
            assert_eq!(super::names(&Vec::from_iter(all.split(' '))), folded);
        }
    }
}
