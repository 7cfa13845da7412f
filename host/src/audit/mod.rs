//! The audit log: its format, which is JSON Lines, its writer and its verifier.

mod format;
mod verifier;
mod writer;

pub use self::format::{AuditEvent, HandledBy};
pub use self::verifier::AuditVerifier;
pub use self::writer::{AuditLog, LastEntryFile};
