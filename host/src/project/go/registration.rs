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

/// Stands for the SDK's import path in code whose strings and comments are blanked.
const SDK_PATH: &str = "@";

/// What a file uses of the SDK, by whichever name it imports that.
fn sdk_calls(code: &str) -> Result<Vec<String>> {
    let imports = Regex::new(r"\b(?:func|var|const|type)\b")?.split(code).next().unwrap_or_default();
    let mut calls = Vec::new();
    for import in Regex::new(&format!(r"(?:import\b)?[ \t]*([^\s(;]*?)[ \t]*{SDK_PATH}"))?.captures_iter(imports) {
        let call = match &import[1] {
            "." => r"[{;\n]\s*(\w+)[(\[]".into(),
            name => {
                format!(r"[^.\w]{}\.\s*(\w+)", regex_lite::escape(if name.is_empty() { sdk::MODULE } else { name }))
            }
        };
        calls.extend(Regex::new(&call)?.captures_iter(code).map(|found| found[1].to_owned()));
    }
    Ok(calls)
}

pub fn check(project: &Path, packages: &[Package]) -> Result<()> {
    let not_code = Regex::new(r#"//.*|(?s:/\*.*?\*/)|`[^`]*`|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'"#)?;
    let (mut files, mut calls) = (Vec::new(), Vec::new());
    for package in
        packages.iter().filter(|package| package.name == "main" || package.imports.contains(&sdk::MODULE.into()))
    {
        for path in package.go_files.iter().map(|name| package.dir.join(name)) {
            let text = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
            let blank = |found: &Captures| match found[0].trim_matches(['"', '`']) {
                sdk::MODULE => SDK_PATH.into(),
                _ => "\n".repeat(found[0].matches('\n').count()) + " ",
            };
            let code = not_code.replace_all(&String::from_utf8_lossy(&text), blank).into_owned();
            calls.extend(sdk_calls(&code)?);
            files.push((path, code));
        }
    }
    let words = || files.iter().flat_map(|(_, code)| code.split(|it: char| !it.is_alphanumeric() && it != '_'));
    let declaration = Regex::new(r"(?m)^(?:func|var) (?:\([^)]*\) )?(\w+)")?;
    let message = Regex::new(r"\bMessage\b")?;
    let declared = Vec::from_iter(files.iter().flat_map(|(path, code)| {
        declaration.captures_iter(code).filter_map(move |found| Some((path, code, found.get(1)?)))
    }));
    let is_used = |name: &str| {
        words().filter(|word| *word == name).count() > declared.iter().filter(|(.., it)| it.as_str() == name).count()
    };
    let is_called = |call: &str| calls.iter().any(|it| it == call);

    ensure!(is_called("Handle"), "the policy has no handler: call `remaphore.Handle(handle)` in main");
    for (path, code, found) in declared.iter().filter(|(path, ..)| path.starts_with(project)) {
        let (name, path) = (found.as_str(), path.strip_prefix(project)?.display());
        let plain = name.to_lowercase().replace('_', "");
        let Some((call, _)) = MEANT_FOR.iter().find(|(_, names)| names.contains(&&*plain)) else { continue };
        // A helper may have such a name too, but it takes no message.
        let takes_message = code[found.end()..].lines().next().is_some_and(|rest| message.is_match(rest));
        if !is_called(call) && (takes_message || !is_used(name)) {
            let line = code[..found.start()].matches('\n').count() + 1;
            bail!("{path}:{line}: `{name}` is not registered: call `remaphore.{call}({name})` in main, or rename it");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_from_the_sdk_counts_as_its_call() {
        for (import, call) in [
            ("import @", "remaphore.Handle(h)"),
            ("import (\n\t \n\t@\n)", "remaphore.\n\tHandle(h)"),
            ("import ( ;@; )", "remaphore.Handle(h)"),
            ("import imported @", "imported.Handle(h); remaphore.Matches(m)"),
            ("import (r@)", "r.Handle[string](h)"),
            ("import . @", "Handle(h)"),
        ] {
            let others =
                "type t struct{ Matches []int }\nfunc (t) Matches() { x.Matches(); x.remaphore.Matches(); return x @ }";
            let code = format!("package main\n{import}\n{others}\nfunc main() {{ {call} }}");
            assert_eq!(sdk_calls(&code).unwrap(), ["Handle"], "{import}");
        }
    }
}
