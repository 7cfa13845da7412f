//! `init` and `whoami`: a node's own config and key.

use std::fs::DirBuilder;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use clap::Args;

use crate::config::{self, Config, Fresh, Server};
use crate::exit::{Exit, OrExit, Outcome};
use crate::output;
use crate::protocol::keys::PublicKey;
use crate::protocol::peers::{Peer, Verbs};

#[derive(Args)]
pub struct Init {
    /// A NATS server, as host:port or a URL; repeatable
    #[arg(long, value_name = "URL", default_value = "nats://127.0.0.1:4222")]
    server: Vec<String>,
    /// The NATS .creds file; `none` for a server with no accounts
    #[arg(long, value_name = "PATH", default_value = "none")]
    credentials: String,
    /// This node's name, such as com.example.web1 [default: the host name]
    #[arg(long)]
    destination: Option<String>,
    /// The NATS subject that the fleet shares
    #[arg(long, default_value = "remaphore")]
    subject: String,
}

impl Init {
    pub fn run(self, path: &Path) -> Outcome {
        let host = || std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().to_owned();
        let destination = self.destination.unwrap_or_else(host);
        check_destination(&destination).or_usage()?;
        config::check_subject(&self.subject).map_err(|cause| Exit::Usage(format!("--subject: {cause}")))?;
        // A service starts in another folder than this command does.
        let credentials = match self.credentials.eq_ignore_ascii_case("none") {
            true => self.credentials,
            false => std::path::absolute(&self.credentials).or_usage()?.to_string_lossy().into_owned(),
        };
        for (flag, value) in self
            .server
            .iter()
            .map(|server| ("--server", server))
            .chain([("--credentials", &credentials), ("--subject", &self.subject)])
        {
            if value.contains(['#', '\n', '\r']) {
                return Err(Exit::Usage(format!(
                    "{flag} holds a `#` or a line break, which a config cannot hold; in a URL, write `#` as %23"
                )));
            }
        }
        self.server
            .iter()
            .flat_map(|list| list.split(','))
            .try_for_each(|server| Server::parse(server.trim()).map(drop))
            .or_usage()?;
        let text = Fresh {
            servers: &self.server,
            credentials: &credentials,
            subject: &self.subject,
            destination: &destination,
            verbs: "*",
        }
        .write();
        let config = config::parse(path, text.as_bytes(), &mut drop).or_usage()?;
        create(path, &text).map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => Exit::Usage(format!("{} already exists, and is left as it is", path.display())),
            _ => Exit::Failure(format!("cannot write {}: {error}", path.display())),
        })?;
        output::note(&format!(
            "Wrote {}. On each node that should trust this one, run:\n  remaphorectl peer add '{}'\n",
            path.display(),
            own_lines(&config, "ping").trim_end()
        ));
        Ok(())
    }
}

/// Whole or not at all, readable by its owner alone, and never over another file.
fn create(path: &Path, text: &str) -> std::io::Result<()> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    DirBuilder::new().recursive(true).mode(0o755).create(folder)?;
    let mut draft = tempfile::Builder::new().prefix(".remaphore").tempfile_in(folder)?;
    draft.write_all(text.as_bytes())?;
    draft.as_file().sync_all()?;
    draft.persist_noclobber(&path)?;
    Ok(())
}

/// Whether a name can stand on a peer's line, and be sent to.
pub fn check_destination(name: &str) -> Result<(), &'static str> {
    let is_odd = |char: char| char.is_whitespace() || char.is_control() || "*,#[]\"'".contains(char);
    if name.is_empty() || name.contains(is_odd) {
        return Err("a destination is words joined by dots, with no spaces and none of * , # [ ] or quotes");
    }
    Ok(())
}

/// A line for the default key, which signs replies, and one for each other key that signs one of `verbs`.
fn own_lines(config: &Config, verbs: &str) -> String {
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
