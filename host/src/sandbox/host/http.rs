//! The grant `http`: `wasi:http` requests, only to a listed scheme, host and port.
//!
//! The host follows no redirect, so every request passes this one check.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::stream;
use http::{HeaderValue, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, StreamBody};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};
use wasmtime_wasi::runtime::spawn;
use wasmtime_wasi_http::{Error, RequestOptions, WasiBody, WasiHttpHooks};

use super::proxy::Route;
use super::{Phase, quoted};
use crate::held::Held;
use crate::policy::grants::Origin;
use crate::sandbox::journal::Journal;
use crate::sandbox::{Guest, footprint};

/// The most that a connection buffers each way, and so the longest head of a response.
pub const BUFFER_BYTES: usize = 128 << 10;
/// What a connection can hold besides its request's head: both buffers, those of TLS, and a body on its way out.
const CONNECTION_BYTES: usize = 6 * BUFFER_BYTES;

static TLS: LazyLock<TlsConnector> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[allow(deprecated, reason = "async-nats brings ring anyway; what it lacks is post-quantum key exchange")]
    let builder = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().expect("ring has the default versions");
    Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into()
});

type Pending<T> = Box<dyn Future<Output = Result<T, Error>> + Send>;

pub struct Gateway {
    guest: Arc<Guest>,
    journal: Journal,
    pub phase: Phase,
    /// By requests that are under way.
    held: Arc<AtomicUsize>,
}

impl Gateway {
    pub fn new(guest: Arc<Guest>, journal: Journal) -> Self {
        Self { guest, journal, phase: Phase::Checking, held: Arc::default() }
    }

    pub fn held_bytes(&self) -> usize {
        self.held.load(Relaxed)
    }

    fn hold(&self, request: &Request<WasiBody>) -> Held<Arc<AtomicUsize>> {
        let head =
            request.method().as_str().len() + request.uri().to_string().len() + footprint::headers(request.headers());
        // The head is there twice once it is written out.
        Held::add(self.held.clone(), CONNECTION_BYTES + 2 * head)
    }

    fn route(&self, origin: &Origin) -> Option<Route> {
        self.guest.rights.proxy.as_ref()?.route(origin)
    }

    fn admit(&self, request: &Request<WasiBody>) -> Result<Origin, Error> {
        let (scheme, authority) =
            request.uri().scheme().zip(request.uri().authority()).ok_or(Error::HttpRequestUriInvalid)?;
        let url = format!("{scheme}://{authority}").parse();
        let origin = url.ok().and_then(|url| Origin::of(&url)).ok_or(Error::HttpRequestUriInvalid)?;
        let what = || format!("HTTP to {origin}");
        self.phase.allow_effect(&self.journal, what).map_err(|_| Error::HttpRequestDenied)?;
        if request.method().as_str().eq_ignore_ascii_case("CONNECT") {
            self.journal.deny(format!("a tunnel through {origin}"), None);
        } else if request.method().as_str().eq_ignore_ascii_case("TRACE")
            && self.route(&origin).is_some()
            && !origin.tls
        {
            self.journal.deny("TRACE through the proxy, which would show its login".into(), None);
        } else if authority.as_str().contains('@') {
            self.journal.deny(format!("{} with a login in the URL: use the Authorization header", what()), None);
        } else if !self.guest.rights.grants.http.contains(&origin) {
            self.journal.deny(what(), Some(format!("[grants] http = [{}]", quoted(&origin.to_string()))));
        } else {
            return Ok(origin);
        }
        Err(Error::HttpRequestDenied)
    }
}

impl WasiHttpHooks for Gateway {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Pending<()>,
    ) -> Pending<(Response<WasiBody>, Pending<()>)> {
        match self.admit(&request) {
            Ok(origin) => {
                let (route, held) = (self.route(&origin), self.hold(&request));
                Box::new(exchange(origin, route, request, options.unwrap_or_default(), held))
            }
            Err(error) => Box::new(std::future::ready(Err(error))),
        }
    }

    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        BUFFER_BYTES / 2
    }
}

/// A timeout that the policy chose. Its own time limit holds in any case.
async fn within<T>(
    timeout: Option<Duration>,
    late: Error,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    match timeout {
        Some(timeout) => tokio::time::timeout(timeout, work).await.unwrap_or(Err(late)),
        None => work.await,
    }
}

pub fn client() -> http1::Builder {
    let mut client = http1::Builder::new();
    client.max_buf_size(BUFFER_BYTES);
    client
}

/// Makes the request name the origin that was checked, and not the policy's spelling of it, which a
/// server or a proxy might read as another.
fn address(request: &mut Request<WasiBody>, origin: &Origin, is_for_proxy: bool) -> Option<()> {
    let (path, query) = (request.uri().path(), request.uri().query());
    let path = if path.is_empty() { "/" } else { path };
    let target: Uri =
        format!("{origin}{path}{}", query.map_or_else(String::new, |query| format!("?{query}"))).parse().ok()?;
    request.headers_mut().insert(header::HOST, HeaderValue::from_str(target.authority()?.as_str()).ok()?);
    *request.uri_mut() = if is_for_proxy { target } else { target.path_and_query()?.clone().into() };
    Some(())
}

async fn exchange(
    origin: Origin,
    route: Option<Route>,
    mut request: Request<WasiBody>,
    options: RequestOptions,
    held: Held<Arc<AtomicUsize>>,
) -> Result<(Response<WasiBody>, Pending<()>), Error> {
    // Without TLS there is no tunnel, and the proxy itself reads the request.
    let reader = route.as_ref().filter(|_| !origin.tls);
    address(&mut request, &origin, reader.is_some()).ok_or(Error::HttpRequestUriInvalid)?;
    reader.inspect(|route| route.log_in(&mut request));
    let stream = within(options.connect_timeout, Error::ConnectionTimeout, connect(&origin, route.as_ref())).await?;
    let (mut sender, connection) = client().handshake(TokioIo::new(stream)).await?;
    // Aborted when dropped, so no connection outlives its instance.
    let connection = spawn(async move {
        let _held = held;
        connection.await
    });
    let response = within(options.first_byte_timeout, Error::ConnectionReadTimeout, async {
        Ok(sender.send_request(request).await?)
    })
    .await?;
    if let Some(route) = reader.filter(|_| response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED) {
        return Err(route.failed(format_args!("answered {}", response.status())));
    }
    let response = response.map(|body| {
        let frames = stream::try_unfold(body, move |mut body| async move {
            let frame = within(options.between_bytes_timeout, Error::ConnectionReadTimeout, async {
                Ok(body.frame().await.transpose()?)
            })
            .await?;
            Ok(frame.map(|frame| (frame, body)))
        });
        StreamBody::new(frames).boxed_unsync()
    });
    Ok((response, Box::new(async move { Ok(connection.await?) })))
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

async fn connect(origin: &Origin, route: Option<&Route>) -> Result<Box<dyn Stream>, Error> {
    let Some(route) = route else {
        return dial(origin).await;
    };
    let proxy = dial(&route.proxy).await.map_err(|error| match error {
        Error::Connect(cause) => route.failed(format_args!("cannot be reached: {cause}")),
        error => route.failed(format_args!("cannot be reached: {error}")),
    })?;
    if origin.tls { secure(route.tunnel(proxy, origin).await?, origin).await } else { Ok(proxy) }
}

fn host(origin: &Origin) -> String {
    origin.host.to_string().trim_matches(['[', ']']).to_owned()
}

async fn dial(origin: &Origin) -> Result<Box<dyn Stream>, Error> {
    let no_address = |_| Error::DnsError { rcode: None, info_code: None };
    let addresses: Vec<_> = tokio::net::lookup_host((host(origin), origin.port)).await.map_err(no_address)?.collect();
    let stream = TcpStream::connect(&addresses[..]).await.map_err(Error::Connect)?;
    stream.set_nodelay(true).map_err(Error::Connect)?;
    if origin.tls { secure(stream, origin).await } else { Ok(Box::new(stream)) }
}

async fn secure(stream: impl Stream + 'static, origin: &Origin) -> Result<Box<dyn Stream>, Error> {
    let name = ServerName::try_from(host(origin)).map_err(|_| Error::HttpRequestUriInvalid)?;
    match TLS.connect(name, stream).await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) => Err(match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(_)) => Error::TlsCertificateError,
            _ => Error::Tls(error),
        }),
    }
}
