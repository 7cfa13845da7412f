//! A lock's queue. A ticket's place is its sequence in the store, and whoever frees a slot wakes only the first.

use anyhow::Result;

use super::store::{LockStore, Ticket};
use crate::protocol::lock::LockName;

/// Wakes the first waiter that is still there, and gives its ticket. The tickets before it are removed.
///
/// Call it after the write that frees a slot. A waiter reads the record after it has joined, so one of the two sees the other.
pub async fn pass_on(store: &LockStore, name: &LockName) -> Result<Option<Ticket>> {
    wake_first(store, name, store.ticket(name, 0).await?, None).await
}

/// The same from a ticket that has been read, for one that may itself wait under the id `own`.
pub(super) async fn wake_first(
    store: &LockStore,
    name: &LockName,
    mut first: Option<Ticket>,
    own: Option<&str>,
) -> Result<Option<Ticket>> {
    while let Some(ticket) = &first {
        if (own.is_some() && ticket.id() == own) || store.wake(ticket).await? {
            break;
        }
        store.remove(ticket.sequence).await?;
        first = store.ticket(name, ticket.sequence).await?;
    }
    Ok(first)
}
