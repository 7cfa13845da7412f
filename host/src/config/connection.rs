//! How to reach the broker. The login that a server's URL may hold is kept apart from what is shown.

use std::path::PathBuf;

use percent_encoding::percent_decode_str;
use url::Url;

/// A reload does not change these.
#[derive(Clone, PartialEq, Eq)]
pub struct ConnectionSettings {
    pub servers: Vec<Server>,
    /// None for `credentials: none`.
    pub credentials: Option<PathBuf>,
    pub tls_ca: Option<PathBuf>,
    /// The client's certificate, and its key.
    pub tls_client: Option<(PathBuf, PathBuf)>,
    pub subject: String,
}

impl ConnectionSettings {
    /// One server or key that asks for TLS makes it a must for every server.
    pub fn demands_tls(&self) -> bool {
        self.tls_ca.is_some()
            || self.tls_client.is_some()
            || self.servers.iter().any(|server| matches!(server.url.scheme(), "tls" | "wss"))
    }

    /// The subject that messages travel on, for a value of `-S`.
    pub fn channel(&self, name: Option<&str>) -> String {
        format!("{}.{}", self.subject, name.unwrap_or("all"))
    }
}

/// Has neither `Debug` nor `Display`, so that it cannot slip into a log.
#[derive(Clone, PartialEq, Eq)]
pub enum Login {
    Token(String),
    Password { user: String, password: String },
}

#[derive(Clone, PartialEq, Eq)]
pub struct Server {
    /// Without the login, so it is safe to show.
    pub url: Url,
    pub login: Option<Login>,
}

impl Server {
    /// The error never quotes the text, which may hold a password.
    pub fn parse(text: &str) -> Result<Self, String> {
        let full = if text.contains("://") { text.to_owned() } else { format!("nats://{text}") };
        let mut url = Url::parse(&full).map_err(|cause| format!("the server is not `host:port` or a URL: {cause}"))?;
        if !matches!(url.scheme(), "nats" | "tls" | "ws" | "wss") {
            return Err("a server's URL must begin with nats://, tls://, ws:// or wss://".into());
        }
        if url.host_str().is_none_or(str::is_empty) {
            return Err("the server has no host name".into());
        }
        if [url.path(), url.query().unwrap_or_default()].iter().any(|part| part.contains('@')) {
            return Err("a `/` or `?` in a server's password or token must be written as %2F or %3F".into());
        }
        let decode = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let login = match (url.username(), url.password()) {
            ("", None) => None,
            (token, None) => Some(Login::Token(decode(token))),
            (user, Some(password)) => Some(Login::Password { user: decode(user), password: decode(password) }),
        };
        url.set_username("").and(url.set_password(None)).map_err(|()| "the server has no host name")?;
        Ok(Self { url, login })
    }
}
