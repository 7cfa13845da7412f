//! A request's body, which the policy can finish writing even if nobody sends it.
//!
//! hyper drops a body that is declared empty, and a request that is denied or cannot connect drops its own. The
//! policy's next write or flush would fail, and most clients would report that in place of the true result.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};
use wasmtime_wasi_http::{Error, WasiBody};

/// Past this, the policy's writes do fail, so that it does not upload a large file to nowhere.
const MAX_DISCARDED: usize = 1 << 20;

pub struct DiscardedOnDrop(pub WasiBody);

impl Body for DiscardedOnDrop {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        Pin::new(&mut self.0).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

impl Drop for DiscardedOnDrop {
    /// The task ends with the policy's handle for the body, at the latest.
    fn drop(&mut self) {
        let (mut body, mut discarded) = (std::mem::take(&mut self.0), 0);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                while discarded <= MAX_DISCARDED
                    && let Some(Ok(frame)) = body.frame().await
                {
                    discarded += frame.data_ref().map_or(0, Bytes::len);
                }
            });
        }
    }
}
