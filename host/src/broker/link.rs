//! One connection to one server. It never reconnects, so nothing that was meant for it reaches another.

use std::future::ready;
use std::pin::pin;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use async_nats::{Auth, AuthError, Client, ConnectOptions, Event, ReconnectToServer, ServerAddr, ServerInfo};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::credentials::{Credentials, check_files};
use super::errors::{FENCE, FENCE_REPLY, Failure, Objection, PROBE, Trouble};
use super::inbox;
use crate::config::{Connection, Login};
use crate::lock;

/// The third ping without an answer drops the connection.
const PING_INTERVAL: Duration = Duration::from_secs(3);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// An attempt that takes longer may be to a server that waits for us to begin TLS.
const USUAL_TIME: Duration = Duration::from_millis(500);
/// How long a server may take to greet, besides the time on the wire.
const GREETING_TIME: Duration = Duration::from_millis(100);
/// Messages on their way to the socket.
const MAX_OUTGOING: usize = 64;
const MAX_OBJECTIONS: usize = 256;
const MANY_OBJECTIONS: usize = 32;

/// A server, and how to reach it.
#[derive(Clone)]
pub struct Target {
    pub address: ServerAddr,
    pub login: Option<Login>,
    pub needs_tls: bool,
    /// What its certificate must list, if not the host of its address.
    pub tls_name: Option<String>,
}

impl Target {
    pub fn url(&self) -> &str {
        self.address.as_url_str()
    }
}

/// What a server had told us of its cluster when the connection ended.
pub struct Members {
    /// Those that were named inside TLS, if the connection had it.
    pub listed: Vec<ServerAddr>,
    /// Before nats-server 2.12, it may be from before the TLS handshake.
    pub info: ServerInfo,
}

pub struct Link {
    pub client: Client,
    pub url: String,
    /// Closes when the connection has ended.
    objections: tokio::sync::Mutex<mpsc::Receiver<Objection>>,
}

/// A link, and what waits for its end.
pub type Opened = (Link, oneshot::Receiver<Members>);

impl Link {
    /// A server greets first, unless it has `handshake_first`. If it stays mute, both ways are tried.
    pub async fn open(connection: &Connection, target: &Target) -> Result<Opened, Failure> {
        check_files(connection).map_err(|error| Failure::Other(format!("{error:#}")))?;
        let mut usual = pin!(Self::dial(connection, target, false));
        let mut tls_first = pin!(async {
            sleep(USUAL_TIME).await;
            if is_mute(&target.address).await { Some(Self::dial(connection, target, true).await) } else { None }
        });
        tokio::select! {
            biased;
            opened = &mut usual => match opened {
                Err(Failure::HungUp) => tls_first.await.unwrap_or(opened),
                opened => opened,
            },
            Some(first) = &mut tls_first => match first {
                Ok(opened) => Ok(opened),
                Err(_) => match usual.await {
                    Err(Failure::HungUp | Failure::TimedOut) => first,
                    opened => opened,
                },
            },
        }
    }

    async fn dial(connection: &Connection, target: &Target, tls_first: bool) -> Result<Opened, Failure> {
        let (object, objections) = mpsc::channel(MAX_OBJECTIONS);
        let (tell_end, end) = oneshot::channel();
        let (tell_end, address) = (Mutex::new(Some(tell_end)), target.address.clone());
        let (credentials, login) = (connection.credentials.clone(), target.login.clone());
        let mut options = ConnectOptions::with_auth_callback(move |nonce| {
            let auth = authenticate(credentials.as_deref(), login.clone(), &nonce);
            ready(auth.map_err(|error| AuthError::new(format!("{error:#}"))))
        })
        .reconnect_to_server_callback(move |pool: Vec<async_nats::Server>, info| {
            if pool.iter().any(|server| server.did_connect) {
                let listed = pool.into_iter().filter(|server| server.is_discovered).map(|server| server.addr).collect();
                if let Some(tell_end) = lock(&tell_end).take() {
                    let _ = tell_end.send(Members { listed, info });
                }
                // async-nats cannot be told never to reconnect. This ends its task, quietly, and frees the socket.
                std::panic::resume_unwind(Box::new(()));
            }
            ready(Some(ReconnectToServer { addr: address.clone(), delay: Some(Duration::ZERO) }))
        })
        .event_callback(move |event| {
            if let Event::ServerError(error) = event {
                let _ = object.try_send(error.into());
            }
            ready(())
        })
        .name("remaphore")
        .require_tls(target.needs_tls)
        .ping_interval(PING_INTERVAL)
        .connection_timeout(CONNECT_TIMEOUT)
        .client_capacity(MAX_OUTGOING)
        .subscription_capacity(inbox::CAPACITY);
        if let Some(ca) = &connection.tls_ca {
            options = options.add_root_certificates(ca.clone());
        }
        if let Some((cert, key)) = &connection.tls_client {
            options = options.add_client_certificate(cert.clone(), key.clone());
        }
        if let Some(name) = &target.tls_name {
            options = options.tls_server_name(name);
        }
        if tls_first {
            options = options.tls_first();
        }
        let client = options.connect(target.address.clone()).await?;
        Ok((Self { client, url: target.url().to_owned(), objections: objections.into() }, end))
    }

    /// The next thing that goes wrong. After [`Trouble::Disconnected`] nothing else does.
    pub async fn trouble(&self) -> Trouble {
        loop {
            match self.objections.lock().await.recv().await {
                Some(Objection::Trouble(trouble)) => return trouble,
                Some(Objection::TooManySubscriptions(words)) => return Trouble::Other(words),
                Some(Objection::ToProbe | Objection::ToFence) => {}
                None => return Trouble::Disconnected,
            }
        }
    }

    /// Waits until the server has dealt with everything sent so far, and gives its first objection.
    /// `has_subscribed` says whether a subscription is among that.
    ///
    /// async-nats has no call that waits for the server. But the server answers in order, so its
    /// objection to the probe proves that all before it was taken.
    pub async fn confirm(&self, has_subscribed: bool) -> Result<(), Trouble> {
        let mut objections = self.objections.lock().await;
        // If the connection has ended, the objections end too.
        drop(self.client.subscribe(PROBE).await);
        let (mut troubles, mut over_limit) = (Vec::new(), Vec::new());
        let mut is_probe_answered = false;
        let is_confirmed = loop {
            match objections.recv().await {
                Some(Objection::ToProbe) if over_limit.is_empty() => break true,
                Some(Objection::ToProbe) => is_probe_answered = true,
                Some(Objection::ToFence) => break true,
                // This may answer the probe, or something before it. The fence's answer comes after both.
                Some(Objection::TooManySubscriptions(words)) => {
                    if over_limit.is_empty() {
                        let _ = self.client.publish_with_reply(FENCE, FENCE_REPLY, Vec::new().into()).await;
                    }
                    if over_limit.len() >= MANY_OBJECTIONS {
                        return Err(Trouble::SubscriptionRefused(words));
                    }
                    over_limit.push(words);
                }
                // async-nats drops errors that come in a heap, and so may drop the probe's.
                Some(Objection::Trouble(trouble)) if troubles.len() >= MANY_OBJECTIONS => return Err(trouble),
                Some(Objection::Trouble(trouble)) => troubles.push(trouble),
                None => break false,
            }
        };
        if has_subscribed && over_limit.len() > usize::from(!is_probe_answered) {
            troubles.extend(over_limit.pop().map(Trouble::SubscriptionRefused));
        }
        if let Some(place) = troubles.iter().position(Trouble::is_refusal) {
            return Err(troubles.swap_remove(place));
        }
        if is_confirmed {
            return troubles.into_iter().next().map_or(Ok(()), Err);
        }
        if let Some(last_words) = troubles.pop().or(over_limit.pop().map(Trouble::Other)) {
            tracing::warn!("{last_words}");
        }
        Err(Trouble::Disconnected)
    }
}

/// Reads the credentials anew for every connection, so that they can be rotated.
fn authenticate(credentials: Option<&std::path::Path>, login: Option<Login>, nonce: &[u8]) -> Result<Auth> {
    let mut auth = Auth::new();
    if let Some(path) = credentials {
        let Credentials { jwt, key } = Credentials::read(path)?;
        auth.jwt = Some(jwt);
        auth.signature = (!nonce.is_empty()).then(|| key.sign(nonce)).transpose()?;
    }
    match login {
        Some(Login::Token(token)) => auth.token = Some(token),
        Some(Login::Password { user, password }) => (auth.username, auth.password) = (Some(user), Some(password)),
        None => {}
    }
    Ok(auth)
}

/// Whether the server takes a connection and then says nothing. One that is merely far away does greet.
async fn is_mute(address: &ServerAddr) -> bool {
    if address.is_websocket() {
        return false;
    }
    let start = Instant::now();
    match timeout(CONNECT_TIMEOUT, TcpStream::connect((address.host(), address.port()))).await {
        Ok(Ok(socket)) => timeout(GREETING_TIME + 2 * start.elapsed(), socket.peek(&mut [0])).await.is_err(),
        _ => false,
    }
}
