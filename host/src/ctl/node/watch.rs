//! `watch`: live messages, each with the verdict that a listener on this node would reach.

use std::time::Duration;

use clap::Args;
use tokio::time::Instant;

use crate::broker::{Broker, BrokerError, ReadFrom};
use crate::config::{self, Config};
use crate::fleet::{self, FleetStore, Follower};
use crate::os::{clock, sleep_until};
use crate::protocol::filter::{Filter, Fit, ListenAs};
use crate::protocol::fleet::Member;
use crate::protocol::{Cancel, Refusal, ReplayWindow, Taker, reply, trust, wire};
use crate::terminal::{OrExit, Outcome, output};
use crate::text::{escape, units};

const SHOWN_BYTES: usize = 80;

#[derive(Args)]
pub struct Watch {
    /// Watch the subject <subject>.NAME in place of <subject>.all
    #[arg(short = 'S', value_name = "NAME", value_parser = config::check_channel)]
    channel: Option<String>,
    /// Judge as this destination
    #[arg(short = 'D', value_name = "DESTINATION")]
    destination: Option<String>,
    /// Stop after this long [default: never]
    #[arg(short = 't', value_name = "DURATION", value_parser = units::duration)]
    timeout: Option<Duration>,
}

impl Watch {
    pub async fn run(self, own: &Config) -> Outcome {
        // With the revision that it was made for, and whether that had expired.
        let (mut config, mut made_for) = (own.clone(), None);
        let deadline = self.timeout.filter(|timeout| !timeout.is_zero()).map(|timeout| Instant::now() + timeout);
        let subject = config.connection.channel(self.channel.as_deref());
        let mut broker = Broker::connect(&config.connection, deadline).await.or_failure()?;
        let (mut subjects, mut follower) = (vec![subject.clone()], None);
        if let Some(pin) = &own.fleet {
            let store = FleetStore::new(&broker, &own.connection, ReadFrom::AnyServer).or_usage()?;
            follower.insert(Follower::for_command(store, pin)).start(deadline).await.or_failure()?;
            subjects.push(FleetStore::live_subject(&own.connection, "after.>"));
            subjects.extend(Member::subject(&subject, self.destination.as_ref().unwrap_or(&own.destination)));
        }
        let listen_as = self.destination.map_or(ListenAs::Configured, ListenAs::Named);
        let mut inbox = broker.listen(&subjects, deadline).await.or_failure()?;
        tracing::info!("Ready: watching {subject} as {}", listen_as.name(&config.destination).unwrap_or_default());
        let filter = Filter { listen_as, ..Filter::default() };
        let mut window = ReplayWindow::default();
        loop {
            let (mut arrived, mut is_announced) = (Vec::new(), false);
            tokio::select! {
                biased;
                () = sleep_until(deadline) => return Ok(()),
                error = broker.next_error() => match error {
                    BrokerError::SubscriptionRefused(_) => return Err(error).or_failure(),
                    BrokerError::Disconnected => is_announced = true,
                    _ => tracing::warn!("{error}"),
                },
                lost = inbox.drain(|arrival| match arrival.index {
                    1 => is_announced = true,
                    _ => arrived.push(arrival.bytes.to_vec()),
                }) => if lost > 0 {
                    tracing::warn!("dropped {lost} messages that came faster than they could be shown");
                },
            }
            let now_ns = clock::now_ns();
            if let Some(follower) = follower.as_mut().filter(|_| is_announced) {
                follower.start(deadline).await.or_failure()?;
            }
            if let Some(held) = follower.as_ref().and_then(Follower::held) {
                let state = Some((held.revision().hash(), held.has_expired(now_ns)));
                if std::mem::replace(&mut made_for, state) != state {
                    config = own.with_fleet(held, now_ns);
                    tracing::info!(
                        "judging by the fleet: {}",
                        fleet::standing(held, own).unwrap_or_else(|fault| fault)
                    );
                }
            }
            let judge = |bytes| {
                format!(
                    "{} {}\n",
                    clock::format(now_ns),
                    escape::line(judge(&config, &filter, bytes, now_ns, &mut window))
                )
            };
            output::print(arrived.into_iter().map(judge).collect::<String>())?;
        }
    }
}

fn judge(config: &Config, filter: &Filter, bytes: Vec<u8>, now_ns: u64, window: &mut ReplayWindow) -> String {
    let message = match trust::parse(&bytes) {
        Ok(message) => message,
        Err(_) if bytes.is_empty() => return "ignored: an empty message, as `remaphorectl doctor` sends".into(),
        Err(refusal) => match Cancel::claim(&bytes) {
            Some(job) => return format!("what claims to cancel job {job}"),
            None => return format!("refused: {refusal} ({} bytes)", bytes.len()),
        },
    };
    let body = message.body;
    let sender = config.peers.find(message.key).map_or("a stranger", |peer| &peer.destination);
    let to = message.envelope.map_or(body.pattern, |envelope| envelope.nodes);
    let mut about = format!("{:.64} from {sender} to {to:.128}, id {}", body.verb, body.id.to_hex());
    about.extend(
        message
            .envelope
            .and_then(|it| it.job_id(&wire::digest(&bytes), body.time_ns))
            .map(|job| format!(", job {job}")),
    );
    let (is_reply, is_for_us) =
        (reply::is_reply(&body), filter.fit(&config.destination, &message, false) == Fit::Wanted);
    let taker = Taker { name: filter.name(&config.destination), ..Taker::default() };
    match config.trust(now_ns).verify_as(taker, bytes, window) {
        _ if is_reply => format!("{about}: ignored: a reply"),
        Err(refusal) if is_for_us => format!("{about}: refused: {refusal}"),
        // A job has no round for a node that it does not list.
        Err(Refusal::Malformed { .. }) => format!("{about}: ignored: other destination"),
        Err(refusal) => format!("{about}: ignored: other destination; also {refusal}"),
        Ok(_) if !is_for_us => format!("{about}: ignored: other destination"),
        Ok(message) => {
            let payload = message.body().payload;
            let start = escape::line(&payload[..payload.len().min(SHOWN_BYTES)]);
            format!(
                "{about}: accepted, with {} bytes{}{start}",
                payload.len(),
                if payload.is_empty() { "" } else { ": " }
            )
        }
    }
}
