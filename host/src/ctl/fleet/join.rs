//! `join`: a node's config with the fleet's pin, and its stored request.

use std::path::Path;

use clap::Args;

use super::session;
use crate::broker::ReadFrom;
use crate::ctl::node::init::{Init as ConfigFlags, OwnConfig};
use crate::fleet::{Follower, Pending};
use crate::os::{clock, file};
use crate::protocol::fleet::{Labels, Member, Token};
use crate::terminal::{Exit, OrExit, Outcome, log};

#[derive(Args)]
pub struct Join {
    /// What `remaphorectl fleet invite` printed; - reads it from standard input
    token: String,
    /// Ask for this label; repeatable
    #[arg(long, value_name = "K=V")]
    label: Vec<String>,
    /// Join as a node that only sends, so that nobody waits for its answer
    #[arg(long)]
    no_listen: bool,
    /// Replace the pin that the config has
    #[arg(long)]
    repin: bool,
    #[command(flatten, next_help_heading = "For a new config, whose servers and subject are otherwise the token's")]
    flags: ConfigFlags,
}

impl Join {
    pub async fn run(self, path: &Path) -> Outcome {
        let text = match self.token.as_str() {
            "-" => String::from_utf8_lossy(&file::read_or_stdin("-".as_ref(), 1 << 20).or_usage()?).into_owned(),
            _ => self.token,
        };
        let token = Token::parse(&text).or_usage()?;
        let invite = token.invite();
        if invite.has_expired(clock::now_ns()) {
            let expiry = clock::format(invite.expires.saturating_mul(1_000_000_000));
            return Err(Exit::Usage(format!("the token expired at {expiry}: ask for a new one")));
        }
        let labels = Labels::typed(&self.label).map_err(|cause| Exit::Usage(format!("--label: {cause}")))?;
        let own = OwnConfig::open(path, self.flags.or(path, &invite.servers, &invite.subject))?;
        let (config, shown) = (own.config.clone(), path.display());
        if config.connection.subject != invite.subject {
            let (own, fleets) = (&config.connection.subject, &invite.subject);
            return Err(Exit::Usage(format!("the fleet's subject is {fleets}, and this node's is {own}")));
        }
        if let Some(pin) = config.fleet.as_ref().filter(|pin| **pin != invite.pin && !self.repin) {
            return Err(Exit::Usage(format!(
                "{shown} already pins revision {} of the fleet {}: add --repin to replace that with revision {} of {}",
                pin.number, pin.fleet, invite.pin.number, invite.pin.fleet
            )));
        }
        let key = config.identities.default_key();
        let member =
            Member { name: config.destination.clone(), key: key.public().clone(), labels, listens: !self.no_listen };
        invite.admit(&member).or_usage()?;

        // A config is written only for servers that have the fleet, and a request is stored only for a key that is safe.
        let (_broker, store) = session::connect(&config, ReadFrom::AnyServer).await?;
        let live = Follower::new(store.clone(), invite.pin.clone(), None).live().await.or_failure()?;
        if live.contents().revoked.contains(key.public()) {
            return Err(Exit::Usage(format!(
                "the fleet has revoked the key in {shown}: move that file away, and join again"
            )));
        }
        own.save(&invite.pin)?;
        let (name, fleet) = (&member.name, &invite.pin.fleet);
        if let Some(known) = live.contents().member_with(key.public()) {
            log::note(&format!("This node is already the member {} of {fleet}. {shown} has the pin.\n", known.name));
            return Ok(());
        }
        let request = token.request(member.clone(), key, clock::now_ns()).encode();
        let stored = store.put_pending(Pending::Requests(invite.id), request).await;
        stored.map_err(|error| {
            Exit::Failure(format!("wrote {shown}, but the request was not stored, so join again: {error:#}"))
        })?;
        log::note(&format!(
            "Asked to join {fleet} as {name}, with the key {}. Wrote {shown}.\n\
             {} once a signer has run `fleet accept` and `fleet apply`.\n",
            key.public(),
            if member.listens { "A listener can start now. It serves" } else { "This node is a member" }
        ));
        Ok(())
    }
}
