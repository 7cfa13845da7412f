//! Write remaphore policies in Rust.
//!
//! A policy is a function that takes the message, and returns text, bytes or a [`Reply`]. Name it in
//! [`policy!`], and build the crate as a `cdylib` with `remaphorectl policy build`.
//!
//! ```
//! use remaphore_sdk::{Message, Result};
//!
//! fn handle(message: &Message) -> Result<String> {
//!     Ok(format!("Hello, {}", message.text()?))
//! }
//!
//! remaphore_sdk::policy!(fn handle);
//! # use remaphore_sdk::testing::{Answer, Host, Incoming};
//! # let answer = Host::new().settings("any = 1").deliver::<Functions>(Incoming::new("hello").payload("Oslo"));
//! # assert_eq!(answer, Answer::Replied("Hello, Oslo".into()));
//! ```
//!
//! A policy can also be a struct that implements [`Policy`]. Its fields are the manifest's `[settings]`, read
//! with serde and checked when the listener starts.
//!
//! ```
//! use remaphore_sdk::{Message, Policy, Reply, Result, Verdict};
//!
//! #[derive(serde::Deserialize)]
//! struct Hello {
//!     greeting: String,
//! }
//!
//! impl Policy for Hello {
//!     fn matches(&mut self, message: &Message) -> Result<Verdict> {
//!         Ok(Verdict::accept_if(message.verb() == "hello"))
//!     }
//!
//!     fn handle(&mut self, message: &Message) -> Result<Reply> {
//!         Ok(Reply::ok(format!("{}, {}", self.greeting, message.text()?)))
//!     }
//! }
//!
//! remaphore_sdk::policy!(Hello);
//!
//! // Its unit tests run under plain `cargo test`, on a fake host.
//! use remaphore_sdk::testing::{Answer, Host, Incoming};
//!
//! let host = Host::new().settings("greeting = 'Hello'");
//! let answer = host.deliver::<Hello>(Incoming::new("hello").payload("Oslo"));
//! assert_eq!(answer, Answer::Replied(Reply::ok("Hello, Oslo")));
//! ```
//!
//! | To use | Call | Grant |
//! |---|---|---|
//! | The manifest's `[settings]` | [`settings`] | none |
//! | Facts about the node | [`node`] | none |
//! | The listener's log | [`log`], `println!` | none |
//! | Clocks | `std::time` | none |
//! | Keys and values that outlast a message | [`state`] | `state` |
//! | Programs | [`commands`] | `commands` |
//! | Messages of the policy's own | [`messages`] | `send` |
//! | Files | `std::fs` | `read`, `write` |
//! | Variables | `std::env` | `env` |
//! | HTTP | a client for `wasi:http`, such as the crate `wstd` | `http` |

#![warn(missing_docs)]

pub mod commands;
mod error;
pub mod log;
mod message;
pub mod messages;
pub mod node;
mod policy;
pub mod state;
#[cfg(not(target_family = "wasm"))]
pub mod testing;

// The two hosts have the same functions, so no other module knows where it runs.
#[cfg_attr(target_family = "wasm", path = "wasm_host.rs")]
#[cfg_attr(not(target_family = "wasm"), path = "fake_host.rs")]
mod host;
#[cfg(target_family = "wasm")]
mod wasm_export;

pub use error::{Error, HostError, Result};
pub use message::Message;
pub use policy::{Policy, Reply, Verdict, settings};

/// What [`policy!`] expands to. No part of the API.
#[doc(hidden)]
pub mod __private {
    pub use serde;

    pub use crate::policy::{check_settings, defaults};
    #[cfg(target_family = "wasm")]
    pub use crate::{host::bindings, wasm_export::Exported};
}

/// Names the crate's policy. Use it once in a crate.
///
/// `policy!(Hello)` takes a type that implements [`Policy`]. `policy!(fn matches, fn handle)` takes some of these
/// functions, and makes a type `Functions` of them, which unit tests can use:
///
/// | Function | Returns a `Result` of | If there is none |
/// |---|---|---|
/// | `check_settings()` | `()` | Any settings will do |
/// | `matches(&Message)` | `bool` or [`Verdict`] | It accepts whatever reaches it |
/// | `handle(&Message)` | `String`, `&str`, `Vec<u8>`, `()` or [`Reply`] | It succeeds with no output |
///
/// A function of the same module with one of these names counts even if you forget to list it:
///
/// ```
/// use remaphore_sdk::testing::{Answer, Host, Incoming};
/// use remaphore_sdk::{Message, Result};
///
/// fn matches(message: &Message) -> Result<bool> {
///     Ok(message.verb() == "hello")
/// }
///
/// fn handle(_: &Message) -> Result<&'static str> {
///     Ok("Hello")
/// }
///
/// remaphore_sdk::policy!(fn handle);
/// assert_eq!(Host::new().deliver::<Functions>(Incoming::new("other")), Answer::Skipped);
/// ```
#[macro_export]
macro_rules! policy {
    ($(fn $function:ident),+ $(,)?) => {
        struct Functions;

        impl<'de> $crate::__private::serde::Deserialize<'de> for Functions {
            fn deserialize<D: $crate::__private::serde::Deserializer<'de>>(from: D) -> ::core::result::Result<Self, D::Error> {
                from.deserialize_ignored_any($crate::__private::serde::de::IgnoredAny).map(|_| Self)
            }
        }

        $($crate::policy!(@known $function);)+
        $crate::policy!(@default check_settings unless $($function)+);
        $crate::policy!(@default matches unless $($function)+);
        $crate::policy!(@default handle unless $($function)+);

        impl $crate::Policy for Functions {
            fn check(&self) -> $crate::Result<()> {
                check_settings()
            }

            fn matches(&mut self, message: &$crate::Message) -> $crate::Result<$crate::Verdict> {
                Ok(matches(message)?.into())
            }

            fn handle(&mut self, message: &$crate::Message) -> $crate::Result<$crate::Reply> {
                Ok(handle(message)?.into())
            }
        }

        $crate::policy!(Functions);
    };
    (@known check_settings) => {};
    (@known matches) => {};
    (@known handle) => {};
    (@known $other:ident) => {
        compile_error!(concat!("a policy has check_settings, matches and handle, and no ", stringify!($other)));
    };
    (@default check_settings unless check_settings $($rest:ident)*) => {};
    (@default matches unless matches $($rest:ident)*) => {};
    (@default handle unless handle $($rest:ident)*) => {};
    (@default $name:ident unless $other:ident $($rest:ident)*) => {
        $crate::policy!(@default $name unless $($rest)*);
    };
    // A glob gives way to the module's own function, so a `matches` that was written but not listed still guards.
    (@default $name:ident unless) => {
        #[allow(unused_imports)]
        use $crate::__private::defaults::$name::*;
    };
    ($policy:ty) => {
        #[cfg(target_family = "wasm")]
        const _: () = {
            type __Exported = $crate::__private::Exported<$policy>;
    $crate::__private::bindings::export!(__Exported with_types_in $crate::__private::bindings);
        };
        // Natively nothing is exported. This still checks the type, and keeps it from being dead code.
        #[cfg(not(target_family = "wasm"))]
        const _: fn() -> $crate::Result<()> = $crate::__private::check_settings::<$policy>;
    };
}
