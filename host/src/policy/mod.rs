//! What happens to a verified message: loading policies, and the order in which they are asked.

mod cases;
mod chain;
mod decision;
mod deployed;
mod load;
mod loaded;
mod local;
mod order;
mod samples;
mod sources;
mod walk;

pub use self::cases::{Case, Cases};
pub use self::chain::Chain;
pub use self::decision::{Decision, DecisionKind, Handler};
pub use self::deployed::{Deployment, check_bundle, deployed_name};
pub use self::load::{LocalOptions, PolicyLoader};
pub use self::local::{Effects, LocalRun, TestMessage};
pub use self::order::{ArrivalOrder, Ticket};
pub use self::samples::copy_samples;
pub use self::sources::PolicySources;
pub use self::walk::{ChainResult, QueuedMessage, REVOKED, Tickets, wait};
