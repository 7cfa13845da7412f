//! Suggestions for mistyped names.

/// `; did you mean …?`, or nothing when no known name is close.
pub fn hint(typed: &str, known: &[&str]) -> String {
    let typed = typed.to_lowercase();
    known
        .iter()
        // A long text has most letters of any short name, and is no slip of the finger.
        .filter(|name| typed.len() <= name.len() + 16)
        .map(|name| (strsim::jaro_winkler(&typed, &name.to_lowercase()), name))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| format!("; did you mean `{name}`?"))
        .unwrap_or_default()
}

/// `; the nearest is …`, however far that is. A known word that ends in the typed one comes first.
pub fn nearest<T: AsRef<str>>(typed: &str, known: impl Iterator<Item = T>) -> String {
    let typed = format!("{typed:.255}").to_lowercase();
    let distance = |word: &T| {
        let word = word.as_ref().to_lowercase();
        (!word.strip_suffix(&typed).is_some_and(|rest| rest.ends_with('.')), strsim::osa_distance(&typed, &word))
    };
    known.min_by_key(distance).map(|word| format!("; the nearest is `{}`", word.as_ref())).unwrap_or_default()
}
