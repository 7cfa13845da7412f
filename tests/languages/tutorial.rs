//! Follows docs/tutorial.md as a reader would, in each language, in a folder far from the checkout.
//!
//! In a `console` block, each line after `$ ` runs and must succeed (but for a `verdict: fail`), and
//! each other line must be in its output, with `…` for any text.
//! A command that ends in `&` runs on. A block whose fence says
//! `file=PATH` replaces that file, if the project has one.

use std::path::{Path, PathBuf};
use std::{env, fs};

use harness::{Folder, Port, Process, Run, paths, wait_until};

use super::{compile, lint, policy};

struct Shell {
    folder: PathBuf,
    background: Vec<Process>,
    commands: usize,
}

impl Shell {
    fn run(&mut self, command: &str, expected: &[&str]) {
        self.commands += 1;
        if let Some(folder) = command.strip_prefix("cd ") {
            self.folder = self.folder.join(folder).canonicalize().unwrap();
            return;
        }
        let path = env::var_os("PATH").unwrap();
        let path = [paths::profile(), paths::tools().join("bin")].into_iter().chain(env::split_paths(&path));
        let shell = Run::new("sh").dir(&self.folder).env("PATH", env::join_paths(path).unwrap()).arg("-ec");
        let lacks = |output: &str| expected.iter().find(|wanted| !output.lines().any(|line| fits(line, wanted)));
        if let Some(command) = command.strip_suffix(" &") {
            let process = shell.arg(command).spawn();
            wait_until(command, || !process.is_running() || lacks(&process.log()).is_none());
            assert!(process.is_running(), "`{command}` ended");
            self.background.push(process);
        } else {
            let finished = compile(shell.arg(command)).exits(expected.contains(&"verdict: fail").into());
            let output = finished.out() + &finished.stderr;
            assert_eq!(lacks(&output), None, "`{command}` printed:\n{output}");
        }
    }
}

fn fits(line: &str, pattern: &str) -> bool {
    match pattern.split_once('…') {
        None => line == pattern,
        Some((start, rest)) => line
            .strip_prefix(start)
            .is_some_and(|tail| (0..=tail.len()).filter_map(|at| tail.get(at..)).any(|tail| fits(tail, rest))),
    }
}

fn follow(language: &str, source: &str) {
    let (home, port) = (Folder::new(), Port::free());
    let page = fs::read_to_string(paths::root().join("docs/tutorial.md")).unwrap();
    let page = page.replace("4222", port.to_string().rsplit(':').next().unwrap());
    let page = page.replace("--lang rust", &format!("--lang {language}"));
    let mut shell = Shell { folder: home.dir().into(), background: Vec::new(), commands: 0 };
    for block in page.split("```").skip(1).step_by(2) {
        let (fence, body) = block.split_once('\n').unwrap();
        if let Some((_, file)) = fence.split_once(" file=") {
            if shell.folder.join(file).exists() {
                fs::write(shell.folder.join(file), body).unwrap();
            }
        } else if fence == "console" {
            for step in body.strip_prefix("$ ").unwrap().split("\n$ ") {
                let lines: Vec<&str> = step.lines().collect();
                shell.run(lines[0], &lines[1..]);
                if lines[0].ends_with("policy build") {
                    lint(language, &shell.folder);
                }
            }
        }
    }
    assert_eq!(shell.commands, page.matches("\n$ ").count(), "a command stands outside a `console` block");
    assert_eq!(shell.background.len(), 2, "the page starts a server and a listener");
    survives_a_broken_source(&home.dir().join("hello"), source);
}

/// The build fails, shows the place, and keeps the last good component.
fn survives_a_broken_source(project: &Path, source: &str) {
    let read = |file| fs::read(project.join(file)).unwrap();
    let before = read("hello.wasm");
    fs::write(project.join(source), [&read(source)[..], b"broken ("].concat()).unwrap();
    policy(project, &["build"]).exits(2).says(source).says(if source == "policy.py" {
        "SyntaxError"
    } else {
        "failed"
    });
    assert!(read("hello.wasm") == before, "a failed build changed the component");
}

each_language!(follow);
