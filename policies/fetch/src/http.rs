//! One GET over `wasi:http`, which gives up on a peer that falls silent.

use std::time::Duration;

use remaphore_sdk::Result;
use wasip2::clocks::monotonic_clock;
use wasip2::http::outgoing_handler;
use wasip2::http::types::{ErrorCode, Fields, IncomingBody, OutgoingRequest, RequestOptions, Scheme};
use wasip2::io::poll::{self, Pollable};
use wasip2::io::streams::{InputStream, StreamError};

use crate::download::Response;
use crate::order::Url;

const READ_BYTES: u64 = 1 << 20;

pub fn get(url: &Url, stall_timeout: Duration) -> Result<Response<Body>> {
    let agent = concat!("remaphore-fetch/", env!("CARGO_PKG_VERSION"));
    let request = OutgoingRequest::new(Fields::from_list(&[("user-agent".into(), agent.into())])?);
    request
        .set_scheme(Some(if url.is_https() { &Scheme::Https } else { &Scheme::Http }))
        .and_then(|()| request.set_authority(Some(url.authority())))
        .and_then(|()| request.set_path_with_query(Some(url.path_and_query())))
        .map_err(|()| "the URL is not valid in a request")?;

    // `wait` keeps the time. These only stop the host's own defaults from giving up sooner.
    let (options, generous) = (RequestOptions::new(), Some(nanoseconds(stall_timeout.saturating_mul(2))));
    options
        .set_connect_timeout(generous)
        .and(options.set_first_byte_timeout(generous))
        .and(options.set_between_bytes_timeout(generous))
        .map_err(|()| "the host cannot set timeouts")?;

    let pending = outgoing_handler::handle(request, Some(options)).map_err(explain)?;
    wait(&pending.subscribe(), stall_timeout)?;
    let response = pending.get().and_then(Result::ok).ok_or("the host lost the response")?.map_err(explain)?;
    let header = |name| response.headers().get(name).pop();
    let (location, length) =
        (header("location"), header("content-length").and_then(|length| str::from_utf8(&length).ok()?.parse().ok()));
    let owner = response.consume().map_err(|()| "the host lost the body")?;
    let stream = owner.stream().map_err(|()| "the host lost the body")?;
    let body = Body { readable: stream.subscribe(), stream, _owner: owner, stall_timeout };
    Ok(Response { status: response.status(), location, length, body })
}

/// The body, in the pieces in which it arrives. Each field must be dropped before the next, its parent.
pub struct Body {
    readable: Pollable,
    stream: InputStream,
    _owner: IncomingBody,
    stall_timeout: Duration,
}

impl Body {
    fn read(&self) -> Result<Option<Vec<u8>>> {
        loop {
            match self.stream.read(READ_BYTES) {
                Ok(piece) if piece.is_empty() => wait(&self.readable, self.stall_timeout)?,
                Ok(piece) => return Ok(Some(piece)),
                Err(StreamError::Closed) => return Ok(None),
                Err(StreamError::LastOperationFailed(_)) => return Err("the connection broke".into()),
            }
        }
    }
}

impl Iterator for Body {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}

fn wait(event: &Pollable, timeout: Duration) -> Result<()> {
    let timer = monotonic_clock::subscribe_duration(nanoseconds(timeout));
    if poll::poll(&[event, &timer]).contains(&0) {
        return Ok(());
    }
    Err(format!("the server stalled: nothing came for {timeout:?}").into())
}

fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

fn explain(code: ErrorCode) -> String {
    match code {
        ErrorCode::HttpRequestDenied => "grants.http does not list this scheme, host and port".into(),
        ErrorCode::ConnectionRefused => "the connection was refused".into(),
        ErrorCode::DnsError(_) | ErrorCode::DnsTimeout => "the host's name was not found".into(),
        ErrorCode::TlsCertificateError => "the server's certificate is not trusted".into(),
        ErrorCode::TlsProtocolError => "TLS failed".into(),
        ErrorCode::InternalError(Some(cause)) => cause,
        other => format!("the request failed ({other})"),
    }
}
