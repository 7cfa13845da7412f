//! What the rows and the soak share for kept messages: signing them, storing them, and listening for them.

pub mod listener;
pub mod message;
pub mod store;
