//! The one folder that speaks Wasmtime. `capability/` says what each grant allows.

mod arguments;
mod cache;
mod call;
pub mod capability;
mod checkpoints;
mod describe;
mod engine;
mod guest;
mod hook;
mod host;
mod host_memory;
mod instance;
mod limits;
mod linker;
mod log;
mod pool;
mod program;
mod ticker;
mod wit;

pub use self::cache::folder as cache_folder;
pub use self::describe::{ProgramKind, describe};
pub use self::engine::Sandbox;
pub use self::guest::Guest;
pub use self::host::{MessageContext, STOPPING};
pub use self::instance::Instance;
pub use self::log::{CallRecord, Remedy};
pub use self::wit::{Verdict, WIT_VERSION};
