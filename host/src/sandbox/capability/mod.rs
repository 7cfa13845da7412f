//! What a policy can reach. Each grant has one file, and all have one shape:
//!
//! - `XGrant::load` checks the grant once, when its manifest is loaded.
//! - `link` adds its functions to the linkers. They are there for every policy, and fail if not granted.
//! - `XGrant::prepare` gives one instance its `XAccess`, which checks each call.
//! - Its bounds are the constants at the top.

pub mod commands;
pub mod env;
pub mod files;
pub mod http;
pub mod send;
pub mod state;
pub mod ungranted;

use std::sync::Arc;

/// One policy's grants, loaded.
pub struct Capabilities {
    pub files: Arc<files::FilesGrant>,
    pub env: env::EnvGrant,
    pub http: Arc<http::HttpGrant>,
    pub state: Option<Arc<state::StateGrant>>,
    pub send: Arc<send::SendGrant>,
    pub commands: Arc<commands::CommandsGrant>,
}
