//! The protocol as plain functions: no I/O, and the time is always an argument.

pub mod choice;
pub mod destination;
pub mod envelope;
pub mod expected;
pub mod filter;
pub mod fleet;
pub mod job;
pub mod keys;
pub mod lock;
pub mod notice;
pub mod peers;
pub mod replay;
pub mod reply;
pub mod trust;
pub mod verifier;
pub mod wire;

pub use self::envelope::{Envelope, JobId, KeptKind};
pub use self::job::{Cancel, Job, JobRound};
pub use self::keys::{PrivateKey, PublicKey};
pub use self::notice::{Detail, VerifiedNotice};
pub use self::peers::{Identities, Identity, Peer, Peers, Verbs};
pub use self::replay::{ReplayRecord, ReplayWindow};
pub use self::reply::{Answer, CappedOutput, ReplyStatus, Request, VerifiedReply};
pub use self::trust::{Kept, Refusal, Taker, Trust, Verified};
pub use self::wire::{Body, Digest, Hints, Id, Unverified};
