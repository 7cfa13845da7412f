//! `fleet remove`: members out of `fleet.toml`, and their keys into `revoked`.

use std::collections::BTreeMap;
use std::path::Path;

use clap::Args;

use crate::fleet::folder::Folder;
use crate::terminal::{Exit, OrExit, Outcome, log, output};

#[derive(Args)]
pub struct Remove {
    /// The members' names
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
}

impl Remove {
    pub fn run(self, dir: &Path) -> Outcome {
        let folder = Folder::open(dir).or_usage()?;
        let (before, path) = (folder.parse().or_usage()?.contents, folder.file_path());
        let mut gone = BTreeMap::new();
        for name in &self.names {
            let unknown = || Exit::Usage(format!("{} has no member `{name:.44}`", path.display()));
            gone.insert(name, &before.member(name).ok_or_else(unknown)?.key);
        }
        let mut after = before.clone();
        after.members.retain(|member| !gone.contains_key(&member.name));
        after.signers.keys.retain(|name, _| !gone.contains_key(name));
        after.revoked.extend(gone.values().copied().cloned());
        // These would match nobody, and so stop the revocation from being applied.
        after.allow.retain(|rule| !gone.contains_key(&rule.from) && !gone.contains_key(&rule.to.pattern));
        after.deploy.retain(|rule| !gone.contains_key(&rule.to.pattern));
        if after.signers.keys.len() < after.signers.threshold {
            return Err(Exit::Usage(format!(
                "that would leave fewer signers than the threshold of {}: first add a signer, or lower it, in {}",
                after.signers.threshold,
                path.display()
            )));
        }
        folder.write(Some(&before), &after).or_failure()?;
        output::print(
            gone.iter().map(|(name, key)| format!("Removed {name}, and revoked {key}\n")).collect::<String>(),
        )?;
        if after.allow.len() + after.deploy.len() < before.allow.len() + before.deploy.len() {
            log::note("Also removed the rules that were only for them.\n");
        }
        if let Err(error) = folder.parse().and_then(|file| file.check_rules()) {
            tracing::warn!("{error:#}: mend that rule before you apply");
        }
        log::note(&format!("Wrote {}. They stay trusted until `remaphorectl fleet apply`.\n", path.display()));
        Ok(())
    }
}
