//! How a reader takes `web[1-40,42]`. The fuzz target `selector` includes this file too.

pub fn sorted_names(folded: &str) -> Vec<String> {
    let (mut names, mut is_in_brackets) = (Vec::new(), false);
    let families = folded.split(|char| {
        is_in_brackets = char == '[' || (is_in_brackets && char != ']');
        char == ',' && !is_in_brackets
    });
    for family in families {
        let [head, runs, tail] = Vec::from_iter(family.split(['[', ']']))[..] else {
            names.push(family.into());
            continue;
        };
        for run in runs.split(',') {
            let Some((first, last)) = run.split_once('-') else {
                names.push(format!("{head}{run}{tail}"));
                continue;
            };
            let (numbers, width) = (first.parse::<u64>().unwrap()..=last.parse().unwrap(), first.len());
            names.extend(numbers.map(|number| format!("{head}{number:0width$}{tail}")));
        }
    }
    names.sort();
    names
}
