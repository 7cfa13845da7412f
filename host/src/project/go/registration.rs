//! Finding a policy's functions that were written and never registered.
//!
//! Go accepts a function that nothing uses, and a `matches` that is ignored would accept every message.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use regex_lite::{Captures, Regex};

use super::packages::Package;
use super::sdk;

/// Each of the SDK's calls, and the names, in lower case and with no `_`, of functions that are meant for it.
const MEANT_FOR: [(&str, &[&str]); 2] = [
    ("Matches", &["matches", "match", "matcher", "matchs"]),
    ("CheckSettings", &["checksettings", "checksetting", "validatesettings"]),
];

pub fn check(project: &Path, packages: &[Package]) -> Result<()> {
    let not_code = Regex::new(r#"//.*|(?s:/\*.*?\*/)|`[^`]*`|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'"#)?;
    let mut files = Vec::new();
    for package in
        packages.iter().filter(|package| package.name == "main" || package.imports.contains(&sdk::MODULE.into()))
    {
        for path in package.go_files.iter().map(|name| package.dir.join(name)) {
            let text = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
            let only_newlines = |found: &Captures| "\n".repeat(found[0].matches('\n').count()) + " ";
            files.push((path, not_code.replace_all(&String::from_utf8_lossy(&text), only_newlines).into_owned()));
        }
    }
    let words = || files.iter().flat_map(|(_, code)| code.split(|it: char| !it.is_alphanumeric() && it != '_'));
    let declaration = Regex::new(r"(?m)^(?:func|var) (?:\([^)]*\) )?(\w+)")?;
    let declared = Vec::from_iter(files.iter().flat_map(|(path, code)| {
        declaration.captures_iter(code).filter_map(move |found| Some((path, code, found.get(1)?)))
    }));
    let is_used = |name: &str| {
        words().filter(|word| *word == name).count() > declared.iter().filter(|(.., it)| it.as_str() == name).count()
    };

    ensure!(is_used("Handle"), "the policy has no handler: call `remaphore.Handle(handle)` in main");
    for (path, code, found) in declared.iter().filter(|(path, ..)| path.starts_with(project)) {
        let (name, path) = (found.as_str(), path.strip_prefix(project)?.display());
        let plain = name.to_lowercase().replace('_', "");
        let Some((call, _)) = MEANT_FOR.iter().find(|(_, names)| names.contains(&&*plain)) else { continue };
        // A helper may have such a name too, but it takes no message.
        let takes_message = code[found.end()..].lines().next().is_some_and(|rest| rest.contains("remaphore.Message"));
        if !is_used(call) && (takes_message || !is_used(name)) {
            let line = code[..found.start()].matches('\n').count() + 1;
            bail!("{path}:{line}: `{name}` is not registered: call `remaphore.{call}({name})` in main, or rename it");
        }
    }
    Ok(())
}
