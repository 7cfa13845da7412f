//! What stops the start, and manifests as people save them.

use harness::{Fleet, paths, sha256_hex};

use crate::{ListeningNode, assemble, write_probe};

#[test]
fn a_mistake_is_exit_2_with_its_line_and_cause() {
    let fleet = Fleet::new();
    let zeros = format!("sha256 = '{}'", "0".repeat(64));
    for (lines, line, cause) in [
        ("verb = ['a']", 2, "unknown key `verb`; did you mean `verbs`?"),
        ("[grants]\nraed = ['/srv']", 3, "did you mean `read`?"),
        ("[limits]\ncpu = 1", 3, "the keys here are time, memory, concurrency"),
        ("manifest_version = 2\nnovelty = 1", 2, "manifest_version is 2, and this remaphore reads version 1"),
        (&zeros, 2, "and the pin is 0000"),
        ("sha256 = 'abc'", 2, "64 hex digits"),
        ("name = 'a/b'", 2, "a name is 1 to 64"),
        ("verbs = 'a'", 2, "a list in square brackets"),
        ("verbs = ['a, b']", 2, "holds no comma"),
        ("verbs = [“a”]", 2, "typographic quotes"),
        ("verbs = []\nVERBS = []", 3, "given twice"),
        ("guards = ['absent.toml']", 2, "absent.toml: No such file"),
        ("[grants]\nread = [\n  '/no/such/folder',\n]", 4, "cannot open the granted folder /no/such/folder"),
        ("grants.read = ['logs']", 2, "must be an absolute path"),
        ("grants.http = ['example.com']", 2, "write a scheme"),
        ("grants.http = ['https://example.com/only/here']", 2, "no login, path or wildcard"),
        ("grants.env = ['AWS_*']", 2, "one by one"),
        ("grants.state = 'maybe'", 2, "true or false"),
        ("[grants.commands.x]\nargv = ['ls']", 3, "absolute path of a program"),
        ("[grants.commands.x]\nargv = ['/bin/{x}']\nargs.x = 'ls'", 3, "no slot in it"),
        ("[grants.commands.x]\nargv = ['/bin/ls', '{dir}']", 3, "the slot {dir} has no pattern"),
        ("[grants.commands.x]\nargv = ['/bin/ls']\nargs.dir = 'a'", 4, "has no slot {dir}"),
        ("[grants.commands.x]\nargv = ['/bin/ls', '{dir}']\nargs.dir = 'a)|(.*'", 4, "`dir`: found closing"),
        ("limits.time = '10'", 2, "`10` is not a duration"),
        ("limits.time = '0s'", 2, "more than 0"),
        ("limits.memory = '1TiB'", 2, "`1TiB` is not a size"),
        ("limits.concurrency = 0", 2, "from 1 to 128"),
        ("\n[settings]\ntag = 5", 3, "the policy bad rejects its settings: tag: invalid type"),
        ("[settings]\ncheck = 'error not so'", 2, "rejects its settings: not so"),
        ("[settings]\ncheck = 'spin'\n[limits]\ntime = '200ms'", 2, "went over its time limit of 200ms"),
        ("grants.state = true\n[settings]\ncheck = 'get key'", 3, "denied state while its settings are checked"),
    ] {
        let manifest = write_probe(&fleet, "bad", lines);
        let ended = fleet.node().command(&["--policy", &manifest]).run();
        ended.exits(2).says(&format!("{manifest}:{line}: ")).says(cause).never_shows("Ready");
    }
}

#[test]
fn settings_are_checked_with_no_grants() {
    let fleet = Fleet::new();
    let (folder, file) = (fleet.mkdir("logs"), fleet.write("logs/app.log", "line"));
    let manifest =
        write_probe(&fleet, "eager", &format!("grants.read = ['{folder}']\nsettings.check = 'file std-read {file}'"));
    fleet.node().command(&["--policy", &manifest]).run().exits(2).says("rejects its settings: No such file");
}

#[test]
fn a_source_that_is_no_policy_is_named() {
    let fleet = Fleet::new();
    let whole = std::fs::read(paths::guest("echo")).unwrap();
    let needs = |name: &str, import: &str| {
        let text = format!(
            r#"(component (import "{import}" (instance (export "novelty" (func))))
                 (instance $none) (export "remaphore:policy/handler@1.0.0" (instance $none)))"#
        );
        assemble(&fleet, name, &text)
    };
    for (source, cause) in [
        (fleet.path("absent.wasm"), "No such file"),
        (fleet.write("text.wasm", "#!/bin/sh"), "it is not WebAssembly"),
        (fleet.write("cut.wasm", &whole[..whole.len() / 2]), "damaged or cut short"),
        (assemble(&fleet, "empty.wasm", "(component)"), "exports neither"),
        (assemble(&fleet, "library.wasm", "(module)"), "no `_start`"),
        (
            needs("newer.wasm", "remaphore:policy/node@1.3.0"),
            "needs remaphore:policy@1.3.0, and this remaphore has remaphore:policy@1.0.0",
        ),
        (needs("other.wasm", "wasi:keyvalue/store@0.2.0"), "wasi:keyvalue/store@0.2.0"),
        (needs("future.wasm", "wasi:clocks/monotonic-clock@0.3.0"), "WASI 0.2, does not have"),
        (fleet.mkdir("nothing"), "holds no manifest"),
        (fleet.write("bare.toml", "name = 'bare'"), "no `module`"),
    ] {
        fleet.node().command(&["--policy", &source]).run().exits(2).says(&source).says(cause);
    }
    fleet.node().command(&["--guard", "builtin:ecko"]).run().exits(2).says("did you mean `echo`?");
}

#[test]
fn names_are_unique() {
    let fleet = Fleet::new();
    let (first, second) = (write_probe(&fleet, "same", ""), write_probe(&fleet, "other", "name = 'same'"));
    let ended = fleet.node().command(&["--policy", &first, "--policy", &second]).run();
    ended.exits(2).says("other.toml:2: the name `same` is already that of");
}

#[test]
fn a_module_is_found_beside_its_manifest_and_fits_its_pin() {
    let fleet = Fleet::new();
    let wasm = std::fs::read(paths::guest("probe")).unwrap();
    fleet.write("deep/lib/probe.wasm", &wasm);
    let pin = sha256_hex(&wasm).to_uppercase();
    let manifest = fleet.write("deep/pinned.toml", format!("module = 'lib/probe.wasm'\nsha256 = '{pin}'"));
    assert_eq!(ListeningNode::start(&fleet, &["--policy", &manifest]).order("echo hi"), "0,hi");
}

#[test]
fn however_a_manifest_or_its_cases_were_saved_they_mean_the_same() {
    let fleet = Fleet::new();
    let manifest = "# café\nmodule = \"builtin:echo\"\nverbs = [\"hello\"]\n[grants]\nstate = true\n[limits]\ntime = \"3s\"\nconcurrency = 4\n";
    let cases =
        "# café\n[[case]]\nverb = \"hello\"\npayload = \"\"\"\nto\nOslo\"\"\"\noutput = \"to\\nOslo\"\nstatus = 0\n";
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(bytes).collect();
    type Encoding<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    let ways: [Encoding; 10] = [
        &|text| text.into(),
        &|text| format!("\u{feff}{text}").into(),
        &|text| utf16(text, u16::to_le_bytes),
        &|text| utf16(&text.replace('\n', "\r\n"), u16::to_be_bytes),
        &|text| text.replace('\n', "\r\n").into(),
        &|text| text.chars().map(|char| char as u8).collect(),
        &|text| text.replace(" = ", "\t\t=    ").trim_end().into(),
        &|text| text.replace("]\n", "]  # a note\n").into(),
        &|text| text.replace("= 4", "= \"4\"").replace("= true", "= 'True'").replace("= 0", "= '0'").into(),
        &|text| {
            text.replace("verb", "Verb")
                .replace("limits", "LIMITS")
                .replace("[case]", "[Case]")
                .replace("[\"hello", "[\"Hello")
                .into()
        },
    ];
    let results = ways.map(|save| {
        fleet.write("policy.toml", save(manifest));
        fleet.write("cases.toml", save(cases));
        ["inspect", "test"].map(|action| fleet.remaphorectl(&["policy", action]).run().exits(0).out())
    });
    assert!(results[0][0].contains("time 3s, memory 128MiB, concurrency 4") && results[0][1].contains("1 passed"));
    for (way, result) in results.iter().enumerate() {
        assert_eq!(result, &results[0], "way {way}");
    }
}
