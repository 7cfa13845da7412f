//! The script: the fallback that runs outside the sandbox.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use tokio::process::Command;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::os::process::{FinishedProcess, RunningProcess};
use crate::os::{process, sleep_until};
use crate::protocol::{Answer, reply};
use crate::sandbox::MessageContext;

pub struct Script {
    name: OsString,
    /// Where it is looked for, in order.
    pub places: Vec<PathBuf>,
    args: Vec<OsString>,
    timeout: Option<Duration>,
    pub slots: Semaphore,
}

impl Script {
    /// None when there are no words.
    pub fn new(words: Vec<OsString>, jobs: usize, timeout: Option<Duration>, has_policies: bool) -> Option<Self> {
        let mut words = words.into_iter();
        let name = words.next()?;
        let mut places = process::candidates(&name);
        // No policy may write to any of these places. Looking no further keeps the rest of PATH free to grant.
        if has_policies && let Ok(found) = process::find(&name) {
            places.truncate(places.iter().take_while(|place| **place != found).count() + 1);
        }
        Some(Self { name, places, args: words.collect(), timeout, slots: Semaphore::new(jobs) })
    }

    /// Why it cannot run, if so.
    pub fn warning(&self) -> Option<String> {
        process::flaw(&self.name)
            .map(|flaw| format!("the script {} cannot run as things are: {flaw}", self.name.display()))
    }

    /// The error is for the sender. It is empty when the fault is the script's, as in the original.
    pub fn start(&self, message: &impl MessageContext) -> Result<RunningProcess, String> {
        let body = message.verified().body();
        if body.payload.contains(&0) || body.verb.contains('\0') {
            return Err(
                self.cannot_start("the payload or the verb holds a NUL byte, so it cannot be an argument".into())
            );
        }
        let started = process::first_usable(&self.name, &self.places).and_then(|path| {
            let mut command = Command::new(path);
            command.arg0(&self.name).args(&self.args).arg(body.verb).arg(OsStr::from_bytes(body.payload)).env_clear();
            for (name, value) in message.verified().variables(message.matched_destination()) {
                command.env(name, OsStr::from_bytes(&value));
            }
            process::start(command, body.wants_reply.then(|| message.max_bytes()))
        });
        started.map_err(|error| match error.kind() {
            std::io::ErrorKind::ArgumentListTooLong => self.cannot_start(format!(
                "the payload of {} bytes is over the kernel's limit for an argument",
                body.payload.len()
            )),
            _ => {
                self.cannot_start(process::flaw(&self.name).unwrap_or_else(|| error.to_string()));
                String::new()
            }
        })
    }

    fn cannot_start(&self, cause: String) -> String {
        tracing::warn!("cannot start the script {}: {cause}", self.name.display());
        cause
    }

    pub async fn finish(
        &self,
        started: Result<RunningProcess, String>,
        message: &impl MessageContext,
        explains_stop: bool,
    ) -> Answer {
        let running = match started {
            Ok(running) => running,
            Err(cause) => return Answer::Status(reply::FAILED, cause.into()),
        };
        // With the cause, and whether the reply has it. Without our own flags a reply is as the original's.
        let cut_short = async {
            tokio::select! {
                () = message.interruption().cancelled() => {
                    let cause = message.interruption_cause();
                    (format!("because {cause}"), explains_stop)
                }
                () = sleep_until(self.timeout.map(|timeout| Instant::now() + timeout)) => {
                    (format!("by --script-timeout {:?}", self.timeout.unwrap_or_default()), true)
                }
            }
        };
        let FinishedProcess { code, mut output, stopped } = running.finish(cut_short).await;
        if let Some((cause, true)) = &stopped {
            let gap = if output.kept.last().is_some_and(|&last| last != b'\n') { "\n" } else { "" };
            let keep = if output.is_whole() { usize::MAX } else { 0 };
            output.push(format!("{gap}[ended {cause}]").as_bytes(), keep);
        }
        if code.is_none() {
            tracing::warn!("the script was ended {}", stopped.as_ref().map_or("by a signal", |(cause, _)| cause));
        }
        Answer::Status(code.unwrap_or(reply::FAILED), output)
    }
}
