//! Sending: `-s` and `-r`.

mod ask;
mod batch;
mod choose;
mod groups;
mod printer;
mod replies;
mod sender;
mod wave;

pub use self::ask::AskOptions;
pub use self::batch::{Batch, BatchSize};
pub use self::printer::Layout;
pub use self::sender::{MessageToSend, Sender};
