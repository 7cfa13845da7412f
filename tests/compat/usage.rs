//! Help, the version, and errors that name their place and cause.

use harness::{Fleet, Folder, Key, paths};

#[test]
fn help_explains_the_three_modes_with_examples() {
    let folder = Folder::new();
    for flag in ["--help", "-help", "-h"] {
        let help = folder.remaphore(&[flag]).run().exits(0);
        let help =
            help.prints("remaphore [flags] [script").prints("remaphore -s [flags]").prints("remaphore -r [flags]");
        assert_eq!(help.prints("Examples:").prints("Exit status:").prints("/etc/remaphore/remaphore.conf").stderr, "");
    }
    folder.remaphorectl(&["--help"]).run().exits(0).prints("doctor");
    folder.remaphorectl(&[]).run().exits(2).says("doctor");
}

#[test]
fn both_programs_print_their_version() {
    let (folder, version) = (Folder::new(), env!("CARGO_PKG_VERSION"));
    assert_eq!(folder.remaphore(&["--version"]).run().exits(0).out(), format!("remaphore {version}\n"));
    assert_eq!(folder.remaphorectl(&["--version"]).run().exits(0).out(), format!("remaphorectl {version}\n"));
}

#[test]
fn the_reference_names_every_flag() {
    let (folder, page) = (Folder::new(), std::fs::read_to_string(paths::root().join("docs/command-line.md")).unwrap());
    let commands = ["init", "whoami", "check", "doctor", "watch"].map(|name| folder.remaphorectl(&[name, "-h"]));
    for command in commands.into_iter().chain([folder.remaphore(&["-h"])]) {
        let help = command.run().exits(0).out();
        let flags = help.lines().filter_map(|line| line.split([' ', ',']).find(|word| !word.is_empty()));
        let flags: Vec<_> = flags.filter(|word| word.starts_with('-')).collect();
        assert!(flags.contains(&"-c"), "no flags were found in {help}");
        for flag in flags {
            assert!(page.contains(&format!("`{flag}`")) || page.contains(&format!("`{flag} ")), "{flag} is missing");
        }
    }
}

#[test]
fn a_wrong_flag_is_exit_2_and_names_the_flag_and_the_cause() {
    let fleet = Fleet::new();
    let (private, not_wasm) = (fleet.admin.key.private(), fleet.write("broken.wasm", "text"));
    for (line, place, cause) in [
        (&["--strikt"][..], "--strikt", "`--strict`"),
        (&["-t", "5"], "-t", "a number and a unit"),
        (&["-o=yes"], "-o", "true or false"),
        (&["-p", "0OIl"], "-p", "not 32 bytes in base58"),
        (&["-p", &private], "-p", "a private key"),
        (&["-S", "a b"], "-S", "no spaces"),
        (&["-c", "missing.conf"], "missing.conf", "No such file"),
        (&["-c", "."], ".", "Is a directory"),
        (&["--policy", &not_wasm], "broken.wasm", "WebAssembly"),
        (&["--jobs", "0"], "--jobs", "1..=1024"),
        (&["--jobs", "1025"], "--jobs", "1..=1024"),
        (&["--script-timeout", "5"], "--script-timeout", "a number and a unit"),
        (&["--metrics", "9464"], "--metrics", "host:port"),
        (&["--queue-timeout", "-1s"], "--queue-timeout", "negative"),
        (&["-s", "--batch", "1"], "--batch", "is for -r"),
        (&["--strict"], "--strict", "is for -r"),
        (&["-s", "--json"], "--json", "is for -r and for listening"),
        (&["-r", "--policy", "builtin:echo"], "--policy", "is for listening"),
        (&["--payload-file", "-"], "--payload-file", "is for -s and -r"),
        (&["-s", "--payload-file", "-", "word"], "--payload-file", "not both"),
        (&["-s", "--payload-file", "missing"], "missing", "No such file"),
        (&["-r", "--batch", "0"], "--batch", "from 1"),
        (&["-r", "--batch", "101%"], "--batch", "to 100%"),
        (&["-r", "--max-failures", "1"], "--batch", "required"),
        (&["-r", "--batch-wait", "1s"], "--batch", "required"),
    ] {
        assert_eq!(fleet.admin.command(line).run().exits(2).says(place).says(cause).never_shows(&private).out(), "");
    }
}

#[test]
fn a_wrong_config_line_is_exit_2_and_names_the_file_the_line_and_the_cause() {
    let fleet = Fleet::new();
    let (good, key, other) = (fleet.admin.config.to_string(), &fleet.admin.key, Key::generate());
    for (after, line, cause) in [
        ("server:", "allow_skew: 5".into(), "not a duration"),
        ("server:", "server: http://127.0.0.1:1".into(), "nats://"),
        ("server:", "default_identity: abc".into(), "not 32 bytes"),
        ("server:", "bound_replies: yes".into(), "`required` or `optional`"),
        ("[ Identities", format!("{} {} [ping]", other.public, key.private()), "does not belong"),
        ("[ Identities", format!("{} {}", key.public, key.private()), "[verb, verb]"),
        ("[ Peers", format!("web {}", other.public), "[verb, verb]"),
        ("[ Peers", "web 0OIl [ping]".to_owned(), "not 32 bytes"),
    ] {
        let mut lines: Vec<&str> = good.lines().collect();
        let at = lines.iter().position(|line| line.starts_with(after)).unwrap() + 1;
        lines.insert(at, &line);
        let path = fleet.write("wrong.conf", lines.join("\n"));
        for mode in ["-s", "-o"] {
            fleet.remaphore(&["-c", &path, mode]).run().exits(2).says(&format!("{path}:{}:", at + 1)).says(cause);
        }
    }
}
