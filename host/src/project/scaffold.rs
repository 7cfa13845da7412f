//! Starting a project from the templates in `assets`.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use super::folders::write;
use super::language::Language;
use super::toolchain::{EmbeddedFile, files};
use crate::manifest::MAX_NAME;
use crate::terminal::output::print;
use crate::terminal::{Exit, Outcome};

const EVERY_LANGUAGE: &[EmbeddedFile] = files![
    "policy.toml" <- "templates/policy.toml",
    "cases.toml" <- "templates/cases.toml",
    ".gitignore" <- "templates/gitignore",
];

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
    let (toolchain, files) = (language.toolchain(), language.toolchain().template);
    // Cargo refuses dots in a name.
    let fill = |text: &str| text.replace("{{name}}", name).replace("{{crate}}", &name.replace('.', "-"));
    let written = files.iter().chain(EVERY_LANGUAGE).try_for_each(|(path, text)| write(&folder.join(path), fill(text)));
    let written = written.and_then(|()| (toolchain.write_sdk)(folder));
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
