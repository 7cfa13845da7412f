//! Text that people type and read: encodings, units, TOML, names, suggestions and escaping.

pub mod encoding;
pub mod escape;
pub mod fold;
pub mod suggest;
mod toml_file;
pub mod units;

pub use self::toml_file::{Place, Placed, TomlFile, TomlValue, list, optional};
