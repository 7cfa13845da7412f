//! Turns a [`Policy`] into the WIT's `handler`.

use std::any::Any;
use std::cell::Cell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;

use crate::error::describe;
use crate::host::Source;
use crate::host::bindings::exports::remaphore::policy::handler;
use crate::policy::{check_settings, settings};
use crate::{Message, Policy, Reply, Verdict, log};

/// The handler for the policy `P`.
pub struct Exported<P>(PhantomData<P>);

thread_local! {
    /// From `matches` to `handle`: the policy, and the message with the parts that it has already fetched.
    static ACCEPTED: Cell<Option<(Box<dyn Any>, Message)>> = const { Cell::new(None) };
}

/// Frees [`Message`] of a lifetime, which every policy would otherwise have to spell.
fn lend(message: &handler::Message) -> Source {
    // SAFETY: the copy is never dropped, so the handle has one owner. A policy sees it only by reference
    // during the call that lent it, and `handle` replaces it before the kept message is used again.
    ManuallyDrop::new(unsafe { handler::Message::from_handle(message.handle()) })
}

/// A panic ends in a trap. The host gives the sender this line, if it is the last in the log.
fn log_panics() {
    std::panic::set_hook(Box::new(|panic| log::error(panic.to_string().replacen(":\n", ": ", 1))));
}

impl<P: Policy> handler::Guest for Exported<P> {
    fn check_settings() -> Result<(), String> {
        log_panics();
        check_settings::<P>().map_err(describe)
    }

    fn matches(lent: &handler::Message) -> Result<handler::Verdict, String> {
        log_panics();
        let mut policy = settings::<P>().map_err(describe)?;
        let message = Message::new(lend(lent));
        Ok(match policy.matches(&message).map_err(describe)? {
            Verdict::Skip => handler::Verdict::Skip,
            Verdict::Refuse(reason) => handler::Verdict::Refuse(reason),
            Verdict::Accept => {
                ACCEPTED.set(Some((Box::new(policy), message)));
                handler::Verdict::Accept
            }
        })
    }

    fn handle(lent: &handler::Message) -> Result<handler::Reply, String> {
        const TOO_EARLY: &str = "handle was called before matches accepted the message";
        let (mut policy, mut message) = ACCEPTED.take().ok_or(TOO_EARLY)?;
        message.source = lend(lent);
        let Reply { status, output } =
            policy.downcast_mut::<P>().ok_or(TOO_EARLY)?.handle(&message).map_err(describe)?;
        Ok(handler::Reply { status, output })
    }
}
