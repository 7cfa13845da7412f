//! The trait that a policy implements, what it answers with, and how it is made from its settings.

use std::fmt;

use serde::de::DeserializeOwned;

use crate::{Message, Result, host};

/// A policy, which is also its own settings.
///
/// Each message gets a new value, read from the manifest's `[settings]`. That value lives on from
/// [`matches`](Self::matches) to [`handle`](Self::handle), so a field with `#[serde(skip)]` can carry
/// work from one to the other. To remember something for the next message, use [`state`](crate::state).
///
/// ```
/// use remaphore_sdk::{Message, Policy, Reply, Result, Verdict};
///
/// #[derive(serde::Deserialize)]
/// #[serde(deny_unknown_fields)]
/// struct Divide {
///     by: i64,
///     #[serde(skip)]
///     number: i64,
/// }
///
/// impl Policy for Divide {
///     fn check(&self) -> Result<()> {
///         if self.by > 0 { Ok(()) } else { Err("by must be positive".into()) }
///     }
///
///     fn matches(&mut self, message: &Message) -> Result<Verdict> {
///         let Ok(number) = message.text()?.parse() else {
///             return Ok(Verdict::Refuse("send a number".into()));
///         };
///         self.number = number;
///         Ok(Verdict::Accept)
///     }
///
///     fn handle(&mut self, _: &Message) -> Result<Reply> {
///         Ok(Reply::ok((self.number / self.by).to_string()))
///     }
/// }
/// # use remaphore_sdk::testing::{Answer, Host, Incoming};
/// # let answer = Host::new().settings("by = 2").deliver::<Divide>(Incoming::new("divide").payload("42"));
/// # assert_eq!(answer, Answer::Replied(Reply::ok("21")));
/// ```
pub trait Policy: DeserializeOwned + 'static {
    /// Checks the settings beyond their types. Runs once at load, with no grants; an error stops the
    /// start, or fails the reload.
    fn check(&self) -> Result<()> {
        Ok(())
    }

    /// Decides about a message. Commands, HTTP and sending are denied here.
    fn matches(&mut self, message: &Message) -> Result<Verdict>;

    /// Acts on a message that `matches` accepted. Never called on a guard, which may leave it out:
    /// the default is success with no output.
    fn handle(&mut self, message: &Message) -> Result<Reply> {
        let _ = message;
        Ok(Reply::ok(""))
    }
}

/// What a policy decides about a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Not mine: the next policy gets it, and after the last, the script. From a guard, it stops the message.
    Skip,
    /// Mine: [`Policy::handle`] runs next.
    Accept,
    /// Nobody here may act on it. The sender gets the status -2 and this reason.
    Refuse(String),
}

impl Verdict {
    /// `Accept` if the condition holds, and otherwise `Skip`.
    pub fn accept_if(condition: bool) -> Self {
        if condition { Self::Accept } else { Self::Skip }
    }
}

impl From<bool> for Verdict {
    fn from(is_mine: bool) -> Self {
        Self::accept_if(is_mine)
    }
}

/// The answer to an accepted message.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reply {
    /// 0 for success, as with an exit status.
    pub status: u8,
    /// Any bytes. The host cuts them to fit the server's size limit.
    pub output: Vec<u8>,
}

impl Reply {
    /// A reply with the status 0.
    pub fn ok(output: impl Into<Vec<u8>>) -> Self {
        Self::new(0, output)
    }

    /// A reply with any status.
    pub fn new(status: u8, output: impl Into<Vec<u8>>) -> Self {
        Self { status, output: output.into() }
    }
}

macro_rules! output_from {
    ($($output:ty),*) => {$(
        impl From<$output> for Reply {
            fn from(output: $output) -> Self {
                Self::ok(output)
            }
        }
    )*};
}
output_from!(String, &str, Vec<u8>, &[u8]);

impl From<()> for Reply {
    fn from((): ()) -> Self {
        Self::ok("")
    }
}

// Shows the output as text, so that a failed `assert_eq!` can be read.
impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Reply {{ status: {}, output: \"{}\" }}", self.status, self.output.escape_ascii())
    }
}

/// Reads the settings and runs the policy's own check.
pub fn check_settings<P: Policy>() -> Result<()> {
    settings::<P>()?.check()
}

/// The manifest's `[settings]`, as any type that serde can read. An error names the key.
///
/// ```
/// # remaphore_sdk::testing::Host::new().settings("port = 80").enter(|| {
/// let settings: std::collections::HashMap<String, u16> = remaphore_sdk::settings()?;
/// assert_eq!(settings["port"], 80);
/// # remaphore_sdk::Result::<()>::Ok(()) }).unwrap();
/// ```
pub fn settings<P: DeserializeOwned>() -> Result<P> {
    let json = host::settings();
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(&json)).or_else(|error| {
        // To serde a unit struct, `struct Ping;`, is null and not an empty table.
        let unit =
            (json == "{}").then(|| P::deserialize(serde::de::value::UnitDeserializer::<serde_json::Error>::new()));
        unit.and_then(Result::ok).ok_or_else(|| explain(&error).into())
    })
}

/// Names the key, and leaves out the line and column: those are in JSON that the admin never saw.
fn explain(error: &serde_path_to_error::Error<serde_json::Error>) -> String {
    let text = error.inner().to_string();
    let cause = text.rsplit_once(" at line ").map_or(text.as_str(), |(cause, _)| cause);
    match error.path().iter().next() {
        Some(_) => format!("{}: {cause}", error.path()),
        None => cause.to_owned(),
    }
}

/// What `policy!` uses for a function that the policy lacks. Each has a module, so that a glob can import it alone.
#[doc(hidden)]
pub mod defaults {
    pub mod check_settings {
        pub fn check_settings() -> crate::Result<()> {
            Ok(())
        }
    }

    pub mod matches {
        pub fn matches(_: &crate::Message) -> crate::Result<bool> {
            Ok(true)
        }
    }

    pub mod handle {
        pub fn handle(_: &crate::Message) -> crate::Result<()> {
            Ok(())
        }
    }
}
