//! `policy run`: one message, and an account of all that the policy did with it.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::time::Instant;

use clap::Args;

use super::report::{account, field, verdict_word};
use crate::cli::block_on;
use crate::os::{CaughtSignal, Signals, file};
use crate::policy::{DecisionKind, LocalOptions, LocalRun, PolicySources, QueuedMessage, TestMessage};
use crate::project::BuiltModule;
use crate::protocol::{Id, wire};
use crate::terminal::{Exit, OrExit, Outcome, output};

#[derive(Args)]
#[command(
    after_help = "Granted commands and HTTP requests really run. Messages are shown and not sent, and state starts empty."
)]
pub struct Run {
    /// builtin:NAME, a .wasm file, a manifest, or a folder of manifests
    #[arg(default_value = "policy.toml")]
    policy: PathBuf,
    /// The message's verb
    #[arg(short = 'v', long, default_value = "ping")]
    verb: String,
    /// Its payload
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    payload: Option<OsString>,
    /// Take the payload from this file; - is standard input
    #[arg(long, value_name = "PATH", conflicts_with = "payload")]
    payload_file: Option<PathBuf>,
    /// Its id [default: random]
    #[arg(short = 'u', long)]
    id: Option<OsString>,
    /// The pattern that it is sent to
    #[arg(short = 'D', long, default_value = "**")]
    pattern: String,
    /// The destination of its sender
    #[arg(long, value_name = "DESTINATION", default_value_t = TestMessage::default().sender)]
    sender: String,
}

impl Run {
    pub fn run(self) -> Outcome {
        let Self { policy, verb, payload, payload_file, id, pattern, sender } = self;
        let payload = match payload_file {
            Some(path) => file::read_or_stdin(&path, wire::MAX_MESSAGE_BYTES).or_usage()?,
            None => payload.unwrap_or_default().into_vec(),
        };
        for module in PolicySources::one(&policy).manifests().or_usage()?.iter().filter_map(BuiltModule::of) {
            module.staleness().inspect(|cause| tracing::warn!("{cause}: run `remaphorectl policy build`"));
        }
        let local_run = LocalRun::with_options(&policy, LocalOptions::default()).or_usage()?;
        let id = id.filter(|id| !id.is_empty()).map(|id| Id::named(id.as_bytes()));
        let message =
            local_run.message(&TestMessage { verb, payload, id, sender, pattern, stand_ins: None }).or_usage()?;
        block_on(async {
            let mut signals = Signals::ending().or_failure()?;
            let start = Instant::now();
            let mut running = std::pin::pin!(local_run.run(message.clone()));
            let decision = tokio::select! {
                decision = &mut running => decision,
                CaughtSignal::End(signal) = signals.next() => {
                    // So that a granted command is ended too.
                    message.stop().cancel();
                    running.await;
                    return Err(Exit::Signal(signal));
                }
            };
            let (elapsed, effects) = (start.elapsed(), message.effects());
            let memory =
                effects.calls.iter().map(|(_, call)| call.memory_bytes).max().unwrap_or(0) as f64 / f64::from(1 << 20);
            let mut text = field("verdict", verdict_word(decision.kind));
            if let Some((status, output)) = decision.reply() {
                text += &(field("status", status.to_string()) + &field("reply", output));
            }
            text += &account(&effects, &local_run);
            output::print(format!(
                "{text}time: {:.2} ms\nmemory: {memory:.1} MiB at the peak\n",
                elapsed.as_secs_f64() * 1000.0
            ))?;
            if matches!(decision.kind, DecisionKind::Failed { .. }) { Err(Exit::Negative) } else { Ok(()) }
        })
    }
}
