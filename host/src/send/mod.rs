//! Sending: `-s`, `-r` and jobs.

mod ask;
mod batch;
mod choose;
mod groups;
mod job;
mod keep;
mod parcel;
mod printer;
mod replies;
mod sender;
mod wave;

pub use self::ask::AskOptions;
pub use self::batch::{Batch, BatchSize};
pub use self::job::JobReader;
pub use self::keep::KeepOptions;
pub use self::parcel::{Parcel, announce};
pub use self::printer::Layout;
pub use self::sender::{MessageToSend, Sender};
