//! `policy test`: runs a file of cases, and shows where what came differs from what was expected.

use std::path::Path;

use similar::TextDiff;

use super::report::{account, verdict_word};
use crate::cli::block_on;
use crate::policy::{Case, Cases, Decision, Effects, LocalRun, PolicySources, copy_samples};
use crate::project::BuiltModule;
use crate::terminal::{Exit, OrExit, Outcome, output};
use crate::text::escape;

pub fn run(path: &Path) -> Outcome {
    let Cases { policy, mut local, cases } = Cases::read(path).or_usage()?;
    let manifests = PolicySources::one(&policy).manifests().or_usage()?;
    if let Some(cause) = manifests.iter().filter_map(BuiltModule::of).find_map(|module| module.staleness()) {
        return Err(Exit::Usage(format!("{cause}: run `remaphorectl policy build`, or `policy test --watch`")));
    }
    let can_write = manifests.iter().any(|manifest| manifest.grants.can_write());
    let _copies = can_write.then(|| copy_samples(&mut local.folders)).transpose().or_failure()?;
    let local_run = LocalRun::with_options(&policy, local).or_usage()?;
    block_on(async {
        let mut failed = 0;
        for case in &cases {
            let message = local_run.message(&case.message).or_usage()?;
            let decision = local_run.run(message.clone()).await;
            let (name, effects) = (escape::line(&case.name), message.effects());
            let (expected, got) = compare(case, &decision, &effects);
            if expected == got {
                output::print(format!("ok      {name}\n"))?;
                continue;
            }
            failed += 1;
            let diff = TextDiff::from_lines(&expected, &got).unified_diff().header("expected", "got").to_string();
            let details: String =
                (diff + &account(&effects, &local_run)).lines().map(|line| format!("    {line}\n")).collect();
            output::print(format!("FAILED  {name} ({})\n{details}", case.place))?;
        }
        output::print(format!("{} passed, {failed} failed\n", cases.len() - failed))?;
        if failed == 0 { Ok(()) } else { Err(Exit::Negative) }
    })
}

/// Two descriptions, which are equal if the case passes. What it leaves open is the same in both.
fn compare(case: &Case, decision: &Decision, effects: &Effects) -> (String, String) {
    let (status, output) = decision.reply().unzip();
    let output = output.unwrap_or_default();
    let (mut expected, mut got) = (String::new(), String::new());
    let mut aspect = |name: &str, wanted: Option<String>, found: String| {
        expected += &format!("{name}: {}\n", wanted.as_ref().unwrap_or(&found));
        got += &format!("{name}: {found}\n");
    };
    aspect("verdict", Some(case.verdict.into()), verdict_word(decision.kind).into());
    aspect(
        "status",
        case.status.map(|status| status.to_string()),
        status.map_or("none".into(), |status| status.to_string()),
    );
    aspect("output", case.output.as_ref().map(|text| literal(text.as_bytes())), literal(output));
    if let Some(part) = &case.output_contains {
        let is_there = memchr::memmem::find(output, part.as_bytes()).is_some();
        aspect(&format!("output contains {part:?}"), Some(true.to_string()), is_there.to_string());
    }
    if let Some(verbs) = &case.sent {
        aspect(
            "sent",
            Some(format!("{verbs:?}")),
            format!("{:?}", effects.sent.iter().map(|message| &message.verb).collect::<Vec<_>>()),
        );
    }
    for (command, argv) in &case.argvs {
        let runs = || effects.commands.iter().filter(|(name, _)| name == command).map(|(_, ran)| ran);
        let ran = runs().find(|ran| *ran != argv).or(runs().next());
        aspect(
            &format!("command {command:?}"),
            Some(format!("{argv:?}")),
            ran.map_or("not run".into(), |ran| format!("{ran:?}")),
        );
    }
    let has_stand_in =
        |name: &String| case.message.stand_ins.as_ref().is_some_and(|stand_ins| stand_ins.contains_key(name));
    if let Some((name, _)) = effects.commands.iter().find(|(name, _)| !has_stand_in(name)) {
        aspect(&format!("command {name:?}"), Some("not run".into()), "run, with no stand-in".into());
    }
    (expected, got)
}

/// In quotes, and a line of the diff for each of its lines. No two outputs look the same.
fn literal(bytes: &[u8]) -> String {
    let line = |line: &[u8]| match std::str::from_utf8(line) {
        Ok(text) => format!("{text:?}"),
        Err(_) => format!("b\"{}\"", line.escape_ascii()),
    };
    if bytes.is_empty() {
        line(bytes)
    } else {
        bytes.split_inclusive(|&byte| byte == b'\n').map(line).collect::<Vec<_>>().join("\n  ")
    }
}
