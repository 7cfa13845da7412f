//! Policies in each language, made by the real toolchains and run by a real listener.

/// A test for each language, which calls `$test` with its `--lang` and the file that holds its policy.
macro_rules! each_language {
    ($test:ident) => {
        each_language!($test: rust "src/lib.rs" python "policy.py" js "policy.js" ts "policy.ts" go "main.go" c "policy.c");
    };
    ($test:ident: $($language:ident $source:literal)*) => {
        $(#[test]
        fn $language() {
            $test(stringify!($language), $source);
        })*
    };
}

mod conformance;
mod errors;
mod examples;
mod frozen;
mod go;
mod javascript;
mod python;
mod quick_loop;
mod released;
mod tutorial;

use std::path::Path;
use std::time::Duration;

use harness::{Finished, Run, paths};

/// A first build compiles a language's standard library, and a first load a whole interpreter.
const BUILD_LIMIT: Duration = Duration::from_secs(900);

/// Runs anything that may compile. Cargo's work is shared with the other guests'.
#[track_caller]
pub fn compile(run: Run) -> Finished {
    run.env("CARGO_TARGET_DIR", paths::target().join("wasm")).spawn().wait_within(BUILD_LIMIT)
}

/// `remaphorectl policy ARGS`, in `folder`.
#[track_caller]
fn policy(folder: impl AsRef<Path>, args: &[&str]) -> Finished {
    compile(Run::new(paths::remaphorectl()).dir(folder).arg("policy").args(args))
}

/// Runs a linter in `folder`. `args` has single spaces between its words.
#[track_caller]
fn passes(folder: &Path, tool: &str, args: &str) -> Finished {
    let run = Run::new(paths::tool(tool)).dir(folder).with(|command| command.args(args.split(' ')));
    compile(if tool == "go" { run.env("GOOS", "wasip1").env("GOARCH", "wasm") } else { run }).exits(0)
}

/// The language's linter and type checker find no fault in the built project in `folder`.
#[track_caller]
fn lint(language: &str, folder: &Path) {
    match language {
        "rust" => {
            passes(folder, "cargo", "fmt --check");
            passes(folder, "cargo", "clippy --all-targets -- -D warnings");
        }
        "python" => python::lint(folder),
        "js" | "ts" => javascript::lint(folder),
        "c" => {
            let warnings = "-Wall -Wextra -Wpedantic -Wno-unused-parameter -Werror";
            let compile = format!("cc -target wasm32-wasi {warnings} -isystem bindings -c policy.c -o policy.o");
            passes(folder, "zig", &compile);
        }
        "go" => go::lint(folder),
        _ => panic!("no linter for {language}"),
    }
}
