//! `peer add`, `peer remove` and `peer list`.

use std::path::Path;

use clap::Subcommand;

use crate::config::{self, Config, ConfigEditor};
use crate::protocol::Peer;
use crate::terminal::{Exit, OrExit, Outcome, log, output};
use crate::text::{escape, suggest};

const RELOAD: &str = "A running listener reads this on SIGHUP, or when it restarts.";

#[derive(Subcommand)]
pub enum PeerCommand {
    /// Trust a peer
    #[command(
        override_usage = "remaphorectl peer add <DESTINATION> <KEY> [VERB]...\n       remaphorectl peer add '<the line from whoami>'"
    )]
    Add {
        /// Its destination, its public key, and the verbs that it may use [default: ping]
        #[arg(required = true, value_name = "WORD")]
        words: Vec<String>,
    },
    /// Remove every line with this destination or this public key
    Remove {
        #[arg(value_name = "DESTINATION|KEY")]
        peer: String,
    },
    /// Print the peers, one on each line
    List,
}

impl PeerCommand {
    pub fn run(self, path: &Path) -> Outcome {
        match self {
            Self::Add { words } => add(read_peer(&words.join(" ")).or_usage()?, ConfigEditor::open(path).or_usage()?),
            Self::Remove { peer } => remove(&peer, ConfigEditor::open(path).or_usage()?),
            Self::List => {
                let config = Config::load(path).or_usage()?;
                output::print(
                    config.peers.lines().iter().map(|peer| escape::line(peer.to_string()) + "\n").collect::<String>(),
                )
            }
        }
    }
}

/// The verbs may come with or without brackets and commas.
fn read_peer(line: &str) -> Result<Peer, &'static str> {
    let mut words = line.split_whitespace();
    let (destination, key) = words
        .next()
        .zip(words.next())
        .ok_or("give the peer's destination and its public key, as `remaphorectl whoami` prints them")?;
    config::check_destination(destination)?;
    let verbs = words.collect::<Vec<_>>().join(",");
    let verbs = if verbs.is_empty() {
        "ping"
    } else {
        verbs.strip_prefix('[').and_then(|list| list.strip_suffix(']')).unwrap_or(&verbs)
    };
    if verbs.contains(|char: char| char.is_control() || "#[]".contains(char)) {
        return Err("add one peer at a time; a verb holds none of # [ ]");
    }
    let peer = config::parse_peer(&format!("{destination} {key} [{verbs}]"))?;
    peer.verifier().ok_or("this is not a valid Ed25519 public key: check it for a typing mistake")?;
    Ok(peer)
}

fn add(peer: Peer, editor: ConfigEditor) -> Outcome {
    let config = &editor.config;
    if let Some(first) = config.peers.find(peer.key.as_str()) {
        if first.verbs != peer.verbs {
            return Err(Exit::Usage(format!(
                "this key is already that of {}, with {}, and only a key's first line gives it verbs: remove that peer first",
                first.destination, first.verbs
            )));
        }
        if config.peers.lines().iter().any(|line| line.key == peer.key && line.destination == peer.destination) {
            log::note(&format!("{} is already a peer.\n", peer.destination));
            return Ok(());
        }
        tracing::warn!("{} has the same key, so the two cannot be told apart", first.destination);
    }
    editor.add_peer(&peer).or_failure()?;
    log::note(&format!("Added {} {}. {RELOAD}\n", peer.destination, peer.verbs));
    Ok(())
}

fn remove(name: &str, editor: ConfigEditor) -> Outcome {
    let config = &editor.config;
    let lines = config.peers.lines().iter().zip(&config.peer_lines);
    let (gone, kept): (Vec<_>, Vec<_>) =
        lines.partition(|(peer, _)| peer.destination == name || peer.key.as_str() == name);
    if gone.is_empty() {
        let known: Vec<_> = kept.iter().map(|(peer, _)| peer.destination.as_str()).collect();
        return Err(Exit::Usage(format!(
            "{} has no peer with that destination or key{}",
            config.path.display(),
            suggest::hint(name, &known)
        )));
    }
    for (peer, _) in kept.iter().filter(|(peer, _)| gone.iter().any(|(other, _)| other.key == peer.key)) {
        tracing::warn!("the key {} is still trusted, as {}", peer.key, peer.destination);
    }
    let numbers: Vec<usize> = gone.iter().map(|(_, number)| **number).collect();
    let told: String = gone.iter().map(|(peer, _)| format!("Removed {}\n", escape::line(peer.to_string()))).collect();
    editor.remove(&numbers).or_failure()?;
    log::note(&format!("{told}{RELOAD}\n"));
    Ok(())
}
