//! Calls whose arguments need a tighter bound than `limits.memory`.
//!
//! Taking a list out of the guest cannot be interrupted, and one of millions of items takes a second. So
//! for each call that takes a list of lists, strings or handles, the length is checked first. Each then
//! goes to the code that would have had it anyway.

use wasmtime::StoreContextMut;
use wasmtime::component::{Lift, Linker, Resource, WasmList};
use wasmtime_wasi::WasiView;
use wasmtime_wasi::p2::bindings::io::poll::Host as _;
use wasmtime_wasi::p2::bindings::io::streams::{Host as _, HostOutputStream};
use wasmtime_wasi::p2::{DynOutputStream, DynPollable};
use wasmtime_wasi_http::p2::bindings::http::types::{Host as _, HostFields};
use wasmtime_wasi_http::{FieldMap, WasiHttpView};

use super::{Host, WASI};
use crate::sandbox::WIT_VERSION;
use crate::sandbox::footprint::STREAM_BYTES;
use crate::sandbox::stock_wit::remaphore::stock::slots::Host as _;
use crate::sandbox::wit::remaphore::policy::commands::Host as _;

const MAX_ITEMS: usize = 8192;

type Store<'a> = StoreContextMut<'a, Host>;
type Slots = WasmList<(String, String)>;

fn take<T: Lift>(store: &mut Store<'_>, list: &WasmList<T>) -> wasmtime::Result<Vec<T>> {
    wasmtime::ensure!(list.len() <= MAX_ITEMS, "went over its limit of {MAX_ITEMS} items in a list");
    list.iter(store)?.collect()
}

/// WASI's errors are either for the guest, or a trap.
fn for_guest<T, E, F>(
    result: Result<T, E>,
    convert: impl FnOnce(E) -> wasmtime::Result<F>,
) -> wasmtime::Result<(Result<T, F>,)> {
    Ok((match result {
        Ok(value) => Ok(value),
        Err(error) => Err(convert(error)?),
    },))
}

pub fn link(linker: &mut Linker<Host>) -> wasmtime::Result<()> {
    // WASI allows only as much as `check-write` said. Wasmtime's files take any size, and hold it until a thread is free.
    linker.instance(&format!("wasi:io/streams@{WASI}"))?.func_wrap(
        "[method]output-stream.write",
        |mut store: Store<'_>, (stream, bytes): (Resource<DynOutputStream>, Vec<u8>)| {
            wasmtime::ensure!(bytes.len() <= STREAM_BYTES, "wrote more to a stream than `check-write` allows");
            let table = store.data_mut().ctx().table;
            for_guest(table.write(stream, bytes), |error| table.convert_stream_error(error))
        },
    )?;
    linker.instance(&format!("wasi:io/poll@{WASI}"))?.func_wrap_async(
        "poll",
        |mut store: Store<'_>, (events,): (WasmList<Resource<DynPollable>>,)| {
            Box::new(async move {
                let events = take(&mut store, &events)?;
                Ok((store.data_mut().ctx().table.poll(events).await?,))
            })
        },
    )?;
    let mut http = linker.instance(&format!("wasi:http/types@{WASI}"))?;
    http.func_wrap("[static]fields.from-list", |mut store: Store<'_>, (headers,): (WasmList<(String, Vec<u8>)>,)| {
        let (headers, mut http) = (take(&mut store, &headers)?, store.data_mut().http());
        for_guest(http.from_list(headers), |error| http.convert_header_error(error))
    })?;
    http.func_wrap(
        "[method]fields.set",
        |mut store: Store<'_>, (fields, name, values): (Resource<FieldMap>, String, WasmList<Vec<u8>>)| {
            let (values, mut http) = (take(&mut store, &values)?, store.data_mut().http());
            for_guest(http.set(fields, name, values), |error| http.convert_header_error(error))
        },
    )?;
    linker.instance(&format!("remaphore:policy/commands@{WIT_VERSION}"))?.func_wrap_async(
        "run",
        |mut store: Store<'_>, (name, slots): (String, Slots)| {
            Box::new(async move {
                let slots = take(&mut store, &slots)?;
                Ok((store.data_mut().run(name, slots).await,))
            })
        },
    )?;
    linker.instance("remaphore:stock/slots@1.0.0")?.func_wrap(
        "check",
        |mut store: Store<'_>, (name, slots): (String, Slots)| {
            let slots = take(&mut store, &slots)?;
            Ok((store.data_mut().check(name, slots),))
        },
    )
}
