//! Text that people type and read: encodings, units, TOML, suggestions and escaping.

pub mod encoding;
pub mod escape;
pub mod suggest;
pub mod toml_file;
pub mod units;
