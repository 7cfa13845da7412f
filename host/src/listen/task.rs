//! One verified message, from its place in the queue to its reply.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::listener::{Listener, LoadedConfig};
use super::metrics::Metrics;
use super::queue::QueuePermit;
use super::script::Script;
use crate::audit::{AuditEvent, HandledBy, LastEntryFile};
use crate::os::clock;
use crate::policy::{ChainResult, Decision, DecisionKind, Handler, QueuedMessage, Ticket, Tickets, wait};
use crate::protocol::{Answer, Body, CappedOutput, Detail, Id, Verified, reply};
use crate::sandbox::capability::{CommandInterceptor, IncomingMessage, Outbox, OutgoingMessage};
use crate::sandbox::{CallRecord, MessageContext};
use crate::terminal::{Exit, OrExit, output};
use crate::text::escape::{self, object};

/// Taken on arrival, which is what keeps the order of arrival.
struct Reservations {
    permit: QueuePermit,
    once: Option<Ticket>,
    tickets: Tickets,
}

pub struct MessageTask {
    listener: Arc<Listener>,
    loaded: Arc<LoadedConfig>,
    message: Verified,
    wants_notice: bool,
    admitted: Instant,
    last_file: LastEntryFile,
}

impl MessageTask {
    /// Takes the message's place in the queue and its tickets now, and gives the rest of the work.
    pub fn admit(
        listener: Arc<Listener>,
        loaded: Arc<LoadedConfig>,
        message: Verified,
        wants_notice: bool,
    ) -> impl Future<Output = ()> + Send {
        let reserved = listener.queue.permit(message.bytes().len()).map(|permit| Reservations {
            permit,
            once: listener.options.once.then(|| listener.once_order.join(1)),
            tickets: Tickets::take(&loaded.chain, message.body().verb, listener.fallback_order(&loaded.chain)),
        });
        Arc::new(Self {
            listener,
            loaded,
            message,
            wants_notice,
            admitted: Instant::now(),
            last_file: LastEntryFile::default(),
        })
        .run(reserved)
    }

    async fn run(self: Arc<Self>, reserved: Option<Reservations>) {
        let received = self.record(AuditEvent::Received);
        let Some(Reservations { permit, once, tickets }) = reserved else {
            return self.conclude(Decision::busy("the queue is full"), None).await;
        };
        let decision = match received {
            Ok(()) => self.decide(once.as_ref(), tickets).await.unwrap_or_else(Decision::busy),
            Err(reason) => {
                drop(tickets);
                Decision::busy(reason)
            }
        };
        if self.listener.options.once {
            match decision.kind {
                DecisionKind::Accepted => self.listener.end(Ok(())),
                DecisionKind::Failed { accepted: true } => self.listener.end(Err(Exit::Failure(decision.to_string()))),
                _ => {}
            }
        }
        drop(once);
        self.conclude(decision, Some(permit)).await;
    }

    /// The error is why the message did not run.
    async fn decide(self: &Arc<Self>, once: Option<&Ticket>, tickets: Tickets) -> Result<Decision, String> {
        if let Some(store) = &self.listener.store {
            store.remember(self.message.replay_record()).await.map_err(|error| self.unrecorded(&error))?;
        }
        if let Some(ticket) = once {
            wait(&**self, ticket.turn()).await?;
        }
        match Box::pin(tickets.decide(&self.loaded.chain, self.clone())).await {
            ChainResult::Decided(decision) => Ok(decision),
            ChainResult::Accepted(accepted) => {
                self.begin(&accepted.handler()).await?;
                Ok(Box::pin(accepted.handle()).await)
            }
            ChainResult::Unclaimed(ticket) => {
                let Some(order) = self.listener.fallback_order(&self.loaded.chain) else {
                    return Ok(Decision::skipped(self.message.body().verb));
                };
                let ticket = ticket.unwrap_or_else(|| order.join(1));
                if let Some(script) = &self.listener.options.script {
                    return Box::pin(self.run_script(script, ticket)).await;
                }
                wait(&**self, ticket.turn()).await?;
                self.begin(&Handler::Wait).await?;
                Ok(Decision::accepted(Handler::Wait, Answer::NoData))
            }
        }
    }

    async fn run_script(&self, script: &Script, ticket: Ticket) -> Result<Decision, String> {
        wait(self, ticket.turn()).await?;
        let _slot = wait(self, script.slots.acquire()).await?;
        self.begin(&Handler::Script).await?;
        let running = script.start(self);
        drop(ticket);
        let answer = script.finish(running, self, self.listener.options.stop_timeout).await;
        Ok(Decision::accepted(Handler::Script, answer))
    }

    /// The point of no return: after this, the message counts as acted on.
    async fn begin(&self, handler: &Handler) -> Result<(), String> {
        self.record(AuditEvent::Started(handled_by(Some(handler))))?;
        if let Some(audit) = &self.listener.audit {
            audit.sync(&self.last_file).await.map_err(|error| self.unrecorded(&error))?;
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

    fn record(&self, event: AuditEvent<'_>) -> Result<(), String> {
        let Some(audit) = &self.listener.audit else { return Ok(()) };
        audit.record(&self.message, &self.last_file, event).map_err(|error| self.unrecorded(&error))
    }

    fn record_end(&self, decision: &Decision, elapsed: Duration) -> Result<(), String> {
        let (status, reason) = (decision.reply().map(|(status, _)| status), decision.reason());
        let by = handled_by(decision.handler.as_ref());
        self.record(AuditEvent::Finished { by, decision: decision.kind.name(), status, reason, elapsed })
    }

    /// The log gets the cause, and the sender only the fact.
    fn unrecorded(&self, error: &anyhow::Error) -> String {
        self.listener.throttle().warn("unrecorded", format_args!("{error:#}"));
        "the message cannot be recorded".into()
    }

    async fn conclude(self: Arc<Self>, decision: Decision, permit: Option<QueuePermit>) {
        let (listener, body) = (self.listener.clone(), self.message.body());
        let elapsed = self.admitted.elapsed();
        let _ = self.record_end(&decision, elapsed);
        listener.count(|metrics| metrics.concluded(&decision, elapsed));
        let is_busy = decision.kind == DecisionKind::Busy;
        // A wait that has had its one message is not busy: it is gone.
        if is_busy && listener.has_had_its_message() {
            return;
        }
        {
            let line = format_args!("{:.64} from {}: {decision}", body.verb, self.message.peer().destination);
            match decision.kind {
                DecisionKind::Accepted | DecisionKind::Skipped => tracing::info!("{line}"),
                DecisionKind::Busy => listener.throttle().warn("busy", line),
                DecisionKind::Refused | DecisionKind::Failed { .. } => tracing::warn!("{line}"),
            }
        }
        if decision.answer.is_none() && self.wants_notice {
            return listener.notify(self.message.digest(), Detail::NoHandler).await;
        }
        let Some(answer) = decision.answer.filter(|_| body.wants_reply) else { return };
        let (config, request) = (&self.loaded.config, *self.message.digest());
        let (subject, key) =
            (reply::subject(&config.connection.subject, &request), config.identities.default_key().clone());
        // While the server is away, only the reply waits, under the bound on unsent bytes.
        drop(self);
        // The output is kept beside its signed copy, in case the next server needs it cut.
        let size = if let Answer::Status(_, output) = &answer { output.kept.capacity() + output.kept.len() } else { 0 };
        let sent = listener.publish(&subject, size, |limit| answer.sign(&request, &key, clock::now_ns(), limit)).await;
        drop(permit);
        if let Err(error) = sent {
            listener.count(Metrics::unsent);
            listener.throttle().warn("unsent", format_args!("cannot send a reply: {error:#}"));
        }
    }
}

fn handled_by(handler: Option<&Handler>) -> HandledBy<'_> {
    let (policy, sha256) = handler.and_then(Handler::policy).map(|policy| (&*policy.name, &*policy.sha256)).unzip();
    HandledBy { kind: handler.map(Handler::kind), policy, sha256 }
}

impl IncomingMessage for MessageTask {
    fn verified(&self) -> &Verified {
        &self.message
    }

    fn destination(&self) -> &str {
        self.matched_destination().unwrap_or(&self.loaded.config.destination)
    }

    fn matched_destination(&self) -> Option<&str> {
        self.listener.options.filter.listen_as.name(&self.loaded.config.destination)
    }
}

impl Outbox for MessageTask {
    fn max_bytes(&self) -> usize {
        self.listener.max_message_bytes()
    }

    fn send(&self, outgoing: OutgoingMessage) -> BoxFuture<'_, anyhow::Result<()>> {
        Box::pin(async move {
            let OutgoingMessage { pattern, verb, id, payload } = &outgoing;
            let loaded = self.listener.loaded();
            let key = loaded.config.identities.for_verb(verb, None).map_err(anyhow::Error::msg)?;
            let id = id.unwrap_or_else(Id::random);
            let sign = |_| Body { pattern, time_ns: clock::now_ns(), id, verb, wants_reply: false, payload }.sign(key);
            self.listener.publish(&self.listener.options.subject, payload.len(), sign).await
        })
    }
}

impl CommandInterceptor for MessageTask {
    fn stand_in(&self, _: &str, _: &[String]) -> Option<Result<(i32, CappedOutput), String>> {
        None
    }
}

impl MessageContext for MessageTask {
    fn interruption(&self) -> &CancellationToken {
        &self.listener.interruption
    }

    fn observe(&self, policy: &str, record: CallRecord) {
        record.log(policy);
    }
}

impl QueuedMessage for MessageTask {
    fn stop(&self) -> &CancellationToken {
        &self.listener.stop
    }

    fn queue_deadline(&self) -> Option<Instant> {
        self.listener.options.queue_timeout.map(|timeout| self.admitted + timeout)
    }

    fn is_still_trusted(&self) -> bool {
        let now = self.listener.loaded();
        Arc::ptr_eq(&now, &self.loaded)
            || now
                .config
                .peers
                .find(self.message.peer().key.as_str())
                .is_some_and(|peer| peer.verbs.allow(self.message.body().verb))
    }

    fn is_still_served(&self, policy: &str) -> bool {
        self.listener.loaded().chain.has_policy(policy)
    }
}
