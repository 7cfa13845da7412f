//! What happens to a verified message: loading policies, and the order in which they are asked.

pub mod cases;
mod chain;
mod decision;
mod load;
mod loaded;
pub mod local;
mod order;
mod sources;
mod walk;

pub use self::chain::Chain;
pub use self::decision::{Decision, DecisionKind, Handler};
pub use self::load::{LocalOptions, PolicyLoader};
pub use self::order::{ArrivalOrder, Ticket};
pub use self::sources::PolicySources;
pub use self::walk::{ChainResult, QueuedMessage, Tickets, wait};
