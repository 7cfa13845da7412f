//! `fleet pull`: the live revision, or an earlier one's rules and policies, into the folder.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use clap::Args;

use super::session::Session;
use crate::config::Config;
use crate::fleet::folder::{Folder, FolderLock, LoadedFolder};
use crate::fleet::{Follower, publish};
use crate::protocol::fleet::{Contents, HeldRevision, Parts};
use crate::terminal::{Exit, OrExit, Outcome, log};

#[derive(Args)]
pub struct Pull {
    /// Take the rules and policies of this revision, so that `apply` rolls back to them
    #[arg(value_name = "N")]
    number: Option<u64>,
}

impl Pull {
    pub async fn run(self, config: &Config, dir: &Path) -> Outcome {
        std::fs::create_dir_all(dir).map_err(|error| Exit::Usage(format!("cannot make {}: {error}", dir.display())))?;
        let folder = Folder::open(dir).or_usage()?;
        let before = folder.has_file().then(|| folder.load(folder.parse()?)).transpose();
        let before =
            before.map_err(|error| Exit::Usage(format!("{error:#}. Mend that, or pull into an empty --dir")))?;
        let old = before.as_ref().map(|before| &before.contents);
        let Session { follower, live, broker: _broker } = Session::open(config, old.map(|old| (&folder, old))).await?;
        let number = live.revision().number();
        if let Some(old) = old.filter(|old| *old != live.contents()) {
            match folder.lock().or_usage()? {
                Some(lock) if lock.number > number => {
                    let cause =
                        format!("this folder is from revision {}, and the store has only {number}", lock.number);
                    return Err(Exit::Failure(format!(
                        "{cause}: `remaphorectl fleet apply` where that was made refills it"
                    )));
                }
                Some(lock) if Ok(lock.contents) == old.hash() => {}
                _ => {
                    return Err(Exit::Failure(format!(
                        "this folder has edits that were not applied, and is left as it is. Set them aside, as with \
                         `git stash`, or pull into an empty --dir and merge. Then `fleet apply --over {number}`"
                    )));
                }
            }
        }
        let mut new = live.contents().clone();
        if let Some(wanted) = self.number {
            if !(1..=number).contains(&wanted) {
                return Err(Exit::Usage(format!("there is no revision {wanted}: the live one is {number}")));
            }
            let earlier = earlier(&follower, &live, wanted).await.or_failure()?;
            (new.allow, new.deploy) = (earlier.contents().allow.clone(), earlier.contents().deploy.clone());
        }
        write(&folder, &follower, before.as_ref(), live.contents(), &new).await.or_failure()?;
        folder.write_lock(&FolderLock::new(live.revision(), new.hash().or_failure()?)).or_failure()?;
        log::note(&match self.number.filter(|wanted| *wanted != number) {
            Some(wanted) => format!(
                "The folder has the rules and policies of revision {wanted}, and the members of {number}. \
                 `remaphorectl fleet apply` rolls back to them.\n"
            ),
            None => format!("The folder is at revision {number}.\n"),
        });
        Ok(())
    }
}

async fn earlier(follower: &Follower, live: &HeldRevision, number: u64) -> Result<HeldRevision> {
    let revision = publish::earlier(follower, live.revision(), number).await?;
    let lost = || format!("cannot fetch revision {number}, so take its files from git");
    Ok(follower.fetch(revision).await.with_context(lost)?.0)
}

/// Everything is fetched before anything is written.
async fn write(
    folder: &Folder,
    follower: &Follower,
    before: Option<&LoadedFolder>,
    live: &Contents,
    new: &Contents,
) -> Result<()> {
    let wanted: BTreeMap<_, _> = new.deploy.iter().flat_map(|deploy| &deploy.policy.files).collect();
    let (at_hand, mut fetched) = (|part| before.and_then(|before| before.files.get(part)), Parts::default());
    for (path, part) in wanted.iter().filter(|(_, part)| at_hand(part).is_none()) {
        fetched.add(follower.store.part(**part).await.with_context(|| format!("cannot fetch {path}"))?);
    }
    let file =
        |(path, part)| Ok((path, at_hand(part).or(fetched.get(part)).context("a file is not what its name says")?));
    let files = wanted.into_iter().map(file).collect::<Result<Vec<_>>>()?;
    let rules = before.iter().flat_map(|before| &before.contents.deploy).chain(&live.deploy);
    folder.write_files(&files, &rules.flat_map(|deploy| deploy.policy.files.values()).collect::<Vec<_>>())?;
    folder.write(before.map(|before| &before.contents), new)
}
