//! `fleet init`: the folder, revision 1 and the pin.

use std::path::Path;

use clap::Args;

use super::session;
use crate::broker::{ReadFrom, StreamChoices};
use crate::ctl::node::init::{Init as ConfigFlags, OwnConfig};
use crate::fleet::folder::{Folder, FolderLock};
use crate::fleet::{Follower, publish};
use crate::protocol::Verbs;
use crate::protocol::fleet::{Allow, Contents, Labels, Member, Signers, Target, check_fleet_name};
use crate::terminal::{Exit, OrExit, Outcome, log};

#[derive(Args)]
pub struct Init {
    /// The fleet's name, such as acme
    #[arg(value_parser = check_fleet_name)]
    name: String,
    #[command(flatten, next_help_heading = "For a new config")]
    flags: ConfigFlags,
}

impl Init {
    pub async fn run(self, path: &Path, dir: &Path) -> Outcome {
        let own = OwnConfig::open(path, self.flags)?;
        let config = &own.config;
        if let Some(pin) = &config.fleet {
            return Err(Exit::Usage(format!(
                "{} already pins the fleet {}: get its folder with `remaphorectl fleet pull`, \
                 or delete the `fleet:` line to found another",
                path.display(),
                pin.fleet
            )));
        }
        let (name, key) = (config.destination.clone(), config.identities.default_key().public().clone());
        Member::check_name(&name).or_usage()?;
        std::fs::create_dir_all(dir).map_err(|error| Exit::Usage(format!("cannot make {}: {error}", dir.display())))?;
        // Not held meanwhile: saving the config locks its folder, which may be this one.
        drop(open_unused(dir)?);
        let to = Target { pattern: "**".into(), selector: None };
        let contents = Contents {
            name: self.name,
            signers: Signers { keys: [(name.clone(), key.clone())].into(), threshold: 1 },
            allow: vec![Allow { from: name.clone(), to, verbs: Verbs(vec!["*".into()]) }],
            members: vec![Member { name: name.clone(), key, labels: Labels::default(), listens: false }],
            ..Contents::default()
        };
        let (_broker, store) = session::connect(config, ReadFrom::Leader).await?;
        store.ensure(StreamChoices::default()).await.or_failure()?;
        let pin = publish::found(&store, &contents).await.or_failure()?;
        own.save(&pin)?;
        let live = Follower::for_command(store, &pin).live().await.or_failure()?;
        let lock = FolderLock::new(live.revision(), contents.hash().or_failure()?);
        let folder = open_unused(dir)?;
        folder.write_lock(&lock).and_then(|()| folder.write(None, &contents)).or_failure()?;
        log::note(&format!(
            "Founded the fleet {}, with {name} as its signer. Wrote {}, and pinned revision 1 in {}.\n\
             Next, print a token for the nodes with `remaphorectl fleet invite --uses N`.\n",
            pin.fleet,
            folder.file_path().display(),
            path.display()
        ));
        Ok(())
    }
}

fn open_unused(dir: &Path) -> Outcome<Folder> {
    let folder = Folder::open(dir).or_usage()?;
    if folder.has_file() {
        return Err(Exit::Usage(format!("{} already exists, and is left as it is", folder.file_path().display())));
    }
    Ok(folder)
}
