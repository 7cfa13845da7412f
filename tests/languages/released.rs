//! The projects that release 0.1 made build unchanged. If this fails, mend the build: never change the fixtures.

use harness::{Folder, Run, paths};

use super::{BUILD_LIMIT, policy};

fn builds_and_passes(language: &str) {
    let folder = Folder::new();
    let (project, archive) = (folder.path(language), paths::fixture("projects-0.1.tar.gz"));
    Run::new("tar").arg("-xf").arg(archive).arg(language).dir(folder.dir()).run().exits(0);
    // In one target folder, cargo would take the tutorial's `hello` for this one.
    let build = folder.remaphorectl(&["policy", "build", language]);
    build.env("CARGO_TARGET_DIR", paths::target().join("wasm-released")).spawn().wait_within(BUILD_LIMIT).exits(0);
    policy(&project, &["test"]).exits(0).prints("2 passed, 0 failed");
}

#[test]
fn rust() {
    builds_and_passes("rust");
}

#[test]
fn python() {
    builds_and_passes("python");
}

#[test]
fn js() {
    builds_and_passes("js");
}

#[test]
fn c() {
    builds_and_passes("c");
}

#[test]
fn go() {
    builds_and_passes("go");
}
