//! Starting a project from the templates in `assets`.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use super::folders::write;
use super::language::Language;
use crate::manifest::MAX_NAME;
use crate::terminal::output::print;
use crate::terminal::{Exit, Outcome};

/// A path in the new project, and its text. `{{name}}` stands for the policy's name, and `{{crate}}`
/// for the same without the dots that cargo refuses.
type Template = (&'static str, &'static str);

macro_rules! files {
    ($($path:literal <- $asset:literal),* $(,)?) => {
        &[$(($path, include_str!(concat!("../../assets/", $asset)))),*]
    };
}

const EVERY_LANGUAGE: &[Template] =
    files!["cases.toml" <- "templates/cases.toml", ".gitignore" <- "templates/gitignore"];
const MANIFEST: &[Template] = files!["policy.toml" <- "templates/policy.toml"];

/// Copied into each Rust project, which then builds with no checkout and no published crate.
const SDK: &[Template] = files![
    "sdk/Cargo.toml" <- "sdk/package.toml",
    "sdk/wit/policy.wit" <- "wit/policy.wit",
    "sdk/src/commands.rs" <- "sdk/src/commands.rs",
    "sdk/src/error.rs" <- "sdk/src/error.rs",
    "sdk/src/fake_host.rs" <- "sdk/src/fake_host.rs",
    "sdk/src/lib.rs" <- "sdk/src/lib.rs",
    "sdk/src/log.rs" <- "sdk/src/log.rs",
    "sdk/src/message.rs" <- "sdk/src/message.rs",
    "sdk/src/messages.rs" <- "sdk/src/messages.rs",
    "sdk/src/node.rs" <- "sdk/src/node.rs",
    "sdk/src/policy.rs" <- "sdk/src/policy.rs",
    "sdk/src/state.rs" <- "sdk/src/state.rs",
    "sdk/src/testing.rs" <- "sdk/src/testing.rs",
    "sdk/src/wasm_export.rs" <- "sdk/src/wasm_export.rs",
    "sdk/src/wasm_host.rs" <- "sdk/src/wasm_host.rs",
];

fn files(language: Language) -> [&'static [Template]; 3] {
    match language {
        // `cargo package` leaves out any folder that holds a Cargo.toml.
        Language::Rust => [
            files!["src/lib.rs" <- "templates/rust/lib.rs", "Cargo.toml" <- "templates/rust/package.toml"],
            MANIFEST,
            SDK,
        ],
        Language::Python => [
            files!["policy.py" <- "templates/python/policy.py", "pyproject.toml" <- "templates/python/pyproject.toml"],
            MANIFEST,
            &[],
        ],
        Language::Js => [
            files!["policy.js" <- "templates/js/policy.js", "jsconfig.json" <- "templates/js/jsconfig.json"],
            MANIFEST,
            &[],
        ],
        Language::C => [
            files!["policy.c" <- "templates/c/policy.c", "compile_flags.txt" <- "templates/c/compile_flags.txt"],
            MANIFEST,
            &[],
        ],
        Language::Go => [
            files!["main.go" <- "templates/go/main.go", "go.mod" <- "templates/go/go.mod"],
            files!["policy.toml" <- "templates/go/policy.toml"],
            &[],
        ],
    }
}

/// Makes `folder`, whose last part names the policy.
pub fn new(language: Language, folder: &Path) -> Outcome {
    let shown = folder.display();
    let name = folder.file_name().and_then(|name| name.to_str()).filter(|name| is_name(name)).ok_or_else(|| {
        Exit::Usage(format!("`{shown}` cannot name a policy: use up to {MAX_NAME} letters, digits, `.`, `_` and `-`"))
    })?;
    fs::create_dir(folder).map_err(|error| {
        Exit::Usage(match error.kind() {
            ErrorKind::AlreadyExists => format!("{shown} already exists, and was left as it is: choose another name"),
            _ => format!("cannot make the folder {shown}: {error}"),
        })
    })?;
    let files = files(language).concat();
    let fill = |text: &str| text.replace("{{name}}", name).replace("{{crate}}", &name.replace('.', "-"));
    let written = files.iter().chain(EVERY_LANGUAGE).try_for_each(|(path, text)| write(&folder.join(path), fill(text)));
    if written.is_err() {
        // Half a project would block the next try. The write's error is the one to report.
        let _ = fs::remove_dir_all(folder);
    }
    written?;
    let source = files[0].0;
    print(format!(
        "Made {shown}, with the policy in {source}. Next:\n  cd {shown}\n  remaphorectl policy build\n  \
         remaphorectl policy run -v hello --payload Oslo\n  remaphorectl policy test\n"
    ))
}

fn is_name(name: &str) -> bool {
    name.len() <= MAX_NAME && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}
