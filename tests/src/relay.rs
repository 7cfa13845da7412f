//! A slow network path: it passes every byte on, but holds those that come back.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::http::HttpServer;

pub struct Relay(HttpServer);

impl Relay {
    /// What `to` sends arrives `delay` late.
    pub fn start(to: String, delay: Duration) -> Self {
        Self(HttpServer::raw(move |near| {
            let far = TcpStream::connect(&to)?;
            near.set_read_timeout(None).and(near.set_nodelay(true)).and(far.set_nodelay(true))?;
            let (mut near_in, mut far_in, mut near_out, mut far_out) = (near.try_clone()?, far.try_clone()?, near, far);
            std::thread::spawn(move || io::copy(&mut near_in, &mut far_out).and(far_out.shutdown(Shutdown::Both)));
            let (hold, held) = mpsc::channel();
            std::thread::spawn(move || {
                let mut chunk = [0; 1 << 14];
                while let Ok(read @ 1..) = far_in.read(&mut chunk) {
                    let _ = hold.send((Instant::now() + delay, chunk[..read].to_vec()));
                }
            });
            for (due, bytes) in held {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                near_out.write_all(&bytes)?;
            }
            near_out.shutdown(Shutdown::Both)
        }))
    }

    pub fn address(&self) -> SocketAddr {
        self.0.address
    }
}
