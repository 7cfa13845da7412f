//! `whoami`: the lines by which other nodes can trust this one.

use clap::Args;

use crate::config::{self, Config};
use crate::protocol::{Peer, PublicKey, Verbs};
use crate::terminal::{Outcome, output};

#[derive(Args)]
pub struct Whoami {
    /// The verbs that the other nodes should take from this one
    #[arg(long, value_name = "VERB,...", default_value = "ping")]
    verbs: String,
}

impl Whoami {
    pub fn run(self, config: &Config) -> Outcome {
        output::print(own_lines(config, &self.verbs))
    }
}

/// A line for the default key, which signs replies, and one for each other key that signs one of `verbs`.
pub fn own_lines(config: &Config, verbs: &str) -> String {
    let default = config.identities.default_key();
    let mut keys = vec![(default.public(), Vec::new())];
    for verb in config::parse_verbs(verbs).0 {
        let key = config.identities.for_verb(&verb, None).unwrap_or(default).public();
        match keys.iter_mut().find(|(other, _)| *other == key) {
            Some((_, verbs)) => verbs.push(verb),
            None => keys.push((key, vec![verb])),
        }
    }
    let line = |(key, verbs): (&PublicKey, _)| Peer::new(config.destination.clone(), key.clone(), Verbs(verbs));
    keys.into_iter().map(|key| format!("{}\n", line(key))).collect()
}
