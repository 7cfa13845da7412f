//! `cargo xtask tools`: which tools the project needs, and where each comes from.

mod cache;
mod debian;
mod install;
mod release;
mod rust_wasm;
mod source;
mod table;

pub use cache::{ToolCache, write_script};
pub use rust_wasm::WASM_TARGET;
pub use source::pip;
