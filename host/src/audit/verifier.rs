//! Checking that each entry of an audit log tells the truth about a message that a peer signed.

use std::collections::HashMap;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use super::format;
use crate::config::Config;
use crate::os::clock;
use crate::protocol::{Peer, Verbs, trust, wire};

/// Fields of an entry, with the values that they must have.
type ExpectedFields = Vec<(&'static str, Value)>;

/// Takes the lines of one log, in order.
pub struct AuditVerifier<'a> {
    config: &'a Config,
    /// The messages that have not yet finished, each with the number of listeners that have it.
    unfinished: HashMap<String, (ExpectedFields, usize)>,
}

impl<'a> AuditVerifier<'a> {
    /// Room for the largest message that NATS carries, in base64.
    pub const MAX_LINE_BYTES: u64 = 96 << 20;

    pub fn new(config: &'a Config) -> Self {
        Self { config, unfinished: HashMap::new() }
    }

    /// Whether the entry holds signed bytes.
    pub fn check(&mut self, line: &[u8]) -> Result<bool> {
        let open = &mut self.unfinished;
        let entry: Value = serde_json::from_slice(line.trim_ascii_end()).map_err(|error| {
            anyhow!(
                "not JSON: {}",
                if error.is_eof() { "it is cut short, as by a crash".into() } else { error.to_string() }
            )
        })?;
        let version = &entry["audit_version"];
        ensure!(
            *version == format::VERSION,
            "audit_version is {version}, and this remaphore reads version {}",
            format::VERSION
        );
        let digest = entry["message"].as_str().context("no `message`")?;
        let (is_first, is_last) = match entry["event"].as_str() {
            Some("received") => (true, false),
            Some("started") => (false, false),
            Some("finished") => (false, true),
            Some("forbidden") => (true, true),
            _ => bail!("unknown `event`"),
        };
        let has_proof = is_first || entry.get("signed_base64").is_some();
        let known = open.get(digest).map(|(facts, _)| facts.clone());
        // A rotated file may begin in the middle of a message.
        let is_new = is_first || known.is_none();
        let mut facts = known.unwrap_or_default();
        let verdict = if has_proof {
            prove(&entry).and_then(|proven| {
                facts = proven;
                agrees(&entry, &facts)?;
                if is_new { check_peer(self.config, &entry) } else { Ok(()) }
            })
        } else {
            agrees(&entry, &facts)
        };
        if has_proof {
            // Also after a fault, which the message's further entries then do not repeat.
            open.entry(digest.to_owned()).or_insert((facts, 0)).1 += 1;
        }
        let (_, listeners) =
            open.get_mut(digest).context("no entry before it holds the signed bytes of its `message`")?;
        *listeners -= usize::from(is_last);
        if *listeners == 0 {
            open.remove(digest);
        }
        verdict.map(|()| has_proof)
    }
}

/// Checks the signed bytes, and gives what every entry about them must say.
fn prove(entry: &Value) -> Result<ExpectedFields> {
    let encoded = entry["signed_base64"].as_str().context("no `signed_base64`")?;
    let bytes = BASE64_STANDARD.decode(encoded).context("`signed_base64`")?;
    let message = trust::parse(&bytes).map_err(|refusal| anyhow!("{refusal}"))?;
    let signer = Peer::new(String::new(), message.key.parse().map_err(anyhow::Error::msg)?, Verbs(Vec::new()));
    trust::check_signature(&signer.into(), &message).map_err(|refusal| anyhow!("{refusal}"))?;
    let body = message.body;
    let mut own: ExpectedFields = vec![
        ("message", hex::encode(wire::digest(&bytes)).into()),
        ("pattern", body.pattern.into()),
        ("id", body.id.to_hex().into()),
        ("sent", clock::format(body.time_ns).into()),
    ];
    own.extend(format::kept(&message, &bytes));
    own.extend(entry.get("payload_text").map(|_| ("payload_text", format::payload_text(body.payload).into())));
    agrees(entry, &own)?;
    Ok(vec![("key", message.key.into()), ("verb", body.verb.into()), ("sender", entry["sender"].clone())])
}

/// A sender's name is not signed. Only the config says whose a key is.
fn check_peer(config: &Config, entry: &Value) -> Result<()> {
    let (key, path) = (entry["key"].as_str().unwrap_or_default(), config.path.display());
    let peer =
        config.peers.find(key).with_context(|| format!("signed by a key that is no longer a peer in {path}: {key}"))?;
    ensure!(
        entry["sender"] == peer.destination,
        "`sender` is not the name that its key now has in {path}: {}",
        peer.destination
    );
    Ok(())
}

fn agrees(entry: &Value, facts: &ExpectedFields) -> Result<()> {
    match facts.iter().find(|(name, fact)| entry[name] != *fact) {
        Some(("sender", _)) => bail!("`sender` is not that of the message's first entry"),
        Some((name, _)) => bail!("`{name}` is not what was signed"),
        None => Ok(()),
    }
}
