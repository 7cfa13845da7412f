//! A managed fleet: its folder, its store, and how a node follows its revisions.

pub mod folder;
mod follower;
mod kept;
pub mod plan;
pub mod publish;
pub mod requests;
mod store;
pub mod words;

pub use self::follower::{Follower, newest, standing};
pub use self::kept::KeptFolder;
pub use self::store::{FleetStore, Pending};
