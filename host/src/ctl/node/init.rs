//! `init`: a node's own config and key.

use std::fs::DirBuilder;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use clap::Args;

use super::whoami;
use crate::config::{self, NewConfig, Server};
use crate::os::facts;
use crate::terminal::{Exit, OrExit, Outcome, log};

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
        let destination = self.destination.unwrap_or_else(facts::hostname);
        config::check_destination(&destination).or_usage()?;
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
        let text = NewConfig {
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
        log::note(&format!(
            "Wrote {}. On each node that should trust this one, run:\n  remaphorectl peer add '{}'\n",
            path.display(),
            whoami::own_lines(&config, "ping").trim_end()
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
