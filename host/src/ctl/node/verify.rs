//! `verify`: the faults in an audit log.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;

use anyhow::Context;
use clap::Args;

use crate::audit::AuditVerifier;
use crate::config::Config;
use crate::terminal::{Exit, OrExit, Outcome, output};
use crate::text::escape;

#[derive(Args)]
pub struct Verify {
    /// A file that --audit-log wrote
    audit_log: PathBuf,
}

impl Verify {
    pub fn run(self, config: &Config) -> Outcome {
        let unreadable = || format!("cannot read {}", self.audit_log.display());
        let mut reader = BufReader::new(File::open(&self.audit_log).with_context(unreadable).or_usage()?);
        let (mut verifier, mut signed, mut faults) = (AuditVerifier::new(config), 0, 0);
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
