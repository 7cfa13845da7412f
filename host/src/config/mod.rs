//! The config file: servers, this node's identities, and its peers.

mod connection;
mod contents;
mod edit;
mod line;
mod new;
mod parse;

use std::path::Path;

use anyhow::Result;

pub use self::connection::{ConnectionSettings, Login, Server};
pub use self::contents::Config;
pub use self::edit::ConfigEditor;
pub use self::line::{check_destination, parse_peer, parse_verbs};
pub use self::new::NewConfig;
pub use self::parse::{check_channel, check_subject, parse};
use crate::os::file;

pub const DEFAULT_PATH: &str = "/etc/remaphore/remaphore.conf";

impl Config {
    /// Reads a config, and logs its warnings, which may also explain an error.
    pub fn load(path: &Path) -> Result<Self> {
        parse(path, &file::read(path, file::MAX_TEXT_BYTES)?, &mut |warning| tracing::warn!("{warning}"))
    }
}
