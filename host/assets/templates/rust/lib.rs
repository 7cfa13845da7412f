//! Answers the verbs that policy.toml lists. `cargo doc --open -p remaphore-sdk` shows what the host offers.

use remaphore_sdk::{Message, Result};

fn handle(message: &Message) -> Result<String> {
    Ok(format!("Hello, {}", message.text()?))
}

remaphore_sdk::policy!(fn handle);
