//! The grant `commands`: a fixed argv with checked slots, no shell, and only the variables that it lists.

use tokio::process::Command;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Host, quoted};
use crate::policy::grants::Misfit;
use crate::process::{self, Finished};
use crate::protocol::reply::{self, Output};
use crate::sandbox::stock_wit::remaphore::stock::slots;
use crate::sandbox::wit::remaphore::policy::commands::{self, Outcome};
use crate::sandbox::wit::remaphore::policy::types::Error;

const MAX_OUTPUT: usize = 1 << 20;

/// A task of its own watches the process, so that it is ended even when the policy's call is dropped.
pub struct Started {
    task: JoinHandle<Finished<()>>,
    stop: DropGuard,
}

impl Host {
    /// Ends the command that a cut-short call left running, and waits until it is gone.
    pub async fn end_command(&mut self) {
        if let Some(Started { task, stop }) = self.command.take() {
            drop(stop);
            let _ = task.await;
        }
    }

    fn argv(&self, name: &str, args: &[(String, String)]) -> Result<Vec<String>, Error> {
        let is_bare_key =
            !name.is_empty() && name.chars().all(|char| char.is_ascii_alphanumeric() || matches!(char, '-' | '_'));
        let table = format!("[grants.commands.{:.300}]", if is_bare_key { name.to_owned() } else { quoted(name) });
        let Some((command, _)) = self.guest.rights.grants.commands.get(name) else {
            return Err(
                self.denied(format!("the command `{name:.64}`"), format!("{table} argv = [\"/path/to/program\"]"))
            );
        };
        command.fill(args).map_err(|misfit| match misfit {
            Misfit::Slots(cause) => Error::Invalid(format!("the command `{name}`: {cause}")),
            Misfit::Value { slot, value, pattern } => self.denied(
                format!("the value {} for `{slot}` of the command `{name}`", quoted(&value)),
                format!("{table} args.{slot} = {}", quoted(&format!("{pattern}|{}", regex_lite::escape(&value)))),
            ),
        })
    }

    async fn spawn(&mut self, name: &str, argv: &[String]) -> Result<(i32, Output), String> {
        let mut command = Command::new(&argv[0]);
        command.args(&argv[1..]).env_clear().current_dir("/");
        command.envs(self.guest.rights.grants.commands[name].0.env.clone());
        let running =
            process::start(command, Some(MAX_OUTPUT)).map_err(|error| format!("cannot start {}: {error}", argv[0]))?;
        let stop = CancellationToken::new();
        let task = tokio::spawn(running.finish(stop.clone().cancelled_owned()));
        let finished = (&mut self.command.insert(Started { task, stop: stop.drop_guard() }).task).await;
        self.command = None;
        finished
            .map(|finished| (finished.code.unwrap_or(reply::FAILED), finished.output))
            .map_err(|error| error.to_string())
    }
}

impl commands::Host for Host {
    async fn run(&mut self, name: String, args: Vec<(String, String)>) -> Result<Outcome, Error> {
        let scene = self.effect(|| format!("the command `{name:.64}`"))?;
        let argv = self.argv(&name, &args)?;
        let ran = match scene.stand_in(&name, &argv) {
            Some(ran) => ran,
            None => self.spawn(&name, &argv).await,
        };
        ran.map(|(status, output)| Outcome { status, output_bytes: output.total, output: output.kept })
            .map_err(Error::Other)
    }
}

impl slots::Host for Host {
    fn check(&mut self, name: String, args: Vec<(String, String)>) -> Result<(), String> {
        self.argv(&name, &args).map(drop).map_err(|error| {
            let (Error::Denied(cause) | Error::Invalid(cause) | Error::Limit(cause) | Error::Other(cause)) = error;
            cause
        })
    }
}
