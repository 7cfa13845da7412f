//! Making one HTTP request that has been admitted, on a connection of its own.

use std::sync::atomic::AtomicUsize;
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
use wasmtime_wasi_http::{Error, RequestOptions, WasiBody};

use super::proxy::ProxyRoute;
use crate::manifest::Origin;
use crate::os::CountedBytes;

/// The most that a connection buffers each way, and so the longest head of a response.
pub const BUFFER_BYTES: usize = 128 << 10;

static TLS: LazyLock<TlsConnector> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[allow(deprecated, reason = "async-nats brings ring anyway; what it lacks is post-quantum key exchange")]
    let builder = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().expect("ring has the default versions");
    Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into()
});

pub type Pending<T> = Box<dyn Future<Output = Result<T, Error>> + Send>;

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

fn client() -> http1::Builder {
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

pub async fn exchange(
    origin: Origin,
    route: Option<ProxyRoute>,
    mut request: Request<WasiBody>,
    options: RequestOptions,
    held: CountedBytes<Arc<AtomicUsize>>,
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

async fn connect(origin: &Origin, route: Option<&ProxyRoute>) -> Result<Box<dyn Stream>, Error> {
    let Some(route) = route else {
        return dial(origin).await;
    };
    let proxy = dial(&route.proxy).await.map_err(|error| match error {
        Error::Connect(cause) => route.failed(format_args!("cannot be reached: {cause}")),
        error => route.failed(format_args!("cannot be reached: {error}")),
    })?;
    if origin.tls { secure(route.tunnel(client(), proxy, origin).await?, origin).await } else { Ok(proxy) }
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
