//! `fleet accept`: from the stored requests to members in `fleet.toml`.

use std::path::Path;

use clap::Args;
use serde_json::{Map, Value};

use super::session::Session;
use crate::config::Config;
use crate::fleet::folder::Folder;
use crate::fleet::requests::{self, Admission, Obstacle};
use crate::protocol::fleet::{Labels, Member, ProvenRequest};
use crate::terminal::{Exit, OrExit, Outcome, log, output};
use crate::text::escape::{self, object};
use crate::text::suggest;
use crate::text::units::counted;

#[derive(Args)]
pub struct Accept {
    /// Accept these nodes, each as NAME or, to be sure of its key, as NAME=KEY
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Accept each node that would neither gain a verb nor replace a key
    #[arg(long, conflicts_with = "names")]
    all: bool,
    /// List the requests as JSON Lines
    #[arg(long, conflicts_with_all = ["names", "all"])]
    json: bool,
}

pub fn labels_json(labels: &Labels) -> Map<String, Value> {
    labels.pairs().map(|(key, value)| (key.into(), value.into())).collect()
}

fn describe(Member { name, key, labels, listens }: &Member) -> String {
    format!("{name} {key} {labels}{}", if *listens { "" } else { " (does not listen)" })
        .replace("  ", " ")
        .trim_end()
        .into()
}

impl Accept {
    pub async fn run(self, config: &Config, dir: &Path) -> Outcome {
        let folder = Folder::open(dir).or_usage()?;
        let before = folder.parse().or_usage()?.contents;
        let Session { follower, live, broker: _broker } = Session::open(config, Some((&folder, &before))).await?;
        let waiting = requests::waiting(&follower.store, live.revision().header(), [&before, live.contents()]).await;
        let waiting = waiting.or_failure()?;
        let mut admission = Admission::new(before.clone(), &waiting);
        if !self.all && self.names.is_empty() {
            return self.list(&waiting, &admission);
        }
        let mut accepted = Vec::new();
        for name in &self.names {
            let request = named(name, &waiting, &admission, |name| before.member(name).is_some())?;
            if let Some(Obstacle::Always(why)) = admission.obstacle(request) {
                return Err(Exit::Usage(format!("cannot accept {name}: {why}. Nothing was changed")));
            }
            admission.accept(request);
            accepted.push(request.member());
        }
        for request in waiting.iter().filter(|_| self.all) {
            let Member { name, key, .. } = request.member();
            match admission.obstacle(request) {
                Some(Obstacle::Always(why)) => log::note(&format!("Left out {name}: {why}.\n")),
                Some(Obstacle::UnlessNamed(why)) => log::note(&format!(
                    "Left out {name}: {why}. If you mean that, run `remaphorectl fleet accept {name}={key}`.\n"
                )),
                None => {
                    admission.accept(request);
                    accepted.push(request.member());
                }
            }
        }
        if accepted.is_empty() {
            log::note("Nobody was accepted.\n");
            return Ok(());
        }
        folder.write(Some(&before), &admission.finish()).or_failure()?;
        let line = |member: &&Member| {
            let replaced = before.member(&member.name).map(|old| format!(", and revoked its old key {}", old.key));
            format!("Accepted {}{}\n", describe(member), replaced.unwrap_or_default())
        };
        output::print(accepted.iter().map(line).collect::<String>())?;
        let (count, path) = (counted(accepted.len(), "member"), folder.file_path());
        log::note(&format!("Wrote {count} to {}. `remaphorectl fleet apply` publishes that.\n", path.display()));
        Ok(())
    }

    fn list(&self, waiting: &[ProvenRequest], admission: &Admission) -> Outcome {
        if waiting.is_empty() {
            log::note("No node is waiting to be accepted.\n");
        }
        let line = |request: &ProvenRequest| {
            let (member, obstacle) = (request.member(), admission.obstacle(request));
            let (status, why) = match &obstacle {
                None => ("acceptable", None),
                Some(Obstacle::UnlessNamed(why)) => ("only_by_name", Some(why)),
                Some(Obstacle::Always(why)) => ("unacceptable", Some(why)),
            };
            if !self.json {
                return format!("{}{}\n", describe(member), why.map(|why| format!(": {why}")).unwrap_or_default());
            }
            escape::json_line(object! {
                "destination": member.name, "key": member.key.as_str(), "labels": labels_json(&member.labels),
                "listens": member.listens, "status": status, "reason": why,
            })
        };
        output::print(waiting.iter().map(line).collect::<String>())
    }
}

/// Of the requests for one name, those that can never be accepted stand aside.
fn named<'a>(
    name: &str,
    waiting: &'a [ProvenRequest],
    admission: &Admission,
    is_member: impl Fn(&str) -> bool,
) -> Outcome<&'a ProvenRequest> {
    // A key alone would not do: its holder can ask again, for another name.
    let (name, key) = name.split_once('=').map_or((name, None), |(name, key)| (name, Some(key)));
    let is_meant = |member: &Member| member.name == name && key.is_none_or(|key| key == member.key.as_str());
    let all = waiting.iter().filter(|request| is_meant(request.member()));
    let (dead, live): (Vec<_>, Vec<_>) =
        all.partition(|it| matches!(admission.obstacle(it), Some(Obstacle::Always(_))));
    match (&live[..], dead.last()) {
        ([request], _) | ([], Some(request)) => Ok(request),
        ([], None) if is_member(name) => Err(Exit::Usage(format!("{name} is already in fleet.toml"))),
        ([], None) => {
            let names: Vec<_> = waiting.iter().map(|request| request.member().name.as_str()).collect();
            let hint = if names.contains(&name) { String::new() } else { suggest::hint(name, &names) };
            Err(Exit::Usage(format!(
                "no node has asked to join as `{name:.44}`{}{}",
                if key.is_some() { " with that key" } else { "" },
                hint
            )))
        }
        _ => {
            let keys = Vec::from_iter(live.iter().map(|request| request.member().key.as_str())).join(", ");
            Err(Exit::Usage(format!("several keys ask for the name {name}: accept one as {name}=KEY ({keys})")))
        }
    }
}
