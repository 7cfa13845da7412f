//! `fleet plan` and `fleet apply`.

use std::path::Path;
use std::time::Duration;

use clap::Args;

use super::session::Session;
use crate::config::Config;
use crate::fleet::folder::{self, Folder, FolderLock, LoadedFolder};
use crate::fleet::plan::{self, Change};
use crate::fleet::publish::{self, Published};
use crate::fleet::words::{self, Asking, Standing};
use crate::manifest::FileKind;
use crate::os::clock;
use crate::policy::{LocalOptions, PolicyLoader, check_bundle};
use crate::protocol::fleet::{ContentHash, Contents, DeployedPolicy, HeldRevision, Parts};
use crate::terminal::{Exit, OrExit, Outcome, log, output, progress};
use crate::text::escape::{self, object};
use crate::text::units::{self, counted};

/// A larger file of the live revision is not fetched to compare its grants.
const MAX_OLD_MANIFEST_BYTES: u64 = 1 << 20;

#[derive(Args)]
pub struct Plan {
    /// Print each change as a line of JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct Apply {
    /// How long to wait for the nodes; 0 does not wait
    #[arg(short = 't', value_name = "DURATION", default_value = "30s", value_parser = units::duration)]
    timeout: Duration,
    /// Apply a folder that started from an earlier revision, having seen revision N
    #[arg(long, value_name = "N")]
    over: Option<u64>,
}

/// A folder that is fit to be published, beside the live revision.
struct Proposal {
    folder: Folder,
    loaded: LoadedFolder,
    /// Of the folder as it is written, without the revoked keys that carry over.
    hash: ContentHash,
    session: Session,
}

impl Proposal {
    async fn open(config: &Config, dir: &Path) -> Outcome<Self> {
        let folder = Folder::open(dir).or_usage()?;
        let file = folder.parse().or_usage()?;
        file.check_rules().or_usage()?;
        let mut loaded = folder.load(file).or_usage()?;
        let (hash, session) =
            (loaded.contents.hash().or_usage()?, Session::open(config, Some((&folder, &loaded.contents))).await?);
        loaded.contents.revoked.extend(session.live.contents().revoked.iter().cloned());
        Ok(Self { folder, loaded, hash, session })
    }

    fn live(&self) -> &Contents {
        self.session.live.contents()
    }

    /// Why applying it could undo another signer's revision, if so.
    fn staleness(&self, over: Option<u64>) -> Outcome<Option<String>> {
        let live = self.session.live.revision();
        let (number, lock) = (live.number(), self.folder.lock());
        let advice = format!(
            "Run `remaphorectl fleet pull`. If you have edits, merge them with revision {number} first, \
             and then run `remaphorectl fleet apply --over {number}`"
        );
        Ok(match (over, lock) {
            (_, Ok(Some(lock))) if lock.number > number && over != Some(number) => Some(format!(
                "this folder started from revision {}, and the store has only {number}: \
                 apply where that revision was made, which refills the store",
                lock.number
            )),
            (Some(seen), _) => {
                (seen != number).then(|| format!("the live revision is {number}, and not {seen}. {advice}"))
            }
            _ if self.loaded.contents == *self.live() => None,
            (_, Err(error)) => return Err(Exit::Usage(format!("{error:#}. {advice}"))),
            (_, Ok(Some(lock))) if lock.hash == live.hash() => None,
            (_, Ok(Some(lock))) => Some(format!(
                "this folder started from revision {}, and another, {number}, is live. {advice}",
                lock.number
            )),
            (_, Ok(None)) => Some(format!("no fleet.lock says which revision this folder started from. {advice}")),
        })
    }

    /// A policy that is live as it is was checked then, so a revocation waits for no compiler.
    fn check(&self) -> Outcome {
        let LoadedFolder { contents, policies, .. } = &self.loaded;
        if let Some(member) = contents.members.iter().find(|member| contents.revoked.contains(&member.key)) {
            let cause = format!("the key of {} is revoked, which is for ever: take the member out", member.name);
            return Err(self.folder.place_of(member.key.as_str()).error(cause)).or_usage();
        }
        let mut loader = PolicyLoader::local(LocalOptions::default());
        for (policy, place) in
            policies.iter().filter(|(new, _)| self.live().deploy.iter().all(|old| old.policy != *new))
        {
            let report = |seconds| log::note(&format!("Compiling {}, for {seconds} s so far\n", policy.name));
            let checked = progress::during(report, || check_bundle(&mut loader, self.loaded.bundle(policy)?));
            checked.map_err(|error| place.error(error)).or_usage()?;
        }
        Ok(())
    }

    async fn changes(&self) -> Vec<Change> {
        let mut old = Parts::default();
        for (path, part) in self.live().deploy.iter().flat_map(|deploy| &deploy.policy.files) {
            let is_at_hand = self.loaded.files.get(part).or(old.get(part)).is_some();
            if !is_at_hand && !path.ends_with(".wasm") && part.size <= MAX_OLD_MANIFEST_BYTES {
                old.add(self.session.follower.store.part(*part).await.unwrap_or_default());
            }
        }
        let grants = |policy: &DeployedPolicy| {
            let bundle = folder::bundle(policy, |part, kind| match kind {
                FileKind::Manifest => Ok(self.loaded.files.get(part).or(old.get(part)).unwrap_or_default().into()),
                FileKind::Module => Ok(Vec::new()),
            });
            bundle.ok().map(|bundle| bundle.describe())
        };
        plan::changes(self.live(), &self.loaded.contents, grants)
    }

    fn print(&self, changes: &[Change]) -> Outcome {
        let number = self.session.live.revision().number();
        if changes.is_empty() {
            return output::print(format!("The folder says the same as revision {number}.\n"));
        }
        let lines: String = changes.iter().map(|change| format!("  {}\n", escape::line(&change.text))).collect();
        output::print(format!("Against revision {number}, this folder:\n{lines}"))
    }
}

impl Plan {
    pub async fn run(self, config: &Config, dir: &Path) -> Outcome {
        let proposal = Proposal::open(config, dir).await?;
        proposal.staleness(None)?.inspect(|staleness| tracing::warn!("{staleness}"));
        proposal.check()?;
        let changes = proposal.changes().await;
        plan::warning(&proposal.loaded.contents).inspect(|warning| tracing::warn!("{warning}"));
        if proposal.session.live.has_expired(clock::now_ns()) {
            tracing::warn!("the live revision has expired, and gives no verbs: `remaphorectl fleet apply` renews it");
        }
        let line = |Change { kind, text, members, nodes }: &Change| {
            escape::json_line(object! {"change": kind, "text": text.trim_start(), "members": members, "nodes": nodes})
        };
        if self.json { output::print(changes.iter().map(line).collect::<String>()) } else { proposal.print(&changes) }
    }
}

impl Apply {
    pub async fn run(self, config: &Config, dir: &Path) -> Outcome {
        let mut proposal = Proposal::open(config, dir).await?;
        if let Some(staleness) = proposal.staleness(self.over)? {
            return Err(Exit::Failure(format!("{staleness}. Nothing was published")));
        }
        proposal.check()?;
        proposal.session.refill(config, self.over.is_some()).await?;
        proposal.print(&proposal.changes().await)?;
        let Proposal { folder, loaded, hash, session: Session { mut broker, mut follower, mut live } } = proposal;
        if loaded.contents == *live.contents() {
            follower.store.put_parts(loaded.files.all()).await.or_failure()?;
        }
        let before = live.clone();
        let is_new = loaded.contents != *live.contents() || loaded.contents.expires_after_ns.is_some();
        if is_new {
            let published = publish::publish(&follower.store, config, live.revision(), &loaded.contents, loaded.files);
            let number = live.revision().number() + 1;
            live = match published.await.or_failure()? {
                Published::Revision(next) => next,
                Published::Waiting(needed) => return waiting(number, &needed),
                Published::Overtaken => {
                    return Err(Exit::Failure(format!(
                        "another signer has just published revision {number}, so this folder was not: \
                         run `remaphorectl fleet pull`"
                    )));
                }
            };
            output::print(format!("Published revision {number}.\n"))?;
            follower.hear(live.revision().signed().encode().as_bytes());
            follower.take().await.unwrap_or_else(|error| tracing::warn!("{error:#}"));
        }
        let lock = FolderLock::new(live.revision(), hash);
        folder.write_lock(&lock).or_failure()?;
        drop(folder);
        if self.timeout.is_zero() {
            return Ok(());
        }
        let asking =
            Asking { before: Some(before.contents()), retry: !is_new, timeout: self.timeout, linger: Duration::ZERO };
        let nodes = words::ask(&mut broker, config, &live, asking).await;
        report(&live, &nodes.map_err(|error| Exit::Failure(format!("revision {} stands, but {error:#}", lock.number)))?)
    }
}

fn waiting(number: u64, needed: &[(usize, Vec<String>)]) -> Outcome {
    let needed: Vec<_> = needed.iter().map(|(count, names)| format!("{count} of {}", names.join(", "))).collect();
    output::print(format!(
        "Signed revision {number}, which is not yet published. The same folder must still be applied by {}.\n",
        needed.join("; and by ")
    ))?;
    Err(Exit::Negative)
}

fn report(live: &HeldRevision, nodes: &[words::NodeWords<'_>]) -> Outcome {
    let (mut holding, mut silent) = (0, Vec::new());
    for node in nodes {
        match node.standing(live) {
            Standing::Holds => holding += 1,
            Standing::Silent => silent.push(node.member.name.as_str()),
            Standing::Pending(why) | Standing::Failed(why) => {
                log::note(&format!("remaphorectl: {}\n", escape::line(format!("{}: {why}", node.member.name))));
            }
        }
    }
    if !silent.is_empty() {
        let names = escape::line(silent.join(", "));
        log::note(&format!("remaphorectl: {} of {} silent: {names}\n", silent.len(), nodes.len()));
    }
    let number = live.revision().number();
    output::print(format!("Revision {number} is in force on {holding} of {}.\n", counted(nodes.len(), "node")))?;
    if holding == nodes.len() { Ok(()) } else { Err(Exit::Incomplete) }
}
