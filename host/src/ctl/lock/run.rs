//! `lock run`: a command that runs only while it has a slot.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use anyhow::Context;
use clap::Args;

use super::waiting::{self, Waiting};
use crate::config::Config;
use crate::lock::{Contender, FENCE_VARIABLE, Slot};
use crate::os::clock;
use crate::os::process::{self, Ended, Foreground, Watchdog};
use crate::protocol::lock::Lease;
use crate::terminal::{Exit, OrExit, Outcome};

/// As `timeout` has them.
const OWN_FAILURE: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

#[derive(Args)]
#[command(after_help = "Exit status: that of the command, or 124 if no slot came in time, \
                        125 if this program failed or lost the slot, 126 or 127 if the command cannot start.")]
pub struct Run {
    #[command(flatten)]
    waiting: Waiting,
    /// How long the others wait if this host goes silent
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = waiting::lease)]
    lease: Duration,
    /// The command and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

/// No status of ours may pass for the command's.
pub fn own_failure(exit: Exit) -> Exit {
    match exit {
        Exit::Usage(message) | Exit::Failure(message) => Exit::Status(OWN_FAILURE, Some(message)),
        other => other,
    }
}

/// clap's own tip would make a mistyped flag the command.
pub fn usage_failure(exit: Exit) -> Exit {
    own_failure(match exit {
        Exit::Usage(text) if text.starts_with("unexpected argument") => Exit::Usage(format!(
            "{}: the flags are -n, -t, --no-wait and --lease, and the command goes after `--`",
            text.lines().next().unwrap_or_default()
        )),
        other => other,
    })
}

impl Run {
    pub async fn run(self, config: &Config) -> Outcome {
        self.wait_and_run(config).await.map_err(own_failure)
    }

    async fn wait_and_run(&self, config: &Config) -> Outcome {
        // First, so that a typo does not wait for its turn.
        let program = process::find(&self.command[0]).map_err(|error| self.cannot_start(&error))?;
        let watchdog = Watchdog::start().context("cannot start the watchdog").or_failure()?;
        let mut foreground = Foreground::prepare().or_failure()?;
        let wish = (Some(self.lease), Some(format!("pid {}", std::process::id())));
        let (_broker, mut contender, mut slot) = self.waiting.take(config, wish, foreground.interruption()).await?;
        let mut command = Command::new(program);
        command.arg0(&self.command[0]).args(&self.command[1..]).env(FENCE_VARIABLE, slot.fence.to_string());
        let started = watchdog.follow(slot.lease).or_failure();
        watchdog.cover(&mut command);
        if let Err(exit) = started.and_then(|()| foreground.start(&mut command).map_err(|it| self.cannot_start(&it))) {
            contender.leave().await;
            return Err(exit);
        }
        let (ended, is_gone) = self.attend(&mut foreground, &mut contender, &mut slot, &watchdog).await;
        if is_gone {
            contender.leave().await;
        } else {
            tracing::warn!(
                "some of the command's processes cannot be killed, and will run beside the next holder once the lease has ended"
            );
        }
        match ended {
            Ok(Ended::Status(0)) => Ok(()),
            Ok(Ended::Status(status)) => Err(Exit::Status(status, None)),
            Ok(Ended::By(signal)) => {
                foreground.share_interruption(signal);
                Err(Exit::Signal(signal))
            }
            Err(cause) => Err(Exit::Failure(format!(
                "the command was ended, since its slot of the lock {} is lost: {cause}",
                self.waiting.name
            ))),
        }
    }

    /// Keeps the slot until the command's whole group is gone. Gives how the command ended or why the slot is lost,
    /// and whether the group is gone.
    async fn attend(
        &self,
        foreground: &mut Foreground,
        contender: &mut Contender,
        slot: &mut Slot,
        watchdog: &Watchdog,
    ) -> (Result<Ended, String>, bool) {
        let (mut ended, lease) = (None, std::cell::Cell::new(slot.lease));
        let finishing = async {
            let end = foreground.wait().await;
            // By then the watchdog has stepped in.
            let is_late = clock::until_ns(lease.get().end_at()).is_zero();
            ended = Some(if is_late { Err("it could not be renewed in time".to_owned()) } else { Ok(end) });
            foreground.end(process::GRACE, self.lease).await
        };
        let renewed = |new: Lease| {
            lease.set(new);
            watchdog.follow(new)
        };
        let finished = tokio::select! {
            biased;
            is_gone = finishing => Ok(is_gone),
            lost = contender.keep(slot, renewed) => Err(lost),
        };
        match finished {
            Ok(is_gone) => (ended.expect("the command has ended"), is_gone),
            Err(lost) => {
                watchdog.only_kill(lease.get());
                let grace = clock::until_ns(lease.get().kill_at()).min(self.lease / 8);
                (ended.unwrap_or(Err(lost)), foreground.end(grace, self.lease).await)
            }
        }
    }

    fn cannot_start(&self, error: &io::Error) -> Exit {
        let (name, status) =
            (&self.command[0], if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN });
        let cause = process::flaw(name).unwrap_or_else(|| error.to_string());
        Exit::Status(status, Some(format!("cannot run {}: {cause}", name.display())))
    }
}
