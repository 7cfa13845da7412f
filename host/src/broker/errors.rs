//! What the server and async-nats say when something goes wrong, read in this one place.

use std::fmt;

use async_nats::{ConnectError, ConnectErrorKind, ServerError};

/// A subscription to this malformed subject is refused whatever our rights are, and reaches nobody.
pub const PROBE: &str = "_remaphore.>.probe";
/// A message to this subject, with [`SECOND_PROBE_REPLY`] as its reply subject, is refused in the same way.
pub const SECOND_PROBE: &str = "_remaphore.fence";
/// Servers keep `_R_.` for themselves.
pub const SECOND_PROBE_REPLY: &str = "_R_._remaphore.fence";
/// It stands in the subject of every stored entry.
pub const STORE_TOKEN: &str = "._store.";

/// It stands in the subject on which a waiter for a lock is woken.
pub const WAKE_TOKEN: &str = "._wake.";

/// A server's `-ERR`.
#[derive(Debug, PartialEq)]
pub enum ErrorReply {
    ToProbe,
    ToSecondProbe,
    /// It names no subject, and a server also says it unasked before it hangs up.
    TooManySubscriptions(String),
    /// It concerns a request to JetStream, and no message.
    StorageRefused(String),
    Other(BrokerError),
}

impl From<ServerError> for ErrorReply {
    fn from(error: ServerError) -> Self {
        let ServerError::Other(words) = error else {
            return Self::Other(BrokerError::Other(error.to_string().replace("nats: ", "")));
        };
        let lower = words.to_lowercase();
        match () {
            // The config lets no other subject of ours be invalid.
            () if lower.contains(PROBE) || lower == "invalid subject" => Self::ToProbe,
            () if lower.contains(&format!("{SECOND_PROBE}\"")) => Self::ToSecondProbe,
            () if lower.starts_with("maximum subscriptions") => Self::TooManySubscriptions(words),
            () if lower.starts_with("permissions violation")
                && (["\"$JS.API.", "\"_INBOX.", WAKE_TOKEN].iter().any(|mark| words.contains(mark))
                    || (words.contains(STORE_TOKEN) && lower.starts_with("permissions violation for publish"))) =>
            {
                Self::StorageRefused(words)
            }
            () if lower.starts_with("permissions violation for subscription") => {
                Self::Other(BrokerError::SubscriptionRefused(words))
            }
            () if lower.starts_with("permissions violation for publish") => {
                Self::Other(BrokerError::PublishRefused(words))
            }
            () if lower.starts_with("maximum payload") => Self::Other(BrokerError::TooLarge(words)),
            () => Self::Other(BrokerError::Other(words)),
        }
    }
}

/// Each holds the server's own words.
#[derive(Debug, PartialEq)]
pub enum BrokerError {
    SubscriptionRefused(String),
    PublishRefused(String),
    TooLarge(String),
    /// Such as an expired login. Most often the server hangs up next, and a new connection mends it.
    Other(String),
    Disconnected,
}

impl BrokerError {
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::SubscriptionRefused(_) | Self::PublishRefused(_) | Self::TooLarge(_))
    }
}

impl std::error::Error for BrokerError {}

impl fmt::Display for BrokerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SubscriptionRefused(words) | Self::PublishRefused(words) | Self::TooLarge(words) => {
                write!(f, "the server refused: {words}")
            }
            Self::Other(words) => write!(f, "the server said: {words}"),
            Self::Disconnected => f.write_str("the connection to the server was lost"),
        }
    }
}

/// Why one attempt to connect failed.
#[derive(Clone, PartialEq)]
pub enum ConnectFailure {
    Rejected,
    TimedOut,
    /// The server took the connection, and closed it without a word.
    HungUp,
    Other(String),
}

/// What rustls says of a certificate, and what an admin can do about it.
const CERTIFICATE_FAULTS: [(&str, &str); 3] = [
    (
        "CaUsedAsEndEntity",
        "the server's certificate is marked as a CA, as `openssl req -x509` does by default, and a CA's cannot serve. \
         Make it again with `-addext basicConstraints=critical,CA:FALSE -addext subjectAltName=DNS:HOST`",
    ),
    (
        "UnsupportedCertVersion",
        "the server's certificate is X.509 version 1, which cannot name a host. Issue it again with a subjectAltName",
    ),
    (
        "it is issued for no name",
        "the server's certificate has no subjectAltName, and its common name does not count. Issue it again with one",
    ),
];

impl From<ConnectError> for ConnectFailure {
    /// In the words of our config, and without the library's advice to programmers.
    fn from(error: ConnectError) -> Self {
        let text = error.to_string();
        let fault = CERTIFICATE_FAULTS.iter().find(|(mark, _)| text.contains(mark));
        match (error.kind(), fault) {
            (ConnectErrorKind::AuthorizationViolation, _) => Self::Rejected,
            (ConnectErrorKind::TimedOut, _) => Self::TimedOut,
            (ConnectErrorKind::Dns, _) => Self::Other("cannot resolve the host name".into()),
            (_, Some((_, remedy))) => Self::Other((*remedy).into()),
            _ if text.ends_with("expected INFO, got nothing") => Self::HungUp,
            _ => {
                let text = text.strip_prefix("IO error: ").unwrap_or(&text);
                let cause = text.split_once("; tls_").map_or(text, |(cause, _)| cause);
                Self::Other(cause.replace("require_tls(true)", "the config"))
            }
        }
    }
}

impl fmt::Display for ConnectFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Rejected => "the server rejected our credentials (authorization violation)",
            Self::TimedOut => "no answer in time",
            Self::HungUp => "it hung up without a word, so it may be no NATS server",
            Self::Other(cause) => cause,
        })
    }
}
