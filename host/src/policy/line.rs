//! A line that keeps the order of arrival.
//!
//! A message joins every line that it may need when it arrives, and leaves each as soon as it knows
//! that it does not. The oldest message is first in all of its lines, so nothing can deadlock.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use crate::lock;

#[derive(Clone, Default)]
pub struct Line(Arc<Mutex<Waiting>>);

#[derive(Default)]
struct Waiting {
    issued: u64,
    /// The greatest width of any ticket so far.
    widest: usize,
    /// Each with its width.
    tickets: BTreeMap<u64, (usize, Option<Waker>)>,
}

/// A place in a line, left on drop.
pub struct Ticket {
    line: Line,
    number: u64,
    width: usize,
}

impl Line {
    /// How many tickets have left it so far.
    pub fn departures(&self) -> u64 {
        let waiting = lock(&self.0);
        waiting.issued - waiting.tickets.len() as u64
    }

    /// `width` is how many messages may have their turn at once, this one included.
    pub fn join(&self, width: usize) -> Ticket {
        let mut waiting = lock(&self.0);
        waiting.issued += 1;
        waiting.widest = waiting.widest.max(width);
        let number = waiting.issued;
        waiting.tickets.insert(number, (width, None));
        Ticket { line: self.clone(), number, width }
    }
}

impl Ticket {
    /// Waits until fewer than its width of earlier tickets are left.
    pub async fn turn(&self) {
        poll_fn(|context| {
            let tickets = &mut lock(&self.line.0).tickets;
            if tickets.range(..self.number).nth(self.width - 1).is_none() {
                return Poll::Ready(());
            }
            tickets.insert(self.number, (self.width, Some(context.waker().clone())));
            Poll::Pending
        })
        .await;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let next: Vec<Waker> = {
            let Waiting { tickets, widest, .. } = &mut *lock(&self.line.0);
            tickets.remove(&self.number);
            let front = tickets.values_mut().take(*widest).enumerate();
            front.filter_map(|(ahead, (width, waker))| waker.take_if(|_| ahead < *width)).collect()
        };
        next.into_iter().for_each(Waker::wake);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn each_ticket_waits_until_fewer_than_its_width_are_ahead() {
        let line = Line::default();
        let mut tickets = Vec::from([2, 2, 2, 1, 4].map(|width| line.join(width)));
        let turns = |tickets: &[Ticket]| -> Vec<_> {
            tickets.iter().map(|ticket| ticket.turn().now_or_never().is_some()).collect()
        };
        assert_eq!(turns(&tickets), [true, true, false, false, false]);
        tickets.remove(1);
        assert_eq!(turns(&tickets), [true, true, false, true]);
        tickets.drain(..2);
        assert_eq!(turns(&tickets), [true, true]);
    }
}
