//! The manifest, as plain data: one policy's name, module, verbs, guards, lock, settings, grants and limits.

mod bundle;
mod ceiling;
mod grants;
mod limits;
mod lock;
mod parse;
mod read;
pub mod stock;

pub use self::bundle::{Bundle, FileKind, path_inside};
pub use self::ceiling::Ceiling;
pub use self::grants::{GrantedCommand, GrantedFolder, Grants, Origin, SLOT};
pub use self::limits::Limits;
pub use self::lock::PolicyLock;
pub use self::parse::{MAX_NAME, Manifest, Module, read_settings};
pub use self::read::{MAX_MODULE_BYTES, manifests};
