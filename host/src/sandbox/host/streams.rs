//! Writes to streams. WASI allows only as much as `check-write` said, but Wasmtime's files take any size,
//! and would hold it until a thread is free.

use wasmtime::StoreContextMut;
use wasmtime::component::{Linker, Resource};
use wasmtime_wasi::WasiView;
use wasmtime_wasi::p2::DynOutputStream;
use wasmtime_wasi::p2::bindings::io::streams::{Host as _, HostOutputStream};

use super::{Host, WASI};
use crate::sandbox::footprint::STREAM_BYTES;

pub fn link(linker: &mut Linker<Host>) -> wasmtime::Result<()> {
    linker.instance(&format!("wasi:io/streams@{WASI}"))?.func_wrap(
        "[method]output-stream.write",
        |mut store: StoreContextMut<'_, Host>, (stream, bytes): (Resource<DynOutputStream>, Vec<u8>)| {
            wasmtime::ensure!(bytes.len() <= STREAM_BYTES, "wrote more to a stream than `check-write` allows");
            let table = store.data_mut().ctx().table;
            Ok((match table.write(stream, bytes) {
                Ok(()) => Ok(()),
                Err(error) => Err(table.convert_stream_error(error)?),
            },))
        },
    )
}
