//! One kept message, from its first try to its end. Where a plain message would be answered as busy, it tries again.

use std::sync::Arc;
use std::time::Duration;

use super::kept::KeptRun;
use super::listener::{Listener, LoadedConfig};
use super::queue::QueuePermit;
use super::task::MessageTask;
use crate::policy::{Decision, DecisionKind, REVOKED};
use crate::protocol::{Kept, Verified};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Takes the message's tickets now, and gives the rest of the work.
pub fn admit(
    listener: Arc<Listener>,
    loaded: Arc<LoadedConfig>,
    message: (Verified, Kept),
    permit: QueuePermit,
) -> impl Future<Output = ()> + Send {
    let run = Arc::new(KeptRun::new(&listener.kept, message, [&listener.stop, &listener.interruption], permit));
    let first = MessageTask::admit_kept(listener.clone(), loaded, run.clone());
    async move {
        let decision = tokio::select! {
            biased;
            decision = decide(&listener, &run, first) => decision,
            never = run.watch(listener.connections()) => match never {},
        };
        if let Some(decision) = decision {
            let key = listener.loaded().config.identities.default_key().clone();
            run.end(decision.answer, &key, listener.max_message_bytes()).await;
        }
    }
}

/// None if nothing is left to do, or the message is left for the next listener.
async fn decide<F>(listener: &Arc<Listener>, run: &Arc<KeptRun>, first: F) -> Option<Decision>
where
    F: Future<Output = Decision>,
{
    let (mut first, mut pause) = (Some(Box::pin(first)), FIRST_PAUSE);
    loop {
        match run.repeat().await {
            Ok(None) => break,
            Ok(Some(repeat)) => {
                drop(first);
                tracing::info!("{}: not run again, since an earlier request has brought it", run.title());
                run.answer_again(repeat).await;
                return None;
            }
            Err(error) => listener.throttle().warn("unrecorded", format_args!("{}: {error:#}", run.title())),
        }
        // Its tickets would hold up other messages.
        first = None;
        listener
            .stop
            .run_until_cancelled(tokio::time::sleep(LONGEST_PAUSE))
            .await
            .filter(|()| !run.time_left().is_zero())?;
    }
    loop {
        let loaded = listener.loaded();
        let decision = match first.take() {
            Some(first) => first.await,
            None if loaded.trusts(&run.message) => {
                Box::pin(MessageTask::admit_kept(listener.clone(), loaded, run.clone())).await
            }
            None => return Some(Decision::busy(REVOKED)),
        };
        if decision.kind != DecisionKind::Busy || run.time_left().is_zero() {
            return Some(decision);
        }
        run.stop.run_until_cancelled(tokio::time::sleep(pause.min(run.time_left()))).await;
        if listener.stop.is_cancelled() {
            return None;
        }
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}
