//! The rules of `host/src` that docs/architecture.md states.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};

/// A folder imports only from the rows below its own.
const ROWS: &[&[&str]] = &[
    &["bin"],
    &["ctl"],
    &["cli"],
    &["listen", "send", "project"],
    &["policy", "fleet", "kept", "lock"],
    &["sandbox"],
    &["broker", "store", "audit"],
    &["manifest", "config"],
    &["terminal"],
    &["os"],
    &["protocol"],
    &["text"],
];

/// Words of code, and the only folders that may use them.
const CONFINED: &[(&[&str], &[&str])] = &[
    (&["wasmtime", "wasmtime_wasi", "wasmtime_wasi_http", "wiggle"], &["sandbox"]),
    (&["async_nats"], &["broker"]),
    (&["redb"], &["store"]),
    (&["libc", "rustix", "sd_notify"], &["os"]),
    (&["unsafe"], &["os", "sandbox"]),
];
const PURE_FOLDERS: [&str; 2] = ["protocol", "text"];
const IMPURE_WORDS: [&str; 10] =
    ["tokio", "async", "tracing", "fs", "io", "net", "env", "process", "SystemTime", "Instant"];

/// Such as `["sandbox", "engine"]`. That of a `mod.rs` is its folder's.
type Module = Vec<String>;

#[derive(Default)]
struct Source {
    words: BTreeSet<String>,
    /// As written, such as `["super", "host", "Host"]`.
    paths: Vec<Vec<String>>,
}

impl Source {
    /// `use a::{b, c}` gives the paths `a::b` and `a::c`.
    fn scan(&mut self, tokens: TokenStream, prefix: &[String]) {
        let (mut path, mut colons) = (prefix.to_vec(), 2);
        for token in tokens.into_iter().chain(";".parse::<TokenStream>().unwrap()) {
            if matches!(&token, TokenTree::Punct(mark) if mark.as_char() == ':') {
                colons += 1;
                continue;
            }
            if std::mem::take(&mut colons) != 2 {
                self.paths.push(std::mem::replace(&mut path, prefix.to_vec()));
            }
            match token {
                TokenTree::Ident(word) => {
                    self.words.insert(word.to_string());
                    path.push(word.to_string());
                }
                TokenTree::Group(group) => self.scan(group.stream(), &std::mem::replace(&mut path, prefix.to_vec())),
                _ => {}
            }
        }
    }
}

/// A glob, another name for the crate, or anything in lib.rs but its modules.
fn hides_imports(line: &str, is_root: bool) -> bool {
    let declares_module = line.trim_start().trim_start_matches("pub ").starts_with("mod ");
    let is_code = !(line.is_empty() || line.starts_with(['/', '#']));
    ["crate::*", "super::*", "use crate as", "use super as"].iter().any(|words| line.contains(words))
        || (is_root && is_code && !declares_module)
}

fn read(folder: &Path, module: &[String], sources: &mut BTreeMap<Module, Source>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let own = [module, &Vec::from_iter((name != "mod" && name != "lib").then_some(name))].concat();
        if path.is_dir() {
            read(&path, &own, sources);
        } else {
            assert!(!module.is_empty() || own.is_empty(), "{} lies loose beside lib.rs", path.display());
            let text = fs::read_to_string(&path).unwrap();
            // A file's own tests come last, and their `super` is the file.
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            if let Some(line) = code.lines().find(|line| hides_imports(line, own.is_empty())) {
                panic!("{} has a line whose imports this test cannot follow: {line}", path.display());
            }
            sources.entry(own).or_default().scan(code.parse().unwrap(), &[]);
        }
    }
}

fn sources() -> BTreeMap<Module, Source> {
    let mut sources = BTreeMap::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut sources);
    sources.remove(&Module::new());
    sources
}

/// Each file, with each other file that it names.
fn imports() -> BTreeSet<(Module, Module)> {
    let sources = sources();
    let mut imports = BTreeSet::new();
    for (from, source) in &sources {
        for path in source.paths.iter().filter(|path| path.len() > 1) {
            let mut to = from.clone();
            for word in path {
                match word.as_str() {
                    "crate" | "remaphore" if *word == path[0] => to.clear(),
                    "super" => drop(to.pop()),
                    "self" => {}
                    _ if sources.contains_key(&[&to[..], std::slice::from_ref(word)].concat()) => to.push(word.clone()),
                    _ => break,
                }
            }
            if to != *from && !to.is_empty() {
                imports.insert((from.clone(), to));
            }
        }
    }
    let seen =
        |from: [&str; 2], to: [&str; 2]| imports.contains(&(from.map(Into::into).into(), to.map(Into::into).into()));
    assert!(seen(["listen", "intake"], ["protocol", "trust"]) && seen(["listen", "intake"], ["listen", "backlog"]));
    imports
}

#[test]
fn a_folder_imports_only_from_the_rows_below_its_own() {
    let row = |module: &Module| {
        ROWS.iter().position(|row| row.contains(&&*module[0])).unwrap_or_else(|| panic!("{} has no row", module[0]))
    };
    for (from, to) in imports().iter().filter(|(from, to)| from[0] != to[0]) {
        assert!(row(from) < row(to), "{} imports {}", from.join("/"), to.join("/"));
    }
}

/// Within a folder, each of its subfolders counts as one file.
#[test]
fn the_files_of_a_folder_form_no_circle() {
    let apart = |(from, to): (Module, Module)| {
        let shared = from.iter().zip(&to).take_while(|(a, b)| a == b).count();
        [from, to]
            .map(|module| format!("{}/{}", module[..shared].join("/"), module.get(shared).map_or("mod", |name| name)))
    };
    let mut left: BTreeSet<_> = imports().into_iter().map(apart).collect();
    // An import can be part of a circle only if one leads to it, and one leads on.
    loop {
        let before = left.clone();
        left.retain(|[from, to]| {
            before.iter().any(|[_, end]| end == from) && before.iter().any(|[start, _]| start == to)
        });
        if left == before {
            break;
        }
    }
    assert!(left.is_empty(), "these imports form a circle: {left:?}");
}

#[test]
fn each_library_stays_in_its_folder_and_the_protocol_does_no_io() {
    for (module, source) in sources() {
        let folder = module[0].as_str();
        let foreign = CONFINED.iter().filter(|(_, folders)| !folders.contains(&folder)).flat_map(|(words, _)| *words);
        for word in foreign.chain(IMPURE_WORDS.iter().filter(|_| PURE_FOLDERS.contains(&folder))) {
            assert!(!source.words.contains(*word), "{} uses `{word}`", module.join("/"));
        }
    }
}
