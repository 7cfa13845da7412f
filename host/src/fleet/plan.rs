//! What applying a folder would change, in words.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use crate::protocol::fleet::{Allow, Contents, DeployedPolicy, Member};
use crate::protocol::{Verbs, destination};
use crate::text::units::{self, counted};

/// Further names are only counted.
const SHOWN_NAMES: usize = 10;

pub struct Change {
    /// A fixed word.
    pub kind: &'static str,
    pub text: String,
    /// The members that it is about.
    pub members: Vec<String>,
    /// How many listening nodes it changes, where it is not all of them.
    pub nodes: Option<usize>,
}

fn listed(names: &[String]) -> String {
    match names.split_at_checked(SHOWN_NAMES) {
        Some((shown, rest)) if !rest.is_empty() => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

fn plain(kind: &'static str, text: String) -> Change {
    Change { kind, text, members: Vec::new(), nodes: None }
}

/// `grants` describes one version of a policy, if that can be read.
pub fn changes(
    old: &Contents,
    new: &Contents,
    grants: impl Fn(&DeployedPolicy) -> Option<Vec<[String; 2]>>,
) -> Vec<Change> {
    let names: BTreeSet<_> = old.members.iter().chain(&new.members).map(|member| member.name.as_str()).collect();
    let pairs: Vec<_> = names.into_iter().map(|name| (name, old.member(name), new.member(name))).collect();
    let mut all = settings(old, new);
    all.extend(members(&pairs));
    let revoked: Vec<_> = new.revoked.difference(&old.revoked).map(ToString::to_string).collect();
    if !revoked.is_empty() {
        all.push(plain("revoked", format!("revokes {}: {}", counted(revoked.len(), "key"), listed(&revoked))));
    }
    all.extend(rights(&old.allow, &new.allow, &pairs));
    all.extend(policies(old, new, &pairs, grants));
    if all.is_empty() && old != new {
        all.push(plain("rules", "changes the rules' wording, order or counts of invites, and nobody's rights".into()));
    }
    all
}

/// Whether losing one key would leave the fleet unable to change.
pub fn warning(contents: &Contents) -> Option<String> {
    let (signers, threshold) = (contents.signers.keys.len(), contents.signers.threshold);
    (signers <= threshold).then(|| {
        format!(
            "with {} and a threshold of {threshold}, losing one key would leave the fleet unable to change: add a signer",
            counted(signers, "signer")
        )
    })
}

/// A name, with the member that has it before and after.
type Pair<'a> = (&'a str, Option<&'a Member>, Option<&'a Member>);

fn settings(old: &Contents, new: &Contents) -> Vec<Change> {
    let signers = |contents: &Contents| {
        format!(
            "{} of {}",
            contents.signers.threshold,
            Vec::from_iter(contents.signers.keys.keys().cloned()).join(", ")
        )
    };
    let expiry = |contents: &Contents| match contents.expires_after_ns {
        Some(after) => format!("expire after {}", units::show_duration(Duration::from_nanos(after))),
        None => "never expire".into(),
    };
    let mut all = Vec::new();
    if old.signers != new.signers {
        let before = if signers(old) == signers(new) {
            "one of them with a new key".into()
        } else {
            format!("where it now needs {}", signers(old))
        };
        all.push(plain("signers", format!("makes a revision need {}, {before}", signers(new))));
    }
    if old.expires_after_ns != new.expires_after_ns {
        all.push(plain("expiry", format!("makes revisions {}, where they now {}", expiry(new), expiry(old))));
    }
    all
}

fn members(pairs: &[Pair<'_>]) -> Vec<Change> {
    let mut groups: BTreeMap<_, Vec<String>> = BTreeMap::new();
    for (name, old, new) in pairs {
        let mut note = |kind, what: String| groups.entry((kind, what)).or_default().push((*name).to_owned());
        let Some((old, new)) = old.zip(*new) else {
            if old.is_none() {
                note("added", "adds".into())
            } else {
                note("removed", "removes".into())
            }
            continue;
        };
        if old.key != new.key {
            note("key", "replaces the key of".into());
        }
        if old.labels != new.labels {
            note("labels", format!("sets the labels {{{}}} on", new.labels));
        }
        if old.listens != new.listens {
            note("listens", format!("sets listens = {} on", new.listens));
        }
    }
    let change = |((kind, what), members): ((_, String), Vec<String>)| {
        let text = format!("{what} {}: {}", counted(members.len(), "member"), listed(&members));
        Change { kind, text, members, nodes: None }
    };
    groups.into_iter().map(change).collect()
}

/// Members that the same rules match are weighed once, so the work does not grow with the square of their number.
fn rights(old: &[Allow], new: &[Allow], pairs: &[Pair<'_>]) -> Vec<Change> {
    let matching = |rules: &[Allow], member: Option<&Member>, fits: fn(&Allow, &Member) -> bool| -> Vec<usize> {
        (0..rules.len()).filter(|place| member.is_some_and(|member| fits(&rules[*place], member))).collect()
    };
    let (mut senders, mut nodes) = (BTreeMap::<_, Vec<String>>::new(), HashMap::<_, usize>::new());
    for (name, before, after) in pairs {
        let both = |fits| (matching(old, *before, fits), matching(new, *after, fits));
        senders
            .entry(both(|rule, member| destination::matches(&member.name, &rule.from)))
            .or_default()
            .push((*name).into());
        *nodes.entry(both(|rule, member| member.listens && rule.to.includes(member))).or_default() += 1;
    }
    let verbs = |rules: &[Allow], from: &[usize], to: &[usize]| {
        Verbs::union(from.iter().filter(|place| to.binary_search(place).is_ok()).map(|place| &rules[*place].verbs))
    };
    let mut all = Vec::new();
    for ((old_from, new_from), members) in senders {
        let mut counts: BTreeMap<_, usize> = BTreeMap::new();
        for ((old_to, new_to), count) in &nodes {
            let (before, after) = (verbs(old, &old_from, old_to), verbs(new, &new_from, new_to));
            for (kind, more, less) in [("gained", &after, &before), ("lost", &before, &after)] {
                let differing = Verbs(more.0.iter().filter(|verb| !less.allow(verb)).cloned().collect());
                let shown = if differing.allow("*") && !less.0.is_empty() {
                    format!("every verb but {less}")
                } else {
                    differing.to_string()
                };
                if !differing.0.is_empty() {
                    *counts.entry((kind, shown)).or_default() += count;
                }
            }
        }
        for ((kind, verbs), nodes) in counts {
            let (action, to) = if kind == "gained" { ("gives", "to") } else { ("takes", "from") };
            let text = format!("{action} {verbs} on {} {to} {}", counted(nodes, "node"), listed(&members));
            all.push(Change { kind, text, members: members.clone(), nodes: Some(nodes) });
        }
    }
    all
}

fn policies(
    old: &Contents,
    new: &Contents,
    pairs: &[Pair<'_>],
    grants: impl Fn(&DeployedPolicy) -> Option<Vec<[String; 2]>>,
) -> Vec<Change> {
    let mut groups: BTreeMap<_, (Option<&DeployedPolicy>, Option<&DeployedPolicy>, Vec<String>)> = BTreeMap::new();
    for (name, before, after) in pairs {
        let before = before.map(|member| old.policies_of(member)).unwrap_or_default();
        let after = after.map(|member| new.policies_of(member)).unwrap_or_default();
        for policy in BTreeSet::from_iter(before.iter().chain(&after).map(|policy| policy.name.as_str())) {
            let [was, is] = [&before, &after].map(|all| all.iter().copied().find(|own| own.name == policy));
            if was != is {
                let group = groups.entry((policy, was.is_some(), is.is_some())).or_insert((was, is, Vec::new()));
                group.2.push((*name).into());
            }
        }
    }
    let mut all = Vec::new();
    for ((policy, ..), (was, is, members)) in groups {
        let nodes = counted(members.len(), "node");
        let mut note =
            |kind, text| all.push(Change { kind, text, members: members.clone(), nodes: Some(members.len()) });
        let Some(is) = is else {
            note("withdrawn", format!("takes the policy {policy} off {nodes}"));
            continue;
        };
        match was {
            None => note("deployed", format!("deploys the policy {policy} to {nodes}")),
            Some(was) => {
                let mut files: BTreeSet<_> = was.files.keys().chain(is.files.keys()).cloned().collect();
                files.retain(|path| was.files.get(path) != is.files.get(path));
                let files = if files.is_empty() { is.path.clone() } else { listed(&Vec::from_iter(files)) };
                note("updated", format!("updates the policy {policy} on {nodes}: {files}"));
            }
        }
        let [before, after] = [was, Some(is)].map(|version| version.and_then(&grants).unwrap_or_default());
        for grant in after.iter().filter(|grant| !before.contains(grant)) {
            note("granted", format!("  {}", grant[0]));
        }
        for grant in before.iter().filter(|grant| !after.contains(grant)) {
            note("ungranted", format!("  {}", grant[1]));
        }
    }
    all
}
