//! How much the host holds for an instance, outside its memories: the most that each handle can hold.

use std::any::Any;

use wasmtime_wasi::WasiView;
use wasmtime_wasi::filesystem::Descriptor;
use wasmtime_wasi::p2::{DynInputStream, DynOutputStream, DynPollable};
use wasmtime_wasi_http::FieldMap;
use wasmtime_wasi_http::p2::bindings::http::types::{Method, Scheme};
use wasmtime_wasi_http::p2::body::{HostFutureTrailers, HostIncomingBody};
use wasmtime_wasi_http::p2::types::{
    HostFutureIncomingResponse, HostIncomingResponse, HostOutgoingRequest, HostOutgoingResponse,
};

use super::capability::files::Listing;
use super::capability::http::{BUFFER_BYTES, HEADER_BYTES, headers_bytes};
use super::describe::ProgramKind;
use super::host::Host;
use super::limits::STREAM_BYTES;

/// A smaller `limits.memory` still allows this much.
pub const ALWAYS_ALLOWED: u64 = 4 << 20;
/// A body on its way out: a few pieces, and its trailers.
const BODY_BYTES: usize = 4 * BUFFER_BYTES;

pub struct HostMemory {
    pub bytes: u64,
    pub has_files: bool,
}

pub fn of(host: &mut Host) -> HostMemory {
    let mut bytes = host.http.held_bytes() + host.files.cursors.held_bytes();
    let mut has_files = false;
    // A preview 1 module keeps no handles but files.
    let handles = (host.policy.kind != ProgramKind::Preview1).then(|| host.wasi.ctx().table.iter_mut());
    for handle in handles.into_iter().flatten() {
        if handle.is::<Descriptor>() {
            has_files = true;
        } else if !handle.is::<DynPollable>() {
            bytes += size(handle, &mut host.most_headers);
        }
    }
    HostMemory { bytes: bytes as u64, has_files }
}

/// Every other kind of handle has a fixed size, of less than 1 KiB.
fn size(handle: &dyn Any, most_headers: &mut usize) -> usize {
    // A map keeps its room when headers are deleted from it, and does not say how much. So each
    // counts with the room of the largest that the instance has had.
    let mut headers = |map: &http::HeaderMap| {
        *most_headers = map.len().max(*most_headers);
        headers_bytes(map) + HEADER_BYTES * (*most_headers - map.len())
    };
    if handle.is::<DynInputStream>() || handle.is::<DynOutputStream>() {
        STREAM_BYTES
    } else if let Some(fields) = handle.downcast_ref::<FieldMap>() {
        headers(fields)
    } else if let Some(request) = handle.downcast_ref::<HostOutgoingRequest>() {
        let method = if let Method::Other(method) = &request.method { Some(method) } else { None };
        let scheme = if let Some(Scheme::Other(scheme)) = &request.scheme { Some(scheme) } else { None };
        let texts = [method, scheme, request.authority.as_ref(), request.path_with_query.as_ref()];
        texts.into_iter().flatten().map(String::capacity).sum::<usize>()
            + headers(&request.headers)
            + request.body.as_ref().map_or(0, |_| BODY_BYTES)
    } else if let Some(response) = handle.downcast_ref::<HostOutgoingResponse>() {
        headers(&response.headers) + response.body.as_ref().map_or(0, |_| BODY_BYTES)
    } else if let Some(listing) = handle.downcast_ref::<Listing>() {
        listing.held_bytes()
    } else if handle.is::<HostFutureIncomingResponse>()
        || handle.is::<HostIncomingResponse>()
        || handle.is::<HostIncomingBody>()
        || handle.is::<HostFutureTrailers>()
    {
        BUFFER_BYTES
    } else {
        0
    }
}
