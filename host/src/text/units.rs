//! Durations in Go's spelling, and sizes in bytes.

use std::time::Duration;

const SECOND: u128 = 1_000_000_000;
const TIME_UNITS: [(&str, u128); 8] = [
    ("ns", 1),
    ("us", 1_000),
    ("\u{b5}s", 1_000),
    ("\u{3bc}s", 1_000),
    ("ms", 1_000_000),
    ("s", SECOND),
    ("m", 60 * SECOND),
    ("h", 3600 * SECOND),
];
const SIZE_UNITS: [(&str, u128); 7] = [
    ("b", 1),
    ("kb", 1_000),
    ("mb", 1_000_000),
    ("gb", 1_000_000_000),
    ("kib", 1 << 10),
    ("mib", 1 << 20),
    ("gib", 1 << 30),
];

/// Such as `1 node` or `2 nodes`.
pub fn counted(count: usize, what: &str) -> String {
    format!("{count} {what}{}", if count == 1 { "" } else { "s" })
}

/// In the largest unit that holds it exactly.
pub fn show_duration(duration: Duration) -> String {
    let nanos = duration.as_nanos();
    let (unit, size) = TIME_UNITS.iter().rev().find(|(_, size)| nanos.is_multiple_of(*size)).unwrap_or(&TIME_UNITS[0]);
    format!("{}{unit}", nanos / size)
}

/// Nanoseconds, with the sign that Go allows.
pub fn signed_duration(text: &str) -> Result<i64, String> {
    let invalid =
        || format!("{} is not a duration: write a number and a unit (ns, us, ms, s, m or h), as in 1m30s", shown(text));
    let mut rest = text.strip_prefix(['-', '+']).unwrap_or(text);
    if rest == "0" {
        return Ok(0);
    }
    let mut total: u128 = 0;
    loop {
        total = total.saturating_add(quantity(&mut rest, &TIME_UNITS).ok_or_else(invalid)?);
        if rest.is_empty() {
            break;
        }
    }
    let total = i64::try_from(total).map_err(|_| format!("{} is longer than 292 years", shown(text)))?;
    Ok(if text.starts_with('-') { -total } else { total })
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let nanos = u64::try_from(signed_duration(text)?).map_err(|_| format!("{} is negative", shown(text)))?;
    Ok(Duration::from_nanos(nanos))
}

/// For a flag where 0 would mean nothing.
pub fn some_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|duration| !duration.is_zero()).ok_or("it must be longer than 0".into())
}

/// A duration in a file, where `5 S` means what `5s` does.
pub fn typed_duration(text: &str) -> Result<Duration, String> {
    duration(&compact(text))
}

pub fn size(text: &str) -> Result<u64, String> {
    let compact = compact(text);
    let mut rest = compact.as_str();
    quantity(&mut rest, &SIZE_UNITS).filter(|_| rest.is_empty()).and_then(|bytes| bytes.try_into().ok()).ok_or_else(
        || format!("{} is not a size: write a number and a unit (KiB, MiB or GiB), as in 128MiB", shown(text)),
    )
}

/// A long text is not quoted: it may be a secret in the wrong place.
fn shown(text: &str) -> String {
    if text.len() <= 32 { format!("`{text}`") } else { "this".into() }
}

/// In lower case, without the spaces beside a unit. A space between two digits stays, as an error.
fn compact(text: &str) -> String {
    let mut compact = String::new();
    for word in text.split_whitespace() {
        if !compact.ends_with(char::is_alphabetic) && !word.starts_with(char::is_alphabetic) && !compact.is_empty() {
            compact.push(' ');
        }
        compact.push_str(&word.to_lowercase());
    }
    compact
}

/// Takes one decimal number and its unit off the front of `rest`.
fn quantity(rest: &mut &str, units: &[(&str, u128)]) -> Option<u128> {
    let in_number = |char: char| char.is_ascii_digit() || char == '.';
    let (number, tail) = rest.split_at(rest.find(|char| !in_number(char))?);
    let (unit, tail) = tail.split_at(tail.find(in_number).unwrap_or(tail.len()));
    let &(_, scale) = units.iter().find(|(name, _)| *name == unit)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.contains('.') || (whole.is_empty() && fraction.is_empty()) {
        return None;
    }
    let value = |digits: &str| {
        digits.bytes().fold(0_u128, |sum, digit| sum.saturating_mul(10).saturating_add((digit - b'0').into()))
    };
    let fraction = &fraction[..fraction.len().min(20)];
    *rest = tail;
    Some(
        value(whole).saturating_mul(scale).saturating_add(value(fraction) * scale / 10_u128.pow(fraction.len() as u32)),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_spelled_as_in_go() {
        for (text, nanos) in [
            ("0", 0),
            ("+5s", 5_000_000_000),
            ("-1ms", -1_000_000),
            (".5s", 500_000_000),
            ("1.s", 1_000_000_000),
            ("1.5h", 5_400_000_000_000),
            ("1h2m3s4ms", 3_723_004_000_000),
            ("3µs2us1ns", 5_001),
        ] {
            assert_eq!(signed_duration(text), Ok(nanos), "{text}");
        }
        for text in ["", "5", "s", ".s", "1d", "1.2.3s", "5 s", "5S", "1s-1s", "--1s", "3000000h"] {
            assert!(signed_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn files_may_space_and_capitalise_units() {
        assert_eq!(typed_duration("1 M 30 S"), Ok(Duration::from_secs(90)));
        assert!(typed_duration("1 5s").is_err());
        assert_eq!(size("1.5 MiB"), Ok(3 << 19));
        assert_eq!(size("2mb"), Ok(2_000_000));
        assert!(size("128").is_err() && size("1MiB1").is_err());
    }
}
