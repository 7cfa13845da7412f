//! A listener's part in kept messages and jobs: it reads them from the store, and runs each once.

mod reader;
mod run;
mod work;

pub use self::reader::{FleetRefresher, Looks, Read, Reader};
pub use self::run::KeptRun;
pub use self::work::KeptWork;
