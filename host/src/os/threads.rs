//! A lock that outlasts a panic, and a thread for blocking work.

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};

use tokio::sync::oneshot;

/// A panic while one message is handled must not lock out the messages after it.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

type Work = Box<dyn FnOnce() + Send>;

/// One thread for one kind of blocking work, such as syncing a file. It starts with the first piece.
///
/// Tokio's own pool would start a thread for each message that waits, though all of them wait for the same
/// file. The listener's queue bounds the work that waits here: each message has at most one piece.
#[derive(Default)]
pub struct BlockingThread(Mutex<Option<mpsc::Sender<Work>>>);

impl BlockingThread {
    /// Does `work` after all earlier work, unless the caller has given up by then.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
        let (done, result) = oneshot::channel();
        self.submit(move || {
            if !done.is_closed() {
                let _ = done.send(work());
            }
        })?;
        result.await.map_err(|_| gone())
    }

    /// Does `work` after all earlier work, with nobody waiting for it.
    pub fn submit(&self, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let queue = &mut *lock(&self.0);
        let queue = match queue {
            Some(queue) => queue,
            None => {
                let (sender, waiting) = mpsc::channel::<Work>();
                std::thread::Builder::new()
                    .name("writer".into())
                    .spawn(|| waiting.into_iter().for_each(|work| work()))?;
                queue.insert(sender)
            }
        };
        queue.send(Box::new(work)).map_err(|_| gone())
    }
}

fn gone() -> io::Error {
    io::Error::other("the thread that writes has ended")
}
