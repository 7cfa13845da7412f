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

use super::limits::STREAM_BYTES;
use super::wit::WASI;

const MAX_ITEMS: usize = 8192;

pub fn take<T, Item: Lift>(store: &mut StoreContextMut<'_, T>, list: &WasmList<Item>) -> wasmtime::Result<Vec<Item>> {
    wasmtime::ensure!(list.len() <= MAX_ITEMS, "went over its limit of {MAX_ITEMS} items in a list");
    list.iter(store)?.collect()
}

/// WASI's errors are either for the guest, or a trap.
pub fn for_guest<T, E, F>(
    result: Result<T, E>,
    convert: impl FnOnce(E) -> wasmtime::Result<F>,
) -> wasmtime::Result<(Result<T, F>,)> {
    Ok((match result {
        Ok(value) => Ok(value),
        Err(error) => Err(convert(error)?),
    },))
}

pub fn link<T: WasiView>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    // WASI allows only as much as `check-write` said. Wasmtime's files take any size, and hold it until a thread is free.
    linker.instance(&format!("wasi:io/streams@{WASI}"))?.func_wrap(
        "[method]output-stream.write",
        |mut store: StoreContextMut<'_, T>, (stream, bytes): (Resource<DynOutputStream>, Vec<u8>)| {
            wasmtime::ensure!(bytes.len() <= STREAM_BYTES, "wrote more to a stream than `check-write` allows");
            let table = store.data_mut().ctx().table;
            for_guest(table.write(stream, bytes), |error| table.convert_stream_error(error))
        },
    )?;
    linker.instance(&format!("wasi:io/poll@{WASI}"))?.func_wrap_async(
        "poll",
        |mut store: StoreContextMut<'_, T>, (events,): (WasmList<Resource<DynPollable>>,)| {
            Box::new(async move {
                let events = take(&mut store, &events)?;
                Ok((store.data_mut().ctx().table.poll(events).await?,))
            })
        },
    )
}
