//! The grant `http`: `wasi:http` requests, only to a listed scheme, host and port, and only during `handle`.
//!
//! The host follows no redirect, so every request passes the one check in [`HttpAccess::admit`].

mod body;
mod client;
mod proxy;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use http::header::USER_AGENT;
use http::{HeaderValue, Request, Response};
use wasmtime::StoreContextMut;
use wasmtime::component::{Resource, WasmList};
use wasmtime_wasi_http::p2::bindings::http::types::{Host as _, HostFields};
use wasmtime_wasi_http::{Error, FieldMap, RequestOptions, WasiBody, WasiHttpHooks, WasiHttpView};

use self::body::DiscardedOnDrop;
pub use self::client::BUFFER_BYTES;
use self::client::{Pending, exchange};
pub use self::proxy::Proxy;
use self::proxy::ProxyRoute;
use crate::manifest::{Grants, Origin};
use crate::os::CountedBytes;
use crate::sandbox::arguments;
use crate::sandbox::call::{CurrentCall, with_item};
use crate::sandbox::wit::{Linkers, WASI};

/// What a header takes besides its name and value.
pub const HEADER_BYTES: usize = 128;
/// What a connection can hold besides its request's head: both buffers, those of TLS, and a body on its way out.
const CONNECTION_BYTES: usize = 6 * BUFFER_BYTES;

pub struct HttpGrant {
    origins: Vec<Origin>,
    proxy: Option<Arc<Proxy>>,
}

impl HttpGrant {
    pub fn load(grants: &Grants, proxy: Option<Arc<Proxy>>) -> Arc<Self> {
        Arc::new(Self { origins: grants.http.clone(), proxy })
    }

    pub fn is_empty(&self) -> bool {
        self.origins.is_empty()
    }

    pub fn prepare(self: &Arc<Self>, call: CurrentCall) -> HttpAccess {
        HttpAccess { grant: self.clone(), call, held: Arc::default() }
    }
}

/// Wasmtime's own, but for two calls whose lists are checked for their length before they are copied.
pub fn link<T: WasiHttpView>(linkers: &mut Linkers<T>) -> wasmtime::Result<()> {
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linkers.components)?;
    let mut http = linkers.components.instance(&format!("wasi:http/types@{WASI}"))?;
    http.func_wrap(
        "[static]fields.from-list",
        |mut store: StoreContextMut<'_, T>, (headers,): (WasmList<(String, Vec<u8>)>,)| {
            let (headers, mut http) = (arguments::take(&mut store, &headers)?, store.data_mut().http());
            arguments::for_guest(http.from_list(headers), |error| http.convert_header_error(error))
        },
    )?;
    http.func_wrap(
        "[method]fields.set",
        |mut store: StoreContextMut<'_, T>, (fields, name, values): (Resource<FieldMap>, String, WasmList<Vec<u8>>)| {
            let (values, mut http) = (arguments::take(&mut store, &values)?, store.data_mut().http());
            arguments::for_guest(http.set(fields, name, values), |error| http.convert_header_error(error))
        },
    )
}

pub fn headers_bytes(headers: &http::HeaderMap) -> usize {
    let text: usize = headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    text + HEADER_BYTES * headers.len()
}

pub struct HttpAccess {
    grant: Arc<HttpGrant>,
    call: CurrentCall,
    /// By requests that are under way.
    held: Arc<AtomicUsize>,
}

impl HttpAccess {
    pub fn held_bytes(&self) -> usize {
        self.held.load(Relaxed)
    }

    fn hold(&self, request: &Request<WasiBody>) -> CountedBytes<Arc<AtomicUsize>> {
        let head = request.method().as_str().len() + request.uri().to_string().len() + headers_bytes(request.headers());
        // The head is there twice once it is written out.
        CountedBytes::add(self.held.clone(), CONNECTION_BYTES + 2 * head)
    }

    fn route(&self, origin: &Origin) -> Option<ProxyRoute> {
        self.grant.proxy.as_ref()?.route(origin)
    }

    fn admit(&self, request: &Request<WasiBody>) -> Result<Origin, Error> {
        let (scheme, authority) =
            request.uri().scheme().zip(request.uri().authority()).ok_or(Error::HttpRequestUriInvalid)?;
        let url = format!("{scheme}://{authority}").parse();
        let origin = url.ok().and_then(|url| Origin::of(&url)).ok_or(Error::HttpRequestUriInvalid)?;
        let what = || format!("HTTP to {origin}");
        self.call.allow_effect(what).map_err(|_| Error::HttpRequestDenied)?;
        if request.method().as_str().eq_ignore_ascii_case("CONNECT") {
            self.call.deny(format!("a tunnel through {origin}"), None);
        } else if request.method().as_str().eq_ignore_ascii_case("TRACE")
            && self.route(&origin).is_some()
            && !origin.tls
        {
            self.call.deny("TRACE through the proxy, which would show its login".into(), None);
        } else if authority.as_str().contains('@') {
            self.call.deny(format!("{} with a login in the URL: use the Authorization header", what()), None);
        } else if !self.grant.origins.contains(&origin) {
            self.call.deny(what(), with_item("http", &self.grant.origins, &origin.to_string()));
        } else {
            return Ok(origin);
        }
        Err(Error::HttpRequestDenied)
    }
}

impl WasiHttpHooks for HttpAccess {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Pending<()>,
    ) -> Pending<(Response<WasiBody>, Pending<()>)> {
        let mut request = request.map(|body| WasiBody::new(DiscardedOnDrop(body)));
        // Many servers turn down a request that has none.
        request.headers_mut().entry(USER_AGENT).or_insert(HeaderValue::from_static("remaphore"));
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
