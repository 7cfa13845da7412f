//! One connection to one server. It never reconnects, so nothing that was meant for it reaches another.

use std::future::ready;
use std::pin::pin;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use async_nats::{Auth, AuthError, Client, ConnectOptions, Event, ReconnectToServer, ServerAddr, ServerInfo};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep, timeout};

use super::credentials::{Credentials, check_files};
use super::errors::{BrokerError, ConnectFailure, ErrorReply, PROBE, SECOND_PROBE, SECOND_PROBE_REPLY};
use crate::config::{ConnectionSettings, Login};
use crate::os::lock;

/// The third ping without an answer drops the connection.
const PING_INTERVAL: Duration = Duration::from_secs(3);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// An attempt that takes longer may be to a server that waits for us to begin TLS.
const TRY_TLS_FIRST_AFTER: Duration = Duration::from_millis(500);
/// How long a server may take to greet, besides the time on the wire.
const GREETING_TIME: Duration = Duration::from_millis(100);
/// Messages on their way to the socket.
const MAX_OUTGOING: usize = 64;
/// Above what one turn of reading the socket brings of the shortest messages.
pub const SUBSCRIPTION_CAPACITY: usize = 1 << 18;
const MAX_ERRORS: usize = 256;
const MANY_ERRORS: usize = 32;

/// A server, and how to reach it.
#[derive(Clone)]
pub struct ServerTarget {
    pub address: ServerAddr,
    pub login: Option<Login>,
    pub needs_tls: bool,
    /// What its certificate must list, if not the host of its address.
    pub tls_name: Option<String>,
}

impl ServerTarget {
    pub fn url(&self) -> &str {
        self.address.as_url_str()
    }
}

/// What a server had told us of its cluster when the connection ended.
pub struct ClusterMembers {
    /// Those that were named inside TLS, if the connection had it.
    pub listed: Vec<ServerAddr>,
    /// Before nats-server 2.12, it may be from before the TLS handshake.
    pub info: ServerInfo,
}

pub struct Connection {
    pub client: Client,
    pub url: String,
    /// False before nats-server 2.2.
    pub carries_headers: bool,
    /// The last refusal of a request to JetStream.
    pub storage_refusals: watch::Receiver<String>,
    /// Closes when the connection has ended.
    errors: tokio::sync::Mutex<mpsc::Receiver<ErrorReply>>,
}

/// A connection, and what waits for its end.
pub type OpenConnection = (Connection, oneshot::Receiver<ClusterMembers>);

impl Connection {
    /// A server greets first, unless it has `handshake_first`. If it stays mute, both ways are tried.
    pub async fn open(settings: &ConnectionSettings, target: &ServerTarget) -> Result<OpenConnection, ConnectFailure> {
        check_files(settings).map_err(|error| ConnectFailure::Other(format!("{error:#}")))?;
        let mut usual = pin!(Self::dial(settings, target, false));
        let mut tls_first = pin!(async {
            sleep(TRY_TLS_FIRST_AFTER).await;
            if is_mute(&target.address).await { Some(Self::dial(settings, target, true).await) } else { None }
        });
        tokio::select! {
            biased;
            opened = &mut usual => match opened {
                Err(ConnectFailure::HungUp) => tls_first.await.unwrap_or(opened),
                opened => opened,
            },
            Some(first) = &mut tls_first => match first {
                Ok(opened) => Ok(opened),
                Err(_) => match usual.await {
                    Err(ConnectFailure::HungUp | ConnectFailure::TimedOut) => first,
                    opened => opened,
                },
            },
        }
    }

    async fn dial(
        settings: &ConnectionSettings,
        target: &ServerTarget,
        tls_first: bool,
    ) -> Result<OpenConnection, ConnectFailure> {
        let (report, errors) = mpsc::channel(MAX_ERRORS);
        let (refuse_storage, storage_refusals) = watch::channel(String::new());
        let (tell_end, end) = oneshot::channel();
        let (tell_end, address) = (Mutex::new(Some(tell_end)), target.address.clone());
        let (credentials, login) = (settings.credentials.clone(), target.login.clone());
        let mut options = ConnectOptions::with_auth_callback(move |nonce| {
            let auth = authenticate(credentials.as_deref(), login.clone(), &nonce);
            ready(auth.map_err(|error| AuthError::new(format!("{error:#}"))))
        })
        .reconnect_to_server_callback(move |pool: Vec<async_nats::Server>, info| {
            if pool.iter().any(|server| server.did_connect) {
                let listed = pool.into_iter().filter(|server| server.is_discovered).map(|server| server.addr).collect();
                if let Some(tell_end) = lock(&tell_end).take() {
                    let _ = tell_end.send(ClusterMembers { listed, info });
                }
                // async-nats cannot be told never to reconnect. This ends its task, quietly, and frees the socket.
                std::panic::resume_unwind(Box::new(()));
            }
            ready(Some(ReconnectToServer { addr: address.clone(), delay: Some(Duration::ZERO) }))
        })
        .event_callback(move |event| {
            if let Event::ServerError(error) = event {
                match error.into() {
                    // The first refusal of the answers' subject stands, since it is not repeated.
                    ErrorReply::StorageRefused(_) if refuse_storage.borrow().contains("_INBOX.") => {}
                    ErrorReply::StorageRefused(words) => drop(refuse_storage.send(words)),
                    other => drop(report.try_send(other)),
                }
            }
            ready(())
        })
        .name("remaphore")
        .require_tls(target.needs_tls)
        .ping_interval(PING_INTERVAL)
        .connection_timeout(CONNECT_TIMEOUT)
        .client_capacity(MAX_OUTGOING)
        .subscription_capacity(SUBSCRIPTION_CAPACITY);
        if let Some(ca) = &settings.tls_ca {
            options = options.add_root_certificates(ca.clone());
        }
        if let Some((cert, key)) = &settings.tls_client {
            options = options.add_client_certificate(cert.clone(), key.clone());
        }
        if let Some(name) = &target.tls_name {
            options = options.tls_server_name(name);
        }
        if tls_first {
            options = options.tls_first();
        }
        let client = options.connect(target.address.clone()).await?;
        let (url, carries_headers) = (target.url().to_owned(), client.server_info().headers);
        Ok((Self { client, url, carries_headers, storage_refusals, errors: errors.into() }, end))
    }

    /// The next thing that goes wrong. After [`BrokerError::Disconnected`] nothing else does.
    pub async fn next_error(&self) -> BrokerError {
        loop {
            match self.errors.lock().await.recv().await {
                Some(ErrorReply::Other(error)) => return error,
                Some(ErrorReply::TooManySubscriptions(words)) => return BrokerError::Other(words),
                Some(_) => {}
                None => return BrokerError::Disconnected,
            }
        }
    }

    /// Waits until the server has dealt with everything sent so far, and gives its first error.
    /// `has_subscribed` says whether a subscription is among that.
    ///
    /// async-nats has no call that waits for the server. But the server answers in order, so its
    /// error to the probe proves that all before it was taken.
    pub async fn confirm(&self, has_subscribed: bool) -> Result<(), BrokerError> {
        let mut errors = self.errors.lock().await;
        // If the connection has ended, the errors end too.
        drop(self.client.subscribe(PROBE).await);
        let (mut found, mut over_limit) = (Vec::new(), Vec::new());
        let mut is_probe_answered = false;
        let is_confirmed = loop {
            match errors.recv().await {
                Some(ErrorReply::ToProbe) if over_limit.is_empty() => break true,
                Some(ErrorReply::ToProbe) => is_probe_answered = true,
                Some(ErrorReply::ToSecondProbe) => break true,
                // This may answer the probe, or something before it. The second probe's answer comes after both.
                Some(ErrorReply::TooManySubscriptions(words)) => {
                    if over_limit.is_empty() {
                        let _ =
                            self.client.publish_with_reply(SECOND_PROBE, SECOND_PROBE_REPLY, Vec::new().into()).await;
                    }
                    if over_limit.len() >= MANY_ERRORS {
                        return Err(BrokerError::SubscriptionRefused(words));
                    }
                    over_limit.push(words);
                }
                // async-nats drops errors that come in a heap, and so may drop the probe's.
                Some(ErrorReply::Other(error)) if found.len() >= MANY_ERRORS => return Err(error),
                Some(ErrorReply::Other(error)) => found.push(error),
                Some(ErrorReply::StorageRefused(_)) => {}
                None => break false,
            }
        };
        if has_subscribed && over_limit.len() > usize::from(!is_probe_answered) {
            found.extend(over_limit.pop().map(BrokerError::SubscriptionRefused));
        }
        if let Some(place) = found.iter().position(BrokerError::is_refusal) {
            return Err(found.swap_remove(place));
        }
        if is_confirmed {
            return found.into_iter().next().map_or(Ok(()), Err);
        }
        if let Some(last_words) = found.pop().or(over_limit.pop().map(BrokerError::Other)) {
            tracing::warn!("{last_words}");
        }
        Err(BrokerError::Disconnected)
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
