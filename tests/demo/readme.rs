//! Runs every command of the README, and compares its output with what the page shows.
//!
//! In a `console` block, a line after `admin$ ` runs on the admin's host, and a line after `web1$ ` runs on each
//! of three web servers. The lines below a command are all of its output, with `…` for any text. A `toml`
//! block is added to the end of the file that its first line names.

use harness::{Folder, Process, Run, Server, paths};

const NODES: [&str; 3] = ["web1", "web2", "web3"];

struct Step<'a> {
    host: &'a str,
    command: &'a str,
    output: Vec<&'a str>,
}

fn readme() -> String {
    std::fs::read_to_string(paths::root().join("README.md")).unwrap()
}

/// The language and the text of each fenced block.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

fn steps(block: &str) -> Vec<Step<'_>> {
    let mut steps = Vec::new();
    for line in block.lines() {
        match line.split_once("$ ") {
            Some((host, command)) => steps.push(Step { host, command, output: Vec::new() }),
            None => steps.last_mut().expect("output stands before any command").output.push(line),
        }
    }
    steps
}

/// The commands that [`steps`] does not see: in other blocks, in indented lines, and between backticks.
fn commands_not_run(page: &str) -> Vec<&str> {
    let fenced = blocks(page).filter(|(language, _)| *language != "console").flat_map(|(_, text)| text.lines());
    let prose = || page.split("```").step_by(2);
    let indented = prose().flat_map(str::lines).filter(|line| line.starts_with("    "));
    let inline = prose().flat_map(|text| text.split('`').skip(1).step_by(2));
    let has_command = |code: &&str| {
        let words: Vec<_> = code.split(" # ").next().unwrap().split_whitespace().collect();
        words.iter().rev().skip(1).any(|word| word.ends_with("remaphore") || word.ends_with("remaphorectl"))
    };
    fenced.chain(indented).chain(inline).filter(has_command).collect()
}

/// Types `command` into a shell with this host's config and state. Stderr joins stdout, as on a terminal.
fn start(folder: &Folder, host: &str, command: &str) -> Process {
    let functions = r#"remaphore() { "$PROGRAM" -c "$CONFIG" "$@"; }; remaphorectl() { "$CTL" -c "$CONFIG" "$@"; }"#;
    let shell = Run::new("sh").dir(folder.dir()).env("CONFIG", folder.path(&format!("{host}.conf")));
    let shell = shell.env("XDG_STATE_HOME", folder.path(host));
    let shell = shell.env("PROGRAM", paths::remaphore()).env("CTL", paths::remaphorectl());
    shell.args(&["-c", &format!("exec 2>&1; {functions}; {command}")]).spawn()
}

fn fits(line: &str, pattern: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('…') else { return line == pattern };
    line.strip_prefix(start)
        .is_some_and(|tail| (0..=tail.len()).any(|at| tail.get(at..).is_some_and(|t| fits(t, rest))))
}

#[track_caller]
fn assert_shows(command: &str, printed: &[&str], shown: &[impl AsRef<str>]) {
    let is_same = printed.len() == shown.len() && printed.iter().zip(shown).all(|(line, s)| fits(line, s.as_ref()));
    assert!(is_same, "the README shows other output for `{command}`, which printed:\n{}", printed.join("\n"));
}

#[test]
fn every_command_prints_what_the_page_shows() {
    let folder = Folder::new();
    let server = Server::builder().config(&format!("jetstream {{ store_dir: {:?} }}", folder.path("store"))).start();
    let page = readme().replace("127.0.0.1:4222", &server.address()).replace("/etc/remaphore/remaphore.conf", "…");
    let page = page.replace("/usr/bin/systemctl", &folder.script("echo \"$*\" >> ran"));
    folder.mkdir("policies");

    let (mut listeners, mut waits) = (Vec::new(), Vec::new());
    for (language, block) in blocks(&page) {
        if language == "toml" {
            let name = block.lines().next().unwrap().strip_prefix("# ").expect("a toml block names no file");
            folder.write(name, if folder.has(name) { folder.read(name) + block } else { block.into() });
        }
        for Step { host, command, mut output } in if language == "console" { steps(block) } else { Vec::new() } {
            if host == "admin" {
                let printed = start(&folder, host, command).wait().exits(0).out();
                let mut printed: Vec<_> = printed.lines().collect();
                // Replies come in any order.
                if command.starts_with("remaphore -r") {
                    printed.sort_unstable();
                    output.sort_unstable();
                }
                assert_shows(command, &printed, &output);
                continue;
            }
            assert_eq!(host, "web1", "no host runs `{command}`");
            for node in NODES {
                let shown: Vec<_> = output.iter().map(|line| line.replace(host, node)).collect();
                let process = start(&folder, node, &command.replace(host, node));
                if command.starts_with("remaphorectl") {
                    assert_shows(command, &Vec::from_iter(process.wait().exits(0).out().lines()), &shown);
                    // For a busy machine.
                    let config = format!("{node}.conf");
                    folder.write(&config, folder.read(&config).replace("allow_skew: 5s", "allow_skew: 10m"));
                    continue;
                }
                process.wait_out("Ready");
                // A listener is shown up to its `Ready`. A wait is shown to its end, which a later command causes.
                if shown.last().is_some_and(|line| line.contains("Ready")) {
                    assert_shows(command, &Vec::from_iter(process.out().lines()), &shown);
                    listeners.push(process);
                } else {
                    waits.push((command, process, shown));
                }
            }
        }
    }
    for (command, process, shown) in waits {
        assert_shows(command, &Vec::from_iter(process.wait().exits(0).out().lines()), &shown);
    }
    assert!(listeners.iter().all(Process::is_running));
    assert_eq!(folder.ran(), ["restart nginx"; 3]);
}

#[test]
fn no_command_stands_where_it_would_not_be_run() {
    assert_eq!(commands_not_run(&readme()), [""; 0]);
    let page = "Run `remaphorectl check`, not `remaphore`.\n\n    remaphore -s\n\n```sh\nsudo remaphore -o\n```\n";
    assert_eq!(commands_not_run(page), ["sudo remaphore -o", "    remaphore -s", "remaphorectl check"]);
}

#[test]
fn the_admin_waits_longer_than_a_restart_may_take() {
    let seconds_after = |text: &str, label: &str| -> u64 {
        let duration = text.split_once(label).unwrap().1.split([' ', '"']).next().unwrap();
        match duration.strip_suffix('m') {
            Some(minutes) => 60 * minutes.parse::<u64>().unwrap(),
            None => duration.strip_suffix('s').unwrap().parse().unwrap(),
        }
    };
    let page = readme();
    let restart = page.lines().find(|line| line.ends_with("-v restart nginx")).unwrap();
    let (_, manifest) = blocks(&page).find(|(_, text)| text.starts_with("# policies/restart.toml")).unwrap();
    assert!(seconds_after(restart, "-t ") > seconds_after(manifest, "time = \""));
}
