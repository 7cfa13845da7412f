//! The host's parsers, included by path so that fuzzing does not build Wasmtime.

// Parts of these serve only the host's other modules.
#![allow(dead_code, unused_imports, unused_macros)]

#[path = "../../host/src/config"]
pub mod config {
    mod connection;
    mod contents;
    mod line;
    mod parse;

    pub use self::contents::Config;
    pub use self::parse::parse;
}
#[path = "../../host/src/fleet/folder"]
pub mod folder {
    mod edit;
    mod parse;

    pub use self::edit::rewrite;
    pub use self::parse::FleetFile;
}
#[path = "../../host/src/protocol/mod.rs"]
pub mod protocol;
#[path = "../../host/src/text/mod.rs"]
pub mod text;
