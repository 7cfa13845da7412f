//! `policy inspect` and `policy list`: what a policy is, in plain words. Nothing is compiled or run.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Result;

use super::report::field;
use crate::manifest::{Manifest, Module, manifests, stock};
use crate::sandbox::{self, ProgramKind, WIT_VERSION};
use crate::terminal::{OrExit, Outcome, output};
use crate::text::escape;

/// What an import is for, by the start of its name. The first that fits counts.
const PURPOSES: [(&str, &str); 18] = [
    ("remaphore:policy/types", "the message"),
    ("remaphore:policy/settings", "its settings"),
    ("remaphore:policy/node", "facts about the node"),
    ("remaphore:policy/log", "the log"),
    ("remaphore:policy/state", "state, if granted"),
    ("remaphore:policy/commands", "commands, if granted"),
    ("remaphore:policy/messages", "sending, if granted"),
    ("remaphore:stock/", "help with commands and files, if those are granted"),
    ("wasi:cli/environment", "variables, if granted"),
    ("wasi:cli/", "standard streams and exit"),
    ("wasi:io/", "streams"),
    ("wasi:clocks/", "clocks"),
    ("wasi:random/", "randomness"),
    ("wasi:filesystem/", "files, if granted"),
    ("wasi:http/", "HTTP, if granted"),
    ("wasi:sockets/", "sockets, which are always denied"),
    ("wasi_snapshot_preview1::", "WASI preview 1: clocks and randomness, and files and variables if granted"),
    ("", "not provided by this remaphore"),
];

pub fn list() -> Outcome {
    output::print(
        stock::ALL
            .iter()
            .map(|policy| format!("{}{:8} {}\n", stock::PREFIX, policy.name, policy.about))
            .collect::<String>(),
    )
}

pub fn inspect(source: &Path) -> Outcome {
    let pages =
        manifests(source, "".as_ref()).and_then(|manifests| manifests.iter().map(page).collect::<Result<Vec<_>>>());
    output::print(pages.or_usage()?.join("\n"))
}

fn page(manifest: &Manifest) -> Result<String> {
    let wasm = manifest.read_module()?;
    let sha256 = manifest.check_pin(&wasm)?;
    let description = sandbox::describe(&wasm).map_err(|cause| manifest.module_error(&cause))?;
    let module = match &manifest.module.0 {
        Module::Stock(policy) => format!("{}{}", stock::PREFIX, policy.name),
        Module::File(path) => path.display().to_string(),
    };
    let kind = match description.kind {
        ProgramKind::Policy => "a policy component",
        ProgramKind::CliComponent => "a WASI command (a wasi:cli component), which accepts whatever reaches it",
        ProgramKind::Preview1 => "a WASI command (a preview 1 module), which accepts whatever reaches it",
    };
    let wit = match (&description.wit, description.check_version()) {
        (_, Err(error)) => error.to_string(),
        (Some(version), _) => format!("remaphore:policy@{version}; this remaphore has {WIT_VERSION}"),
        (None, _) => "none".into(),
    };
    let guards: Vec<_> = manifest.guards.iter().map(|(guard, _)| guard.display().to_string()).collect();
    let limits = &manifest.limits;
    Ok([
        field("name", &manifest.name.0),
        field("module", format!("{module}, {} bytes", wasm.len())),
        field("kind", kind),
        field("sha256", format!("{sha256} ({})", if manifest.sha256.is_some() { "pinned" } else { "not pinned" })),
        field("wit", wit),
        items("imports", &imports(&description.imports), "nothing"),
        field("verbs", manifest.verbs.as_ref().map_or("any".into(), ToString::to_string)),
        items("guards", &guards, "none"),
        manifest.lock.as_ref().map(|(lock, _)| field("lock", lock.to_string())).unwrap_or_default(),
        items("grants", &grants(manifest), "nothing"),
        field(
            "limits",
            format!("time {}, memory {}, concurrency {}", limits.time.1, limits.memory.1, limits.concurrency),
        ),
    ]
    .concat())
}

fn items(name: &str, lines: &[String], none: &str) -> String {
    let lines: String = lines.iter().map(|line| format!("  {}\n", escape::line(line))).collect();
    if lines.is_empty() { field(name, none) } else { format!("{name}:\n{lines}") }
}

fn imports(names: &BTreeSet<String>) -> Vec<String> {
    let mut rest: Vec<&str> = names.iter().map(String::as_str).collect();
    let group = |(prefix, purpose): &(&str, &str)| {
        let found: Vec<_> = rest
            .extract_if(.., |name| name.starts_with(prefix))
            .map(|name| name.trim_start_matches("wasi_snapshot_preview1::"))
            .collect();
        (!found.is_empty()).then(|| format!("{purpose} ({})", found.join(", ")))
    };
    PURPOSES.iter().filter_map(group).collect()
}

fn grants(manifest: &Manifest) -> Vec<String> {
    let grants = &manifest.grants;
    let access = |writable| if writable { "read and write" } else { "read" };
    let mut lines: Vec<_> = grants
        .folders
        .iter()
        .map(|(folder, _)| format!("{} {}", access(folder.writable), folder.path.display()))
        .collect();
    lines.extend(grants.env.iter().map(|name| format!("see the variable {name}")));
    lines.extend(grants.http.iter().map(|origin| format!("make HTTP requests to {origin}")));
    lines.extend(grants.state.then(|| "keep state".into()));
    lines.extend(grants.send.iter().map(|(verbs, _)| format!("send the verbs {verbs}")));
    for (name, (command, _)) in &grants.commands {
        let slots: String =
            command.slots.iter().map(|(slot, (pattern, _))| format!(", with {slot} matching `{pattern}`")).collect();
        let env: String = command.env.iter().map(|(name, _)| format!(", with {name} set")).collect();
        lines.push(format!("run the command {name}, outside the sandbox: {:?}{slots}{env}", command.argv));
    }
    lines
}
