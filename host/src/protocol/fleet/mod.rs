//! A managed fleet's signed formats, and the rules by which they count.

mod contents;
mod invite;
mod labels;
mod membership;
mod parts;
mod revision;
mod signed;
mod word;

pub use self::contents::{Allow, Contents, Deploy, DeployedPolicy, InviteUses, Member, Target, limits};
pub use self::invite::{Invite, JoinRequest, ProvenRequest, Token};
pub use self::labels::{Labels, Selector};
pub use self::membership::HeldRevision;
pub use self::parts::{ContentHash, Part, Parts};
pub use self::revision::{Header, Pin, Revision, Signers, check_fleet_name};
pub use self::signed::{Document, Signed};
pub use self::word::{Query, RefusedPolicy, ServedPolicy, Word};
