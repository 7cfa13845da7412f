//! `verify`: the faults in an audit log.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Args;
use tokio::time::Instant;

use crate::audit::AuditVerifier;
use crate::broker::Broker;
use crate::config::Config;
use crate::fleet::{self, KeptFolder};
use crate::os::clock;
use crate::protocol::fleet::HeldRevision;
use crate::terminal::{Exit, OrExit, Outcome, output};
use crate::text::escape;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Verify {
    /// A file that --audit-log wrote
    audit_log: PathBuf,
}

impl Verify {
    pub async fn run(self, mut config: Config) -> Outcome {
        if let Some(held) = revision(&config).await.or_failure()? {
            config = config.with_fleet(&held, clock::now_ns());
        }
        let unreadable = || format!("cannot read {}", self.audit_log.display());
        let mut reader = BufReader::new(File::open(&self.audit_log).with_context(unreadable).or_usage()?);
        let (mut verifier, mut signed, mut faults) = (AuditVerifier::new(&config), 0, 0);
        for number in 1_u64.. {
            let mut line = Vec::new();
            if (&mut reader)
                .take(AuditVerifier::MAX_LINE_BYTES)
                .read_until(b'\n', &mut line)
                .with_context(unreadable)
                .or_usage()?
                == 0
            {
                break;
            }
            match verifier.check(&line) {
                Ok(has_proof) => signed += u64::from(has_proof),
                Err(fault) => {
                    faults += 1;
                    output::print(format!(
                        "{}:{number}: {}\n",
                        self.audit_log.display(),
                        escape::line(format!("{fault:#}"))
                    ))?;
                }
            }
        }
        output::print(format!("{signed} messages verified, {faults} faults\n"))?;
        if faults == 0 { Ok(()) } else { Err(Exit::Negative) }
    }
}

/// The fleet's live revision or, with no server, the kept one.
async fn revision(config: &Config) -> Result<Option<Arc<HeldRevision>>> {
    let Some(pin) = &config.fleet else { return Ok(None) };
    let held = match Broker::connect(&config.connection, Some(Instant::now() + CONNECT_TIMEOUT)).await {
        Ok(broker) => fleet::newest(config, &broker, None, false).await?,
        Err(error) => {
            tracing::warn!("using the fleet's kept revision: {error:#}");
            KeptFolder::locate(None, pin)?.load()?.map(Arc::new)
        }
    };
    held.context("there is no revision of the fleet to check the senders against").map(Some)
}
