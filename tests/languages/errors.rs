//! What `policy new` and `policy build` refuse, and that they then change nothing.

use harness::{Folder, Run, paths};

use super::{compile, policy};

fn project(language: &str) -> Folder {
    let folder = Folder::new();
    policy(folder.dir(), &["new", "--lang", language, "hello"]).exits(0);
    folder
}

#[test]
fn a_wrong_language_or_name_makes_nothing() {
    let folder = Folder::new();
    policy(folder.dir(), &["new", "--lang", "pyton", "hello"]).exits(2).says("rust, python, js, ts, c, go");
    for name in ["two words", "quo\"te", "blåbær", ".", ".."] {
        policy(folder.dir(), &["new", "--lang", "c", name]).exits(2).says("cannot name a policy");
    }
    policy(folder.dir(), &["new", "--lang", "c", "absent/hello"]).exits(2).says("cannot make the folder absent/hello");
    assert_eq!(folder.dir().read_dir().unwrap().count(), 0);
}

#[test]
fn a_folder_that_exists_is_left_alone() {
    let folder = Folder::new();
    folder.write("hello/policy.py", "mine");
    policy(folder.dir(), &["new", "--lang", "python", "hello"]).exits(2).says("hello already exists");
    assert_eq!(folder.read("hello/policy.py"), "mine");
    assert!(!folder.has("hello/policy.toml"));
}

#[test]
fn a_name_that_is_no_crate_name_still_makes_a_rust_project() {
    let folder = Folder::new();
    policy(folder.dir(), &["new", "--lang", "rust", "10.web_check"]).exits(0);
    let cargo = Run::new(paths::tool("cargo")).dir(folder.path("10.web_check"));
    cargo.args(&["metadata", "--no-deps", "--format-version=1"]).run().exits(0).prints("policy-10-web_check");
}

#[test]
fn a_project_has_exactly_one_language() {
    let folder = project("c");
    policy(folder.dir(), &["build", "absent"]).exits(2).says("cannot open absent");
    policy(folder.dir(), &["build"]).exits(2).says("no policy project").says("remaphorectl policy new");
    folder.write("hello/policy.py", "");
    policy(folder.dir(), &["build", "hello"]).exits(2).says("policy.py, policy.c");
}

#[test]
fn a_missing_tool_gets_the_command_that_installs_it() {
    let build = |language, path: &str| {
        let folder = project(language);
        let run = folder.remaphorectl(&["policy", "build", "hello"]).env("REMAPHORE_TOOLS", folder.path("no-tools"));
        run.env("PATH", path).env("RUSTC", folder.path("no-rustc")).run().exits(3)
    };
    let empty = Folder::new();
    for (language, command) in [
        ("rust", "https://sh.rustup.rs"),
        ("python", "pipx install componentize-py"),
        ("js", "npm install --global @bytecodealliance/jco"),
        ("c", "https://ziglang.org/download"),
        ("go", "https://go.dev/dl"),
    ] {
        build(language, &empty.path("")).says(command);
    }
    let with_cargo = paths::tool("cargo").parent().unwrap().display().to_string();
    build("rust", &with_cargo).says("rustup target add wasm32-wasip2");
}

#[test]
fn the_output_is_a_wasm_file_that_somebody_named() {
    let folder = project("c");
    let (hello, source) = (folder.path("hello"), folder.read("hello/policy.c"));
    folder.write("hello/policy.toml", "module = 'policy.c'");
    policy(&hello, &["build"]).exits(2).says("must end in .wasm");
    assert_eq!(folder.read("hello/policy.c"), source);
    folder.write("hello/policy.toml", "module = 'builtin:echo'");
    policy(&hello, &["build"]).exits(2).says("stock policy").says("--output");
    std::fs::remove_file(folder.path("hello/policy.toml")).unwrap();
    policy(&hello, &["build"]).exits(2).says("policy.toml does not exist").says("--output");

    policy(folder.dir(), &["build", "hello", "--output", "out/other.wasm"]).exits(0);
    policy(folder.dir(), &["run", "out/other.wasm", "-v", "hello", "--payload", "Oslo"]).exits(0).prints("Hello, Oslo");
}

#[test]
fn a_bindings_folder_of_the_users_own_is_left_alone() {
    let folder = project("c");
    folder.write("hello/bindings/mine.h", "mine");
    policy(folder.dir(), &["build", "hello"]).exits(2).says("an earlier build did not make");
    assert_eq!(folder.read("hello/bindings/mine.h"), "mine");
}

#[test]
fn a_c_policy_that_lacks_a_function_does_not_build() {
    let folder = project("c");
    folder.write("hello/policy.c", folder.read("hello/policy.c").replace("_handle(", "_hnadle("));
    compile(folder.remaphorectl(&["policy", "build", "hello"])).exits(2).says("exports_remaphore_handle");
    assert!(!folder.has("hello/hello.wasm"));
}
