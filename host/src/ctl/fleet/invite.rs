//! `fleet invite`: a token.

use std::time::Duration;

use clap::Args;

use super::session::Session;
use crate::config::Config;
use crate::os::clock;
use crate::protocol::fleet::{self, Labels, Signed, Token, limits};
use crate::protocol::{PrivateKey, destination, keys};
use crate::terminal::{Exit, Outcome, log, output};
use crate::text::units::{self, counted};

#[derive(Args)]
pub struct Invite {
    /// How many nodes may be accepted by it
    #[arg(long, value_name = "N", default_value = "1", value_parser = clap::value_parser!(u64).range(1..=limits::MEMBERS as u64))]
    uses: u64,
    /// How long nodes have to join and to be accepted
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = units::duration)]
    expires: Duration,
    /// Only for nodes whose names match this
    #[arg(long = "for", value_name = "PATTERN", value_parser = pattern)]
    pattern: Option<String>,
    /// Give each node this label; repeatable
    #[arg(long, value_name = "K=V")]
    label: Vec<String>,
}

fn pattern(text: &str) -> Result<String, String> {
    destination::flaw(text).map_or(Ok(()), Err)?;
    fleet::Member::check_name(&text.replace('*', "x")).map(|()| text.into())
}

impl Invite {
    pub async fn run(self, config: &Config) -> Outcome {
        let labels = Labels::typed(&self.label).map_err(|cause| Exit::Usage(format!("--label: {cause}")))?;
        if self.expires.as_secs() == 0 {
            return Err(Exit::Usage("--expires must be 1s or more".into()));
        }
        let mut session = Session::open(config, None).await?;
        let live = session.live.clone();
        let header = live.revision().header();
        let Some(signer) = config.identities.keys().find(|key| header.signers.has(key.public())) else {
            let path = config.path.display();
            return Err(Exit::Failure(format!("only a signer can invite, and no identity in {path} is one")));
        };
        session.refill(config, false).await?;
        let (seed, expires) = (keys::random(), clock::now_ns().div_ceil(1_000_000_000) + self.expires.as_secs());
        let invite = fleet::Invite {
            id: header.id,
            pin: live.revision().pin(),
            servers: config.connection.servers.iter().map(|server| server.url.to_string()).collect(),
            subject: config.connection.subject.clone(),
            key: PrivateKey::from_seed(&seed).public().clone(),
            uses: self.uses,
            expires,
            pattern: self.pattern,
            labels,
        };
        output::print(Token::write(&Signed::new(invite).sign(signer), &seed) + "\n")?;
        log::note(&format!(
            "This token is for {}, until {}. On each, run `remaphorectl join TOKEN --destination NAME`.\n",
            counted(self.uses as usize, "node"),
            clock::format(expires.saturating_mul(1_000_000_000))
        ));
        Ok(())
    }
}
