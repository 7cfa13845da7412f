//! `doctor`: each server, the login, and the four rights, tried without saying anything to anyone.

use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::Args;

use crate::broker::{Broker, BrokerError, Outgoing, ReadFrom, StreamFacts};
use crate::config::{Config, Server};
use crate::fleet::{self, FleetStore, Follower};
use crate::kept::{self, KeptStore};
use crate::lock::LockStore;
use crate::protocol::fleet::{Member, Pin};
use crate::protocol::{keys, reply};
use crate::terminal::{Exit, OrExit, Outcome, output};
use crate::text::escape;
use crate::{broker, config};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct Doctor {
    /// Try the subject <subject>.NAME in place of <subject>.all
    #[arg(short = 'S', value_name = "NAME", value_parser = config::check_channel)]
    channel: Option<String>,
}

impl Doctor {
    /// A missing right is a fault only if it leaves the node able to do nothing: many nodes are meant
    /// only to send, or only to listen.
    pub async fn run(self, config: &Config) -> Outcome {
        broker::check_setup(&config.connection).or_failure()?;
        let mut faulty = Vec::new();
        for server in &config.connection.servers {
            output::print(format!("{}\n", server.url))?;
            if !self.examine(config, server).await? {
                faulty.push(server.url.as_str());
            }
        }
        if faulty.is_empty() {
            Ok(())
        } else {
            Err(Exit::Failure(format!("this node cannot work through {}", faulty.join(", "))))
        }
    }

    async fn examine(&self, config: &Config, server: &Server) -> Outcome<bool> {
        let connection = &config.connection;
        let mut broker = match bounded(Broker::try_server(connection, server)).await {
            Ok(broker) => broker,
            Err(error) => return say("FAILED", &format!("{error:#}")).map(|()| false),
        };
        say(
            "ok",
            &format!(
                "connected and logged in: nats-server {}, messages up to {} bytes",
                broker.server_version(),
                broker.max_bytes()
            ),
        )?;
        let (messages, replies) =
            (connection.channel(self.channel.as_deref()), reply::subject(&connection.subject, &keys::random()));
        let any_reply = format!("{}.<reply>", connection.subject);
        let mut rights = Vec::new();
        for (subject, shown) in [(&messages, &messages), (&replies, &any_reply)] {
            for action in ["subscribe", "publish"] {
                let tried = match try_right(&mut broker, action, subject).await {
                    Ok(verdict) => verdict,
                    Err(error) => {
                        return say("FAILED", &format!("trying to {action} to {shown}: {error:#}")).map(|()| false);
                    }
                };
                match &tried {
                    Ok(()) => say("ok", &format!("may {action} to {shown}"))?,
                    Err(error) => say("denied", &format!("may not {action} to {shown}: {error}"))?,
                }
                rights.push(tried.is_ok());
            }
        }
        let (listens, sends) = (rights[0], rights[1]);
        let roles = [
            (listens, "listen"),
            (listens && rights[3], "answer requests"),
            (sends, "send (-s)"),
            (sends && rights[2], "ask (-r)"),
        ];
        let able: Vec<_> = roles.iter().filter(|(can, _)| *can).map(|(_, role)| *role).collect();
        if !able.is_empty() {
            say("ok", &format!("this node can {}", able.join(", ")))?;
        }
        let (follows, publishes) = match &config.fleet {
            Some(pin) => examine_fleet(&mut broker, config, pin, &messages).await?,
            None => (true, false),
        };
        if broker.has_jetstream() && kept::check_subject(&connection.subject).is_ok() {
            let store = KeptStore::new(&broker, connection);
            match bounded(async { Ok(store.try_rights().await) }).await {
                Ok(rights) => report(rights, bounded(store.facts()).await.unwrap_or_default())?,
                Err(error) => say("warning", &format!("trying the rights for kept messages: {error:#}"))?,
            }
            let locks = LockStore::new(&broker, connection);
            let rights = vec![("take locks", bounded(locks.try_rights()).await)];
            report(rights, bounded(locks.facts()).await.unwrap_or_default())?;
        }
        if able.is_empty() && !publishes {
            return say("FAILED", "this node can neither listen nor send").map(|()| false);
        }
        Ok(follows)
    }
}

/// Whether this node can follow the fleet, which is a must, and whether it may publish revisions.
async fn examine_fleet(broker: &mut Broker, config: &Config, pin: &Pin, channel: &str) -> Outcome<(bool, bool)> {
    let store = |from| FleetStore::new(broker, &config.connection, from).or_usage();
    let (signers_store, mut follower) =
        (store(ReadFrom::Leader)?, Follower::for_command(store(ReadFrom::AnyServer)?, pin));
    let live = bounded(follower.live()).await;
    match live.as_ref().map(|live| fleet::standing(live, config)) {
        Ok(Ok(standing)) => say("ok", &format!("follows the fleet {}: {standing}", pin.fleet))?,
        Ok(Err(fault)) => say("warning", &format!("follows the fleet {}, but {fault}", pin.fleet))?,
        Err(error) => say("FAILED", &format!("cannot follow the fleet {}: {error:#}", pin.fleet))?,
    }
    let subject = |rest| FleetStore::live_subject(&config.connection, rest);
    let mut rights = vec![
        ("hear new revisions, as a listener must", try_right(broker, "subscribe", &subject(">")).await),
        ("ask the members", try_right(broker, "publish", &subject("query")).await),
    ];
    if let Some(own) = Member::subject(channel, &config.destination) {
        rights.push(("hear its own subject, as a listener must", try_right(broker, "subscribe", &own).await));
        rights.push(("send to members by name", try_right(broker, "publish", &own).await));
    }
    let mut rights: Vec<_> =
        rights.into_iter().map(|(right, tried)| (right, tried.and_then(|verdict| Ok(verdict?)))).collect();
    rights.extend(signers_store.try_rights().await);
    let publishes = rights.iter().any(|(right, tried)| *right == FleetStore::PUBLISH_RIGHT && tried.is_ok());
    let facts = bounded(signers_store.facts()).await.ok().and_then(|(name, facts)| Some((name, facts?)));
    report(rights, facts)?;
    Ok((live.is_ok(), publishes))
}

fn report<'a>(rights: Vec<(&str, Result<()>)>, streams: impl IntoIterator<Item = (&'a str, StreamFacts)>) -> Outcome {
    for (right, tried) in rights {
        match tried {
            Ok(()) => say("ok", &format!("may {right}"))?,
            Err(error) => say("denied", &format!("may not {right}: {error:#}"))?,
        }
    }
    for (name, facts) in streams {
        say(if facts.is_nearly_full() { "warning" } else { "ok" }, &format!("{name}: {facts}"))?;
    }
    Ok(())
}

/// The inner error is the server's refusal.
async fn try_right(broker: &mut Broker, action: &str, subject: &str) -> Result<Result<(), BrokerError>> {
    bounded(async {
        match action {
            "publish" => broker.publish(Outgoing::empty(subject)).await?,
            _ => drop(broker.subscribe(vec![subject.into()]).await),
        }
        match broker.confirm().await {
            Err(lost @ BrokerError::Disconnected) => Err(anyhow!("{lost}")),
            verdict => Ok(verdict),
        }
    })
    .await
}

async fn bounded<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(ANSWER_TIMEOUT, work).await.unwrap_or_else(|_| Err(anyhow!("no answer in {ANSWER_TIMEOUT:?}")))
}

fn say(mark: &str, text: &str) -> Outcome {
    output::print(format!("  {mark:7} {}\n", escape::line(text)))
}
