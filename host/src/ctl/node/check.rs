//! `check`: what a listener would find wrong at its start, and what it would put up with.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use clap::Args;

use crate::config::Config;
use crate::fleet::KeptFolder;
use crate::listen::Script;
use crate::os::file;
use crate::policy::Handler;
use crate::protocol::fleet::{HeldRevision, Pin};
use crate::terminal::{OrExit, Outcome, log, output};
use crate::text::escape;
use crate::{broker, cli, config, fleet, listen};

#[derive(Args)]
pub struct Check {
    /// A listener's flags and script, such as --policy X --audit-log PATH: see `remaphore --help`
    #[arg(value_name = "FLAG", trailing_var_arg = true, allow_hyphen_values = true)]
    flags: Vec<OsString>,
}

impl Check {
    pub async fn run(self, path: &Path) -> Outcome {
        let mut warnings = 0;
        let mut warn = |warning: String| {
            warnings += 1;
            log::note(&format!("warning: {}\n", escape::line(warning)));
        };
        let load = |path: &Path| {
            config::parse(path, &file::read(path, file::MAX_TEXT_BYTES).or_usage()?, &mut warn).or_usage()
        };
        let Some((config, options)) = cli::listener(path, self.flags, load)? else {
            return Ok(());
        };
        review_files(&config, &mut warn);
        review_peers(&config, &mut warn);
        options.script.iter().filter_map(Script::warning).for_each(warn);
        let fleet = match &config.fleet {
            Some(pin) => kept_revision(&config, pin, options.state_dir.as_deref())?,
            None => (String::new(), None),
        };
        let (path, peers, name) = (config.path.clone(), config.peers.lines().len(), escape::line(&config.destination));
        let chain = listen::check(config, &options, fleet.1).await.or_usage()?;
        let (path, warnings) = (path.display(), warnings + log::warnings());
        let summary = format!("{path}: ok, as {name} with {peers} peers and {warnings} warnings\n{}", fleet.0);
        let line = |handler: Handler| {
            let lock = handler.policy().and_then(|policy| policy.lock.as_ref()).map(|lock| format!(", under {lock}"));
            format!("{handler}: ok{}\n", lock.unwrap_or_default())
        };
        output::print(summary + &chain.policies().map(line).collect::<String>())
    }
}

/// A line about the revision that a listener would start from, and that revision.
fn kept_revision(
    config: &Config,
    pin: &Pin,
    state_dir: Option<&Path>,
) -> Outcome<(String, Option<(KeptFolder, HeldRevision)>)> {
    let kept = KeptFolder::locate(state_dir, pin).or_usage()?;
    let held = kept.load().inspect_err(|error| tracing::warn!("{error:#}")).ok().flatten();
    let standing = match &held {
        Some(held) => fleet::standing(held, config).unwrap_or_else(|fault| {
            tracing::warn!("fleet {}: {fault}", pin.fleet);
            fault
        }),
        None => format!("revision {} is pinned, and none is kept in {}", pin.number, kept.path().display()),
    };
    Ok((format!("fleet {}: {}\n", pin.fleet, escape::line(standing)), held.map(|held| (kept, held))))
}

fn review_files(config: &Config, warn: &mut impl FnMut(String)) {
    let connection = &config.connection;
    if let Err(error) = broker::check_setup(connection) {
        warn(format!("{error:#}"));
    }
    for path in
        [Some(&config.path), connection.credentials.as_ref(), connection.tls_client.as_ref().map(|(_, key)| key)]
            .into_iter()
            .flatten()
    {
        let mode = path.metadata().map_or(0, |file| file.mode());
        for (bit, access) in [(0o004, "readable"), (0o002, "writable")] {
            if mode & bit != 0 {
                warn(format!("{0} holds a private key and is world-{access}: run `chmod o-rwx {0}`", path.display()));
            }
        }
    }
}

fn review_peers(config: &Config, warn: &mut impl FnMut(String)) {
    if config.peers.lines().is_empty() && config.fleet.is_none() {
        warn(format!("{} has no peers, so this node hears nobody: see `remaphorectl peer add`", config.path.display()));
    }
    for (peer, line) in config.peers.lines().iter().zip(&config.peer_lines) {
        let mut warn = |what: String| warn(format!("{}:{line}: {what}", config.path.display()));
        if let Some(first) = config.peers.find(peer.key.as_str()).filter(|first| !Arc::ptr_eq(first, peer)) {
            warn(format!(
                "duplicate peer key: {} has it too, and only that first line gives its name and its verbs",
                first.destination
            ));
        }
        if peer.verifier().is_none() {
            warn(format!(
                "the key of {} is not a valid Ed25519 public key, so none of its messages count",
                peer.destination
            ));
        }
        if peer.destination.contains('*') {
            warn(format!("the destination {} holds `*`, so no request expects its reply", peer.destination));
        }
    }
}
