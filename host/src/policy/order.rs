//! Keeping the order of arrival.
//!
//! When a message arrives, it takes a ticket for everything that it may need, and gives each up as soon as
//! it knows that it does not. All tickets of the oldest message are first, so nothing can deadlock.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use crate::os::lock;

#[derive(Clone, Default)]
pub struct ArrivalOrder(Arc<Mutex<Waiting>>);

#[derive(Default)]
struct Waiting {
    issued: u64,
    /// The greatest concurrency of any ticket so far.
    most_concurrency: usize,
    /// Each with its concurrency.
    tickets: BTreeMap<u64, (usize, Option<Waker>)>,
}

/// A place in the order, given up on drop.
pub struct Ticket {
    order: ArrivalOrder,
    number: u64,
    concurrency: usize,
}

impl ArrivalOrder {
    /// How many tickets have left it so far.
    pub fn departures(&self) -> u64 {
        let waiting = lock(&self.0);
        waiting.issued - waiting.tickets.len() as u64
    }

    /// `concurrency` is how many messages may have their turn at once, this one included.
    pub fn join(&self, concurrency: usize) -> Ticket {
        let mut waiting = lock(&self.0);
        waiting.issued += 1;
        waiting.most_concurrency = waiting.most_concurrency.max(concurrency);
        let number = waiting.issued;
        waiting.tickets.insert(number, (concurrency, None));
        Ticket { order: self.clone(), number, concurrency }
    }
}

impl Ticket {
    /// Waits until fewer than its concurrency of earlier tickets are left.
    pub async fn turn(&self) {
        poll_fn(|context| {
            let tickets = &mut lock(&self.order.0).tickets;
            if tickets.range(..self.number).nth(self.concurrency - 1).is_none() {
                return Poll::Ready(());
            }
            tickets.insert(self.number, (self.concurrency, Some(context.waker().clone())));
            Poll::Pending
        })
        .await;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let next: Vec<Waker> = {
            let Waiting { tickets, most_concurrency, .. } = &mut *lock(&self.order.0);
            tickets.remove(&self.number);
            let front = tickets.values_mut().take(*most_concurrency).enumerate();
            front.filter_map(|(ahead, (concurrency, waker))| waker.take_if(|_| ahead < *concurrency)).collect()
        };
        next.into_iter().for_each(Waker::wake);
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::task::{Context, Wake};

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn each_ticket_waits_until_fewer_than_its_concurrency_are_ahead() {
        let order = ArrivalOrder::default();
        let mut tickets = Vec::from([2, 2, 2, 1, 4].map(|concurrency| order.join(concurrency)));
        let turns = |tickets: &[Ticket]| -> Vec<_> {
            tickets.iter().map(|ticket| ticket.turn().now_or_never().is_some()).collect()
        };
        assert_eq!(turns(&tickets), [true, true, false, false, false]);
        tickets.remove(1);
        assert_eq!(turns(&tickets), [true, true, false, true]);
        tickets.drain(..2);
        assert_eq!(turns(&tickets), [true, true]);
        assert_eq!(order.departures(), 3);
    }

    #[test]
    fn a_ticket_is_woken_when_its_turn_comes_and_not_before() {
        #[derive(Default)]
        struct Woken(AtomicBool);
        impl Wake for Woken {
            fn wake(self: Arc<Self>) {
                self.0.store(true, Relaxed);
            }
        }
        for concurrency in [1, 3] {
            let (order, woken) = (ArrivalOrder::default(), Arc::<Woken>::default());
            let mut ahead: Vec<_> = (0..5).map(|_| order.join(1)).collect();
            let last = order.join(concurrency);
            assert!(pin!(last.turn()).poll(&mut Context::from_waker(&woken.clone().into())).is_pending());
            while ahead.pop().is_some() {
                assert_eq!(woken.0.load(Relaxed), ahead.len() < concurrency, "{} ahead", ahead.len());
            }
        }
    }
}
