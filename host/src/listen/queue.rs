//! The bound on verified messages that are waiting or running.

use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use crate::os::lock;

const MAX_MESSAGES: usize = 16_384;
const MAX_BYTES: usize = 64 << 20;

/// A reader of the store pauses at this share of either bound.
const READ_AHEAD_SHARE: usize = 16;

#[derive(Default)]
pub struct Queue {
    /// Messages, and their bytes.
    held: Mutex<(usize, usize)>,
    emptied: Notify,
    eased: Notify,
}

/// One message's share of the queue, given back on drop.
pub struct QueuePermit {
    queue: Arc<Queue>,
    bytes: usize,
}

impl Queue {
    pub fn permit(self: &Arc<Self>, bytes: usize) -> Option<QueuePermit> {
        let mut held = lock(&self.held);
        (held.0 < MAX_MESSAGES && held.1 + bytes <= MAX_BYTES).then(|| {
            *held = (held.0 + 1, held.1 + bytes);
            QueuePermit { queue: self.clone(), bytes }
        })
    }

    /// For messages that can wait where they are. Only one caller may wait at a time.
    pub async fn permit_later(self: &Arc<Self>, bytes: usize) -> QueuePermit {
        while is_above(*lock(&self.held), READ_AHEAD_SHARE) {
            self.eased.notified().await;
        }
        self.permit_anyway(bytes)
    }

    /// For what must not be lost. Whatever makes more of it must ask [`Self::is_full`] first.
    pub fn permit_anyway(self: &Arc<Self>, bytes: usize) -> QueuePermit {
        let mut held = lock(&self.held);
        *held = (held.0 + 1, held.1 + bytes);
        QueuePermit { queue: self.clone(), bytes }
    }

    pub fn is_full(&self) -> bool {
        is_above(*lock(&self.held), 1)
    }

    pub fn len(&self) -> usize {
        lock(&self.held).0
    }

    pub async fn emptied(&self) {
        while self.len() > 0 {
            self.emptied.notified().await;
        }
    }
}

fn is_above((messages, bytes): (usize, usize), share: usize) -> bool {
    messages > MAX_MESSAGES / share || bytes > MAX_BYTES / share
}

impl Drop for QueuePermit {
    fn drop(&mut self) {
        let mut held = lock(&self.queue.held);
        *held = (held.0 - 1, held.1 - self.bytes);
        if held.0 == 0 {
            self.queue.emptied.notify_one();
        }
        if !is_above(*held, READ_AHEAD_SHARE) {
            self.queue.eased.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_full_by_count_or_by_bytes_until_a_permit_is_dropped() {
        let queue = Arc::<Queue>::default();
        for (bytes, room) in [(1, 16_384), (1 << 20, 64)] {
            let mut permits: Vec<_> = std::iter::from_fn(|| queue.permit(bytes)).take(room + 1).collect();
            assert_eq!((permits.len(), queue.len()), (room, room));
            permits.pop();
            assert!(queue.permit(bytes).is_some());
        }
    }
}
