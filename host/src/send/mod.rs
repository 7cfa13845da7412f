//! Sending: `-s` and `-r`.

mod ask;
mod printer;
mod sender;
mod wave;

pub use self::ask::{AskOptions, Batch, BatchSize};
pub use self::sender::{MessageToSend, Sender};
