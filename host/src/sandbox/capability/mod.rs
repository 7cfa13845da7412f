//! What a policy can reach. Each grant has one file or folder, and all but `env`, which WASI serves, have one shape:
//!
//! - `XGrant::load` checks the grant once, when its manifest is loaded.
//! - `link` adds its functions to the linkers. They are there for every policy, and fail if not granted.
//! - `XGrant::prepare` gives one instance its `XAccess`, which checks each call.
//! - Its bounds are the constants at the top. Those of `state` are in `store/state.rs`, which enforces them.

pub(super) mod commands;
pub(super) mod env;
pub(super) mod files;
pub(super) mod http;
pub(super) mod send;
pub(super) mod state;
pub(super) mod ungranted;

use std::sync::Arc;

pub use self::commands::{CommandInterceptor, CommandsAccess, CommandsGrant};
pub use self::env::EnvGrant;
pub use self::files::{FilesAccess, FilesGrant, ProtectedPaths};
pub use self::http::{HttpAccess, HttpGrant, Proxy};
pub use self::send::{Outbox, OutgoingMessage, SendAccess, SendBudget, SendGrant};
pub use self::state::{StateAccess, StateGrant};
pub use self::ungranted::{IncomingMessage, UngrantedAccess};

/// One policy's grants, loaded.
pub struct Capabilities {
    pub files: Arc<FilesGrant>,
    pub env: EnvGrant,
    pub http: Arc<HttpGrant>,
    pub state: Option<Arc<StateGrant>>,
    pub send: Arc<SendGrant>,
    pub commands: Arc<CommandsGrant>,
}
