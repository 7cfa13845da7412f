//! `init`: a node's own config and key.

use std::fs::DirBuilder;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use clap::Args;

use super::whoami;
use crate::config::{self, Config, ConfigEditor, NewConfig, Server};
use crate::os::facts;
use crate::protocol::fleet::Pin;
use crate::terminal::{Exit, OrExit, Outcome, log};

#[derive(Args)]
#[group(skip)]
pub struct Init {
    /// A NATS server, as host:port or a URL; repeatable [default: nats://127.0.0.1:4222]
    #[arg(long, value_name = "URL")]
    server: Vec<String>,
    /// The NATS .creds file; `none` for a server with no accounts [default: none]
    #[arg(long, value_name = "PATH")]
    credentials: Option<String>,
    /// This node's name, such as com.example.web1 [default: the host name]
    #[arg(long)]
    destination: Option<String>,
    /// The NATS subject that the fleet shares [default: remaphore]
    #[arg(long)]
    subject: Option<String>,
}

impl Init {
    pub fn run(self, path: &Path) -> Outcome {
        let (config, text) = self.draft(path)?;
        create(path, &text)?;
        log::note(&format!(
            "Wrote {}. On each node that should trust this one, run:\n  remaphorectl peer add '{}'\n",
            path.display(),
            whoami::own_lines(&config, "ping").trim_end()
        ));
        Ok(())
    }

    /// With these in place of the defaults, unless there is a config already.
    pub fn or(mut self, path: &Path, servers: &[String], subject: &str) -> Self {
        if !path.exists() {
            self.subject.get_or_insert(subject.into());
            if self.server.is_empty() {
                self.server = servers.into();
            }
        }
        self
    }

    fn draft(mut self, path: &Path) -> Outcome<(Config, String)> {
        if self.server.is_empty() {
            self.server.push("nats://127.0.0.1:4222".into());
        }
        let subject = self.subject.unwrap_or_else(|| "remaphore".into());
        let destination = self.destination.unwrap_or_else(facts::hostname);
        config::check_destination(&destination).or_usage()?;
        config::check_subject(&subject).map_err(|cause| Exit::Usage(format!("--subject: {cause}")))?;
        // A service starts in another folder than this command does.
        let credentials = match self.credentials.filter(|path| !path.eq_ignore_ascii_case("none")) {
            None => "none".into(),
            Some(path) => std::path::absolute(path).or_usage()?.to_string_lossy().into_owned(),
        };
        for (flag, value) in self
            .server
            .iter()
            .map(|server| ("--server", server))
            .chain([("--credentials", &credentials), ("--subject", &subject)])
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
            subject: &subject,
            destination: &destination,
            verbs: "*",
        }
        .write();
        Ok((config::parse(path, text.as_bytes(), &mut drop).or_usage()?, text))
    }
}

/// The config that is there, or else a new one that is not yet written.
pub struct OwnConfig {
    pub config: Config,
    draft: Option<String>,
}

impl OwnConfig {
    /// A flag must agree with a config that is there.
    pub fn open(path: &Path, flags: Init) -> Outcome<Self> {
        if !path.exists() {
            return flags.draft(path).map(|(config, text)| Self { config, draft: Some(text) });
        }
        let config = Config::load(path).or_usage()?;
        let (Init { server, credentials, destination, subject }, connection) = (flags, &config.connection);
        let mut servers = server.iter().flat_map(|list| list.split(',')).map(|server| Server::parse(server.trim()));
        let file =
            |path: String| (!path.eq_ignore_ascii_case("none")).then(|| std::path::absolute(path).ok()).flatten();
        let differing = [
            ("server", servers.any(|server| !server.is_ok_and(|server| connection.servers.contains(&server)))),
            ("credentials", credentials.is_some_and(|path| file(path) != connection.credentials)),
            ("destination", destination.is_some_and(|name| name != config.destination)),
            ("subject", subject.is_some_and(|subject| subject != connection.subject)),
        ];
        match differing.iter().find(|(_, differs)| *differs) {
            Some((key, _)) => Err(Exit::Usage(format!(
                "{} exists, and has another `{key}` than --{key}: edit it there, or leave the flag out",
                path.display()
            ))),
            None => Ok(Self { config, draft: None }),
        }
    }

    pub fn save(&self, pin: &Pin) -> Outcome {
        match &self.draft {
            Some(text) => create(&self.config.path, &format!("fleet: {pin}\n{text}")),
            None if self.config.fleet.as_ref() == Some(pin) => Ok(()),
            None => ConfigEditor::open(&self.config.path).and_then(|editor| editor.pin(pin)).or_failure(),
        }
    }
}

fn create(path: &Path, text: &str) -> Outcome {
    write_new(path, text).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Exit::Usage(format!("{} already exists, and is left as it is", path.display())),
        _ => Exit::Failure(format!("cannot write {}: {error}", path.display())),
    })
}

/// Whole or not at all, readable by its owner alone, and never over another file.
fn write_new(path: &Path, text: &str) -> std::io::Result<()> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().unwrap_or(&path);
    DirBuilder::new().recursive(true).mode(0o755).create(folder)?;
    let mut draft = tempfile::Builder::new().prefix(".remaphore").tempfile_in(folder)?;
    draft.write_all(text.as_bytes())?;
    draft.as_file().sync_all()?;
    draft.persist_noclobber(&path)?;
    Ok(())
}
