//! The one folder that speaks Wasmtime. `host/` has a file for each thing that a policy can reach.

mod cache;
mod checkpoints;
mod engine;
mod explain;
mod footprint;
mod guest;
mod hook;
mod host;
mod instance;
mod journal;
mod limits;
mod program;
mod threads;
mod ticker;

use futures_util::future::BoxFuture;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub use self::cache::folder as cache_folder;
pub use self::engine::Sandbox;
pub use self::guest::{Guest, Rights};
pub use self::host::files::OpenFolder;
pub use self::host::proxy::Proxy;
pub use self::host::send::SendBudget;
pub use self::instance::{Instance, Ruling};
pub use self::journal::Trace;
pub use self::program::{Kind, WIT_VERSION, describe};
use crate::protocol::reply::Output;
use crate::protocol::trust::Verified;
use crate::protocol::wire::Id;

mod wit {
    wasmtime::component::bindgen!({
        path: "assets/wit",
        world: "policy",
        imports: {
            "remaphore:policy/state": async,
            "remaphore:policy/commands": async,
            "remaphore:policy/messages": async,
        },
        exports: { default: async },
    });
}

mod stock_wit {
    wasmtime::component::bindgen!({ path: "assets/wit/stock", world: "stock", imports: { "remaphore:stock/files": async } });
}

/// A message that a policy sends.
pub struct Outgoing {
    pub pattern: String,
    pub verb: String,
    pub id: Option<Id>,
    pub payload: Vec<u8>,
}

/// One message and the node around it: a listener, or a trial by `remaphorectl policy`.
pub trait Surroundings: Send + Sync {
    fn message(&self) -> &Verified;
    fn destination(&self) -> &str;
    /// None under `-d`.
    fn matched_destination(&self) -> Option<&str>;
    /// How much of an output is worth keeping.
    fn max_output(&self) -> usize;
    /// From then on, nothing starts.
    fn stop(&self) -> &CancellationToken;
    /// Ends what is running.
    fn interruption(&self) -> &CancellationToken;
    fn queue_deadline(&self) -> Option<Instant>;
    fn is_still_trusted(&self) -> bool;
    /// False if a reload has removed that policy since the message came.
    fn is_still_served(&self, policy: &str) -> bool;
    fn send(&self, outgoing: Outgoing) -> BoxFuture<'_, anyhow::Result<()>>;
    /// Told, after each call of a policy, what it did.
    fn observe(&self, policy: &str, trace: Trace);

    /// A result to use in place of running a granted command.
    fn stand_in(&self, _command: &str, _argv: &[String]) -> Option<Result<(i32, Output), String>> {
        None
    }
}
