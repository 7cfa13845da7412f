//! One verified message, from its place in the queue to its reply.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::kept::KeptRun;
use super::listener::{Listener, LoadedConfig};
use super::metrics::Metrics;
use super::queue::QueuePermit;
use super::script::Script;
use super::slot::{HeldSlot, PolicyContender};
use crate::audit::{AuditEvent, HandledBy, LastEntryFile};
use crate::manifest::PolicyLock;
use crate::os::clock;
use crate::policy::{ChainResult, Decision, DecisionKind, Handler, QueuedMessage, REVOKED, Ticket, Tickets, wait};
use crate::protocol::{Answer, Body, CappedOutput, Detail, Id, Verified, reply};
use crate::sandbox::capability::{CommandInterceptor, IncomingMessage, Outbox, OutgoingMessage};
use crate::sandbox::{CallRecord, MessageContext, STOPPING};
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
    message: Arc<Verified>,
    kept: Option<Arc<KeptRun>>,
    slot: OnceLock<HeldSlot>,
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
        let (task, reserved) = Self::new(listener, loaded, message.into(), None);
        async move {
            let (decision, permit) = task.run(reserved).await;
            if task.conclude(&decision) {
                task.answer(decision, wants_notice).await;
            }
            drop(permit);
        }
    }

    /// The same for one try of a kept message, whose reply is the caller's matter.
    pub fn admit_kept(
        listener: Arc<Listener>,
        loaded: Arc<LoadedConfig>,
        kept: Arc<KeptRun>,
    ) -> impl Future<Output = Decision> + Send {
        let (task, reserved) = Self::new(listener, loaded, kept.message.clone(), Some(kept.clone()));
        async move {
            let (decision, _permit) = task.run(reserved).await;
            let decision = kept.explain(decision);
            task.conclude(&decision);
            decision
        }
    }

    fn new(
        listener: Arc<Listener>,
        loaded: Arc<LoadedConfig>,
        message: Arc<Verified>,
        kept: Option<Arc<KeptRun>>,
    ) -> (Arc<Self>, Option<Reservations>) {
        let reserved = listener.queue.permit(message.bytes().len()).map(|permit| Reservations {
            permit,
            once: listener.options.once.then(|| listener.once_order.join(1)),
            tickets: Tickets::take(&loaded.chain, message.body().verb, listener.fallback_order(&loaded.chain)),
        });
        let (admitted, last_file) = (Instant::now(), LastEntryFile::default());
        (Arc::new(Self { listener, loaded, message, kept, slot: OnceLock::new(), admitted, last_file }), reserved)
    }

    async fn run(self: &Arc<Self>, reserved: Option<Reservations>) -> (Decision, Option<QueuePermit>) {
        let received = self.record(AuditEvent::Received);
        let Some(Reservations { permit, once, tickets }) = reserved else {
            return (Decision::busy("the queue is full"), None);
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
        (decision, Some(permit))
    }

    /// The error is why the message did not run.
    async fn decide(self: &Arc<Self>, once: Option<&Ticket>, tickets: Tickets) -> Result<Decision, String> {
        if let Some(kept) = &self.kept {
            Box::pin(kept.check()).await?;
        } else if let Some(store) = &self.listener.store {
            store.remember(self.message.replay_record().into()).await.map_err(|error| self.unrecorded(&error))?;
        }
        if let Some(ticket) = once {
            wait(&**self, ticket.turn()).await?;
        }
        match Box::pin(tickets.decide(&self.loaded.chain, self.clone())).await {
            ChainResult::Decided(decision) => Ok(decision),
            ChainResult::Accepted(accepted) => {
                let handler = accepted.handler();
                let handling = async {
                    self.begin(&handler).await?;
                    Ok(Box::pin(accepted.handle()).await)
                };
                match handler.policy().and_then(|policy| Some((&policy.name, policy.lock.as_ref()?))) {
                    Some((policy, lock)) => Box::pin(self.under_lock(policy, lock, handling)).await,
                    None => handling.await,
                }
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

    async fn under_lock(
        &self,
        policy: &str,
        lock: &PolicyLock,
        handling: impl Future<Output = Result<Decision, String>>,
    ) -> Result<Decision, String> {
        let mut contender = PolicyContender::new(&self.listener, policy, lock);
        let decision = match contender.take(self).await {
            Ok(_) if !self.is_still_trusted() => Err(REVOKED.into()),
            Ok(_) if !self.is_still_served(policy) => Err(format!("the policy {policy} was removed while it waited")),
            Ok((slot, held)) => contender.keep_during(slot, self.slot.get_or_init(|| held), handling).await,
            Err(reason) => Err(reason),
        };
        contender.leave().await;
        decision
    }

    async fn run_script(&self, script: &Script, ticket: Ticket) -> Result<Decision, String> {
        wait(self, ticket.turn()).await?;
        let _slot = wait(self, script.slots.acquire()).await?;
        self.begin(&Handler::Script).await?;
        let running = script.start(self);
        drop(ticket);
        let answer =
            script.finish(running, self, self.kept.is_some() || !self.listener.options.stop_timeout.is_zero()).await;
        Ok(Decision::accepted(Handler::Script, answer))
    }

    /// The point of no return: after this, the message counts as acted on.
    async fn begin(&self, handler: &Handler) -> Result<(), String> {
        if let Some(kept) = &self.kept {
            Box::pin(kept.check()).await?;
            Box::pin(kept.begin()).await.map_err(|error| self.unrecorded(&error))?;
        }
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
        let printed = self.listener.stop.run_until_cancelled(printing).await.ok_or(STOPPING)?;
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

    /// Records and logs the end. False if the sender is to get no answer.
    fn conclude(&self, decision: &Decision) -> bool {
        let (listener, elapsed) = (&self.listener, self.admitted.elapsed());
        let _ = self.record_end(decision, elapsed);
        listener.count(|metrics| metrics.concluded(decision, elapsed));
        // A wait that has had its one message is not busy: it is gone.
        if decision.kind == DecisionKind::Busy && listener.has_had_its_message() {
            return false;
        }
        let title = match &self.kept {
            Some(kept) => kept.title(),
            None => format!("{:.64} from {}", self.message.body().verb, self.message.peer().destination),
        };
        match decision.kind {
            DecisionKind::Accepted | DecisionKind::Skipped => tracing::info!("{title}: {decision}"),
            DecisionKind::Busy => listener.throttle().warn("busy", format_args!("{title}: {decision}")),
            DecisionKind::Refused | DecisionKind::Failed { .. } => tracing::warn!("{title}: {decision}"),
        }
        self.message.body().wants_reply
    }

    async fn answer(self: Arc<Self>, decision: Decision, wants_notice: bool) {
        let listener = self.listener.clone();
        let Some(answer) = decision.answer else {
            if wants_notice {
                listener.notify(self.message.digest(), Detail::NoHandler).await;
            }
            return;
        };
        let (config, request) = (&self.loaded.config, *self.message.digest());
        let (subject, key) =
            (reply::subject(&config.connection.subject, &request), config.identities.default_key().clone());
        // While the server is away, only the reply waits, under the bound on unsent bytes.
        drop(self);
        // The output is kept beside its signed copy, in case the next server needs it cut.
        let size = if let Answer::Status(_, output) = &answer { output.kept.capacity() + output.kept.len() } else { 0 };
        let sent = listener.publish(&subject, size, |limit| answer.sign(&request, &key, clock::now_ns(), limit)).await;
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

    fn prepare(&self, command: &mut std::process::Command) -> bool {
        self.slot.get().inspect(|slot| slot.cover(command)).is_some()
    }
}

impl MessageContext for MessageTask {
    fn interruption(&self) -> &CancellationToken {
        let unlocked = self.kept.as_ref().map_or(&self.listener.interruption, |kept| &kept.interruption);
        self.slot.get().map_or(unlocked, |slot| &slot.interruption)
    }

    fn interruption_cause(&self) -> &'static str {
        match self.slot.get() {
            _ if self.kept.as_ref().is_some_and(|kept| kept.is_cancelled()) => KeptRun::CANCELLED,
            Some(slot) if slot.interruption.is_cancelled() && !self.listener.interruption.is_cancelled() => {
                HeldSlot::LOST
            }
            _ => STOPPING,
        }
    }

    fn observe(&self, policy: &str, record: CallRecord) {
        record.log(policy);
    }
}

impl QueuedMessage for MessageTask {
    fn stop(&self) -> &CancellationToken {
        self.kept.as_ref().map_or(&self.listener.stop, |kept| &kept.stop)
    }

    fn queue_deadline(&self) -> Option<Instant> {
        match &self.kept {
            Some(kept) => Instant::now().checked_add(kept.time_left()),
            None => self.listener.options.queue_timeout.map(|timeout| self.admitted + timeout),
        }
    }

    fn is_still_trusted(&self) -> bool {
        let now = self.listener.loaded();
        Arc::ptr_eq(&now, &self.loaded) || now.trusts(&self.message)
    }

    fn has_passed(&self, guard: &str) -> bool {
        self.kept.as_ref().is_some_and(|kept| kept.has_passed(guard))
    }

    fn note_passed(&self, guard: &str) -> BoxFuture<'_, ()> {
        let noting = self.kept.as_ref().map(|kept| kept.note_passed(guard.into()));
        Box::pin(OptionFuture::from(noting).map(drop))
    }

    fn is_still_served(&self, policy: &str) -> bool {
        self.listener.loaded().chain.has_policy(policy)
    }
}
