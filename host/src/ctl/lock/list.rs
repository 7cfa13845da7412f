//! `lock list`: who holds, who waits, and who has freed whose slot.

use clap::Args;
use serde_json::{Map, Value};

use crate::config::Config;
use crate::ctl::session;
use crate::lock::LockStore;
use crate::os::clock;
use crate::protocol::PublicKey;
use crate::protocol::fleet::Signed;
use crate::protocol::lock::{Claim, Freeing, Hold, LockName};
use crate::terminal::{OrExit, Outcome, output};
use crate::text::escape::{self, object};
use crate::text::units;

#[derive(Args)]
pub struct List {
    /// The lock [default: all that have a holder or a waiter]
    name: Option<LockName>,
    /// Print a line of JSON for each holder, waiter and freeing
    #[arg(long)]
    json: bool,
}

/// Who has signed something, as this node knows it.
pub struct Party {
    pub destination: String,
    key: Option<PublicKey>,
    is_known: bool,
}

impl Party {
    fn new(config: &Config, signer: Option<&PublicKey>, claimed: &str) -> Self {
        let is_own = config.identities.keys().any(|key| Some(key.public()) == signer);
        // Hosts may share a key, so a name that the key has here is taken at its word.
        let lines = config.peers.lines().iter().filter(|peer| Some(&peer.key) == signer).map(|peer| &*peer.destination);
        let names: Vec<_> = lines.chain(is_own.then_some(claimed)).collect();
        let destination = names.iter().find(|name| **name == claimed).or(names.first()).unwrap_or(&claimed);
        Self { destination: format!("{destination:.255}"), key: signer.cloned(), is_known: !names.is_empty() }
    }

    /// With its claim, if that is the proof of this hold.
    pub fn holding(config: &Config, lock: &LockName, hold: &Hold) -> (Self, Option<Claim>) {
        let fits = |it: &Signed<Claim>| (&it.claim().lock, it.claim().fence) == (lock, Some(hold.fence));
        let signed = Signed::<Claim>::parse(hold.claim.as_bytes()).filter(fits);
        let claim = signed.as_ref().map(|signed| signed.claim().clone());
        let claimed = claim.as_ref().map_or("unknown", |claim| &claim.destination);
        (Self::new(config, signed.as_ref().and_then(Signed::signer), claimed), claim)
    }

    fn fields(&self, state: &str, time_ns: Option<u64>) -> Map<String, Value> {
        object! {
            "state": state, "destination": self.destination, "key": self.key.as_ref().map(PublicKey::as_str),
            "known": self.is_known, "since": time_ns.map(clock::format),
        }
    }

    fn text(&self) -> String {
        let doubt = match &self.key {
            _ if self.is_known => String::new(),
            Some(key) => format!(" (its own word, with the unknown key {key})"),
            None => " (unproven)".into(),
        };
        format!("{}{doubt}", self.destination)
    }
}

impl List {
    pub async fn run(self, config: Config) -> Outcome {
        let (broker, config) = session::connect(config).await?;
        let store = LockStore::new(&broker, &config.connection);
        let broker_ns = store.facts().await.or_failure()?.first().and_then(|(_, facts)| facts.now_ns);
        let names = match &self.name {
            Some(name) => [name.clone()].into(),
            None => store.names().await.or_failure()?,
        };
        for name in names {
            self.print(&config, &store, &name, broker_ns.unwrap_or_else(clock::now_ns)).await?;
        }
        Ok(())
    }

    async fn print(&self, config: &Config, store: &LockStore, name: &LockName, now_ns: u64) -> Outcome {
        let record = store.record(name).await.or_failure()?.record.stored_at(now_ns);
        // Each as JSON and as text.
        let mut rows = Vec::new();
        for hold in &record.holds {
            let (party, claim) = Party::holding(config, name, hold);
            let (by, since) = claim.map(|claim| (format!("{:.100}", claim.by), claim.time_ns)).unzip();
            let (until, fence) = (hold.expires_ns().map(clock::format), hold.fence);
            let mut fields = party.fields("holding", since);
            fields.extend(object! { "by": by, "fence": fence, "until": until });
            let (by, since) = (by.unwrap_or_default(), since.map(clock::format).unwrap_or_default());
            let lease = until.map_or("no lease".into(), |until| format!("lease until {until}"));
            let lease = if hold.is_freed { lease + ", being freed" } else { lease };
            rows.push((fields, format!("holding  {}, {by}, since {since}, fence {fence}, {lease}", party.text())));
        }
        let (mut after, held) = (0, rows.len());
        while let Some(ticket) = store.ticket(name, after).await.or_failure()? {
            after = ticket.sequence;
            let Some(signed) = &ticket.claim else { continue };
            // Only the knock shows whether its process is still there.
            if store.wake(&ticket).await.unwrap_or(true) && record.hold_of(&signed.claim().holder).is_none() {
                let Claim { destination, by, time_ns, .. } = signed.claim();
                let (party, by) = (Party::new(config, signed.signer(), destination), format!("{by:.100}"));
                let mut fields = party.fields("waiting", Some(*time_ns));
                fields.extend(object! { "by": by });
                rows.push((fields, format!("waiting  {}, {by}, since {}", party.text(), clock::format(*time_ns))));
            }
        }
        let waiting = rows.len() - held;
        if rows.is_empty() && self.name.is_none() {
            return Ok(());
        }
        let freeings = record.freeings.iter().filter_map(|text| Signed::<Freeing>::parse(text.as_bytes()));
        for signed in freeings.filter(|signed| signed.claim().lock == *name) {
            let Freeing { holder, fence, destination, time_ns, .. } = signed.claim();
            let (party, holder) = (Party::new(config, signed.signer(), destination), format!("{holder:.255}"));
            let mut fields = party.fields("freed", Some(*time_ns));
            fields.extend(object! { "holder": holder, "fence": fence });
            rows.push((
                fields,
                format!("freed    {holder}, fence {fence}, by {} at {}", party.text(), clock::format(*time_ns)),
            ));
        }
        let slots = units::counted(record.slots as usize, "slot");
        let heading = if held + waiting == 0 {
            format!("{name}: free\n")
        } else {
            format!("{name}: {held} of {slots} taken, {waiting} waiting\n")
        };
        let line = |(mut fields, text): (Map<String, Value>, String)| {
            fields.extend(object! { "lock": name, "slots": record.slots });
            if self.json { escape::json_line(fields) } else { format!("  {}\n", escape::line(text)) }
        };
        output::print((!self.json).then_some(heading).into_iter().chain(rows.into_iter().map(line)).collect::<String>())
    }
}
