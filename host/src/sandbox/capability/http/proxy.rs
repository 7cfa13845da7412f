//! `--http-proxy`: which requests go through a proxy, and the tunnel for those with TLS.

use std::net::IpAddr;

use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{HeaderValue, Request};
use http_body_util::Empty;
use hyper::upgrade::Upgraded;
use hyper_util::client::proxy::matcher::Matcher;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use url::Url;
use wasmtime_wasi::runtime::spawn;
use wasmtime_wasi_http::Error;

use crate::manifest::Origin;

/// Has neither `Debug` nor `Display`, so that its login cannot slip into a log.
pub struct Proxy {
    origin: Origin,
    /// None if `no_proxy` is `*`.
    matcher: Option<Matcher>,
}

impl Proxy {
    /// The error never quotes the text, which may hold a password.
    pub fn new(text: &str) -> Result<Self, &'static str> {
        const FORM: &str = "write http://HOST:PORT or https://HOST:PORT, with USER:PASSWORD@ before the host if need be, \
                            and any `/`, `?` or `#` in those as %2F, %3F or %23";
        let url = Url::parse(&if text.contains("://") { text.to_owned() } else { format!("http://{text}") });
        let url = url
            .ok()
            .filter(|url| url.path() == "/" && url.query().is_none() && url.fragment().is_none())
            .ok_or(FORM)?;
        let origin = Origin::of(&url).filter(|_| url.as_str().parse::<http::Uri>().is_ok()).ok_or(FORM)?;
        let exceptions = ["no_proxy", "NO_PROXY"]
            .into_iter()
            .find_map(|name| std::env::var(name).ok().filter(|list| !list.trim().is_empty()))
            .unwrap_or_default();
        for entry in exceptions.split(',').map(str::trim).filter(|entry| !can_match(entry)) {
            tracing::warn!(
                "no_proxy: `{entry:.64}` matches nothing: list names, addresses or networks, with commas and no ports"
            );
        }
        // The matcher's own `*` leaves out addresses.
        let matcher = exceptions
            .split(',')
            .all(|entry| entry.trim() != "*")
            .then(|| Matcher::builder().all(url.to_string()).no(exceptions).build());
        Ok(Self { origin, matcher })
    }

    /// How to reach `origin`; None if directly.
    pub fn route(&self, origin: &Origin) -> Option<ProxyRoute> {
        let intercept = self.matcher.as_ref()?.intercept(&origin.to_string().parse().ok()?)?;
        Some(ProxyRoute { proxy: self.origin.clone(), login: intercept.basic_auth().cloned() })
    }
}

fn can_match(entry: &str) -> bool {
    let is_name = entry.chars().all(|char| char.is_ascii_alphanumeric() || ".-_".contains(char));
    let (address, prefix) = entry.split_once('/').unwrap_or((entry, "0"));
    let is_network = address
        .parse::<IpAddr>()
        .is_ok_and(|address| prefix.parse().is_ok_and(|bits: u8| bits <= if address.is_ipv4() { 32 } else { 128 }));
    entry == "*" || is_name || is_network
}

pub struct ProxyRoute {
    pub proxy: Origin,
    login: Option<HeaderValue>,
}

impl ProxyRoute {
    pub fn log_in<B>(&self, request: &mut Request<B>) {
        request.headers_mut().extend(self.login.clone().map(|login| (PROXY_AUTHORIZATION, login)));
    }

    /// Asks the proxy, at the other end of `stream`, for a connection to `origin`.
    pub async fn tunnel(
        &self,
        client: hyper::client::conn::http1::Builder,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        origin: &Origin,
    ) -> Result<TokioIo<Upgraded>, Error> {
        let (mut sender, connection) = client.handshake(TokioIo::new(stream)).await?;
        let _connection = spawn(connection.with_upgrades());
        let target = format!("{}:{}", origin.host, origin.port);
        let request = Request::connect(&target).header(HOST, &target).body(Empty::<bytes::Bytes>::new());
        let mut request = request.map_err(|_| Error::HttpRequestUriInvalid)?;
        self.log_in(&mut request);
        let response = sender.send_request(request).await?;
        if !response.status().is_success() {
            return Err(self.failed(format_args!("answered {} for {origin}", response.status())));
        }
        Ok(TokioIo::new(hyper::upgrade::on(response).await?))
    }

    /// So that nobody looks for the fault at the origin.
    pub fn failed(&self, what: impl std::fmt::Display) -> Error {
        Error::InternalError(Some(format!("the proxy {} {what}", self.proxy)))
    }
}
