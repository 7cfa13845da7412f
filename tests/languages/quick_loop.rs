//! From an edit to its result: `policy test` runs what the sources say, and leaves its samples alone.

use std::fs;
use std::time::{Duration, SystemTime};

use harness::{Folder, Signal, paths};

use super::policy;

/// A built project in C, which is the quickest to build.
fn built() -> (Folder, String) {
    let folder = Folder::new();
    policy(folder.dir(), &["new", "--lang", "c", "hello"]).exits(0);
    let hello = folder.path("hello");
    policy(&hello, &["test"]).exits(2).says("hello.wasm is not built yet: run `remaphorectl policy build`");
    policy(&hello, &["build"]).exits(0);
    (folder, hello)
}

fn set_age(path: &str, seconds: u64) {
    fs::File::open(path).unwrap().set_modified(SystemTime::now() - Duration::from_secs(seconds)).unwrap();
}

#[test]
fn a_source_that_was_changed_added_or_deleted_stops_the_test_whatever_its_time() {
    let (folder, hello) = built();
    let source = folder.read("hello/policy.c");
    let is_stale = |file: &str| {
        policy(&hello, &["test"])
            .exits(2)
            .says(&format!("{file} has changed since hello.wasm was built"))
            .never_shows("passed");
    };
    set_age(&folder.write("hello/policy.c", source.replace("Hello", "Hallo")), 3600);
    is_stale("policy.c");
    policy(folder.dir(), &["test", "hello/cases.toml"]).exits(2).says("hello/policy.c has changed");
    policy(&hello, &["run", "-v", "hello"]).exits(0).says("policy.c has changed").prints("Hello");

    folder.write("hello/policy.c", &source);
    folder.write("hello/notes.txt", "no source");
    policy(&hello, &["test"]).exits(0).prints("2 passed");

    let more = folder.write("hello/more.c", "int more;");
    is_stale("more.c");
    folder.write("shared.h", "");
    folder.write("hello/policy.c", format!("#include \"../shared.h\"\n{source}"));
    policy(&hello, &["build"]).exits(0);
    folder.write("shared.h", "#define CHANGED");
    is_stale("shared.h");
    folder.write("shared.h", "");
    fs::remove_file(more).unwrap();
    is_stale("more.c");
}

#[test]
fn a_module_that_was_built_elsewhere_is_judged_by_its_time() {
    let (folder, hello) = built();
    fs::remove_dir_all(folder.path("hello/.remaphore")).unwrap();
    let module = folder.path("hello/hello.wasm");
    folder.write("hello/policy.c", folder.read("hello/policy.c"));
    set_age(&module, 1);
    policy(&hello, &["test"]).exits(0).prints("2 passed");
    set_age(&module, 60);
    policy(&hello, &["test"]).exits(2).says("policy.c has changed since hello.wasm was built");
}

#[test]
fn watch_builds_and_tests_again_after_each_change_and_outlasts_mistakes() {
    let (folder, hello) = built();
    let watching = folder.remaphorectl(&["policy", "test", "--watch"]).dir(&hello).spawn();
    let mut runs = 1;
    let mut after = |file: &str, from: &str, to: &str| {
        watching.wait_log_count("Watching for changes", runs);
        let (before, path) = ((watching.out().len(), watching.log().len()), format!("hello/{file}"));
        folder.write(&path, folder.read(&path).replace(from, to));
        runs += 1;
        watching.wait_log_count("Watching for changes", runs);
        watching.out().split_off(before.0) + &watching.log()[before.1..]
    };
    for (file, from, to, shown, builds) in [
        ("policy.c", "\"Hello, \"", "\"Hallo, \"", "1 passed, 1 failed", true),
        ("cases.toml", "Hello", "Hallo", "2 passed, 0 failed", false),
        ("policy.toml", "verbs", "verb", "unknown key `verb`", false),
        ("policy.toml", "verb", "verbs", "2 passed, 0 failed", false),
        ("policy.c", "#include <s", "#inculde <s", "policy.c:3", true),
        ("policy.c", "#inculde <stdlib.h>\n#inculde", "#include <stdlib.h>\n\n#include", "2 passed, 0 failed", true),
    ] {
        let output = after(file, from, to);
        assert!(output.contains(shown) && output.contains("Compiling C") == builds, "{file}, {to}: {output}");
    }
    watching.signal(Signal::INT);
    watching.wait().dies_by(Signal::INT);
}

#[test]
fn watch_builds_again_if_a_source_that_the_build_found_was_saved_meanwhile() {
    let (folder, hello) = built();
    let shared = folder.write("shared.h", "#define GREETING \"Hallo, \"");
    let source = folder.read("hello/policy.c").replace("\"Hello, \"", "GREETING");
    folder.write("hello/policy.c", format!("#include \"../shared.h\"\n{source}"));
    let zig = folder.script(&format!(
        "cd hello; '{}' \"$@\" || exit; ! grep -q Hallo {shared} || sed -i s/Hallo/Hello/ {shared}",
        paths::tool("zig").display()
    ));
    fs::rename(zig, folder.mkdir("tools/bin") + "/zig").unwrap();
    let watch = folder.remaphorectl(&["policy", "test", "--watch"]).env("REMAPHORE_TOOLS", folder.path("tools"));
    let watching = watch.dir(&hello).spawn();
    watching.wait_log("shared.h has changed");
    watching.wait_log("Watching for changes");
    assert!(watching.out().contains("2 passed, 0 failed"), "{}", watching.out());
}

#[test]
fn a_test_that_writes_gets_a_copy_of_its_samples() {
    let folder = Folder::new();
    folder.write("sample/out/old", "old");
    let grants = "read = ['/srv']\nwrite = ['/srv/out']";
    folder.write("policy.toml", format!("module = '{}'\n[grants]\n{grants}", paths::guest("probe")));
    let cases = "folders = { '/srv' = 'sample', '/srv/out' = 'sample/out' }\n\
                 [[case]]\npayload = 'file std-read /srv/out/old'\noutput = 'old'\n\
                 [[case]]\npayload = 'file std-write /srv/out/old'\nstatus = 0\n\
                 [[case]]\npayload = 'file std-write /srv/out/new'\nstatus = 0\n\
                 [[case]]\npayload = 'file std-read /srv/out/new'\nstatus = 0";
    folder.write("cases.toml", cases);
    for _ in 0..2 {
        policy(folder.dir(), &["test"]).exits(0).prints("4 passed");
    }
    assert_eq!((folder.read("sample/out/old").as_str(), folder.has("sample/out/new")), ("old", false));
}
