//! One verified message, from its place in the queue to its reply.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Script;
use super::audit::{Entry, Trail};
use super::listener::{Generation, Listener};
use super::metrics::Metrics;
use super::queue::Seat;
use crate::exit::{Exit, OrExit};
use crate::policy::{Decision, Disposal, Handler, Pass, Ticket, Verdict, wait};
use crate::protocol::reply::{self, Answer};
use crate::protocol::trust::Verified;
use crate::protocol::wire::{Body, Id};
use crate::sandbox::{Outgoing, Surroundings, Trace};
use crate::text::escape::{self, object};
use crate::{clock, output};

/// Taken on arrival, which is what keeps the order of arrival.
struct Places {
    seat: Seat,
    once: Option<Ticket>,
    pass: Pass,
}

pub struct Job {
    listener: Arc<Listener>,
    generation: Arc<Generation>,
    message: Verified,
    admitted: Instant,
    trail: Trail,
}

impl Job {
    /// Takes the message's places now, and gives the rest of the work.
    pub fn admit(
        listener: Arc<Listener>,
        generation: Arc<Generation>,
        message: Verified,
    ) -> impl Future<Output = ()> + Send {
        let places = listener.queue.seat(message.bytes().len()).map(|seat| Places {
            seat,
            once: listener.options.once.then(|| listener.once_line.join(1)),
            pass: generation.chain.pass(message.body().verb, listener.last_line(&generation.chain)),
        });
        Arc::new(Self { listener, generation, message, admitted: Instant::now(), trail: Trail::default() }).run(places)
    }

    async fn run(self: Arc<Self>, places: Option<Places>) {
        let received = self.record(Entry::Received);
        let Some(Places { seat, once, pass }) = places else {
            return self.conclude(Disposal::busy("the queue is full"), None).await;
        };
        let disposal = match received {
            Ok(()) => self.dispose(once.as_ref(), pass).await.unwrap_or_else(Disposal::busy),
            Err(reason) => {
                drop(pass);
                Disposal::busy(reason)
            }
        };
        if self.listener.options.once {
            match disposal.verdict {
                Verdict::Accepted => self.listener.end(Ok(())),
                Verdict::Failed { accepted: true } => self.listener.end(Err(Exit::Failure(disposal.to_string()))),
                _ => {}
            }
        }
        drop(once);
        self.conclude(disposal, Some(seat)).await;
    }

    /// The error is why the message did not run.
    async fn dispose(self: &Arc<Self>, once: Option<&Ticket>, pass: Pass) -> Result<Disposal, String> {
        if let Some(store) = &self.listener.store {
            store.remember(self.message.receipt()).await.map_err(|error| self.unrecorded(&error))?;
        }
        if let Some(ticket) = once {
            wait(&**self, ticket.turn()).await?;
        }
        match Box::pin(pass.decide(&self.generation.chain, self.clone())).await {
            Decision::Over(disposal) => Ok(disposal),
            Decision::Accepted(accepted) => {
                self.begin(&accepted.handler()).await?;
                Ok(Box::pin(accepted.handle()).await)
            }
            Decision::Unclaimed(ticket) => {
                let Some(line) = self.listener.last_line(&self.generation.chain) else {
                    return Ok(Disposal::skipped(self.message.body().verb));
                };
                let ticket = ticket.unwrap_or_else(|| line.join(1));
                if let Some(script) = &self.listener.options.script {
                    return Box::pin(self.run_script(script, ticket)).await;
                }
                wait(&**self, ticket.turn()).await?;
                self.begin(&Handler::Wait).await?;
                Ok(Disposal::accepted(Handler::Wait, Answer::NoData))
            }
        }
    }

    async fn run_script(&self, script: &Script, ticket: Ticket) -> Result<Disposal, String> {
        wait(self, ticket.turn()).await?;
        let _slot = wait(self, script.slots.acquire()).await?;
        self.begin(&Handler::Script).await?;
        let running = script.start(self);
        drop(ticket);
        let answer = script.finish(running, &self.listener).await;
        Ok(Disposal::accepted(Handler::Script, answer))
    }

    /// The point of no return: after this, the message counts as acted on.
    async fn begin(&self, handler: &Handler) -> Result<(), String> {
        self.record(Entry::Started(handler))?;
        if let Some(audit) = &self.listener.audit {
            audit.sync(&self.trail).await.map_err(|error| self.unrecorded(&error))?;
        }
        if self.listener.options.json {
            let (body, peer) = (self.message.body(), self.message.peer());
            let mut line = object! {
                "sender": peer.destination, "key": peer.key.as_str(), "pattern": body.pattern, "verb": body.verb,
                "id": body.id.to_hex(), "time": clock::format(body.time_ns), "wants_reply": body.wants_reply,
            };
            line.extend([escape::json_bytes("payload", body.payload)]);
            self.print(escape::json_line(line)).await?;
        }
        self.listener.note_match();
        Ok(())
    }

    /// On another thread, so that a slow reader holds up only this message, as a slow script would.
    async fn print(&self, line: String) -> Result<(), &'static str> {
        let printing = self.listener.printer.run(|| output::print(line));
        let printed = self.listener.stop.run_until_cancelled(printing).await.ok_or("the listener is stopping")?;
        printed.or_failure().flatten().map_err(|exit| {
            self.listener.end(Err(exit));
            "the listener cannot write its output"
        })
    }

    fn record(&self, entry: Entry<'_>) -> Result<(), String> {
        let Some(audit) = &self.listener.audit else { return Ok(()) };
        audit.record(&self.message, &self.trail, entry).map_err(|error| self.unrecorded(&error))
    }

    /// The log gets the cause, and the sender only the fact.
    fn unrecorded(&self, error: &anyhow::Error) -> String {
        self.listener.throttle().warn("unrecorded", format_args!("{error:#}"));
        "the message cannot be recorded".into()
    }

    async fn conclude(self: Arc<Self>, disposal: Disposal, seat: Option<Seat>) {
        let (listener, body) = (self.listener.clone(), self.message.body());
        let elapsed = self.admitted.elapsed();
        let _ = self.record(Entry::Finished(&disposal, elapsed));
        listener.count(|metrics| metrics.concluded(&disposal, elapsed));
        let is_busy = disposal.verdict == Verdict::Busy;
        // A wait that has had its one message is not busy: it is gone.
        if is_busy && listener.is_spent() {
            return;
        }
        {
            let line = format_args!("{:.64} from {}: {disposal}", body.verb, self.message.peer().destination);
            match disposal.verdict {
                Verdict::Accepted | Verdict::Skipped => tracing::info!("{line}"),
                Verdict::Busy => listener.throttle().warn("busy", line),
                Verdict::Refused | Verdict::Failed { .. } => tracing::warn!("{line}"),
            }
        }
        let Some(answer) = disposal.answer.filter(|_| body.wants_reply) else { return };
        let (config, request) = (&self.generation.config, *self.message.digest());
        let (subject, key) =
            (reply::subject(&config.connection.subject, &request), config.identities.default_key().clone());
        // While the server is away, only the reply waits, under the bound on unsent bytes.
        drop(self);
        // The output is kept beside its signed copy, in case the next server needs it cut.
        let size = if let Answer::Status(_, output) = &answer { output.kept.capacity() + output.kept.len() } else { 0 };
        let sent = listener.publish(&subject, size, |limit| answer.sign(&request, &key, clock::now_ns(), limit)).await;
        drop(seat);
        if let Err(error) = sent {
            listener.count(Metrics::unsent);
            listener.throttle().warn("unsent", format_args!("cannot send a reply: {error:#}"));
        }
    }
}

impl Surroundings for Job {
    fn message(&self) -> &Verified {
        &self.message
    }

    fn destination(&self) -> &str {
        self.matched_destination().unwrap_or(&self.generation.config.destination)
    }

    fn matched_destination(&self) -> Option<&str> {
        self.listener.options.filter.listen_as.name(&self.generation.config.destination)
    }

    fn max_output(&self) -> usize {
        self.listener.max_message_bytes()
    }

    fn stop(&self) -> &CancellationToken {
        &self.listener.stop
    }

    fn interruption(&self) -> &CancellationToken {
        &self.listener.interruption
    }

    fn queue_deadline(&self) -> Option<Instant> {
        self.listener.options.queue_timeout.map(|timeout| self.admitted + timeout)
    }

    fn is_still_trusted(&self) -> bool {
        let now = self.listener.generation();
        Arc::ptr_eq(&now, &self.generation)
            || now
                .config
                .peers
                .find(self.message.peer().key.as_str())
                .is_some_and(|peer| peer.verbs.allow(self.message.body().verb))
    }

    fn is_still_served(&self, policy: &str) -> bool {
        self.listener.generation().chain.has_policy(policy)
    }

    fn send(&self, outgoing: Outgoing) -> BoxFuture<'_, anyhow::Result<()>> {
        Box::pin(async move {
            let Outgoing { pattern, verb, id, payload } = &outgoing;
            let generation = self.listener.generation();
            let key = generation.config.identities.for_verb(verb, None).map_err(anyhow::Error::msg)?;
            let id = id.unwrap_or_else(Id::random);
            let sign = |_| Body { pattern, time_ns: clock::now_ns(), id, verb, wants_reply: false, payload }.sign(key);
            self.listener.publish(&self.listener.options.subject, payload.len(), sign).await
        })
    }

    fn observe(&self, policy: &str, trace: Trace) {
        trace.log(policy);
    }
}
