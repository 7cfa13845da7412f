//! A tiny HTTP/1.1 server on loopback, whose answers a test writes, and a client for one GET.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::WAIT_LIMIT;

/// Stops accepting on drop.
pub struct HttpServer {
    pub address: SocketAddr,
    connections: Arc<AtomicUsize>,
    stopped: Arc<AtomicBool>,
}

impl HttpServer {
    /// Answers each request with the bytes that `answer` gives: see [`response`].
    pub fn serve(answer: impl Fn(&Request) -> Vec<u8> + Send + Sync + 'static) -> Self {
        Self::raw(move |mut stream| {
            let request = Request::read(&mut stream)?;
            stream.write_all(&answer(&request))
        })
    }

    /// Gives each connection to `handle`, on a thread of its own. An error only ends that connection.
    pub fn raw(handle: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server =
            Self { address: listener.local_addr().unwrap(), connections: Arc::default(), stopped: Arc::default() };
        let (connections, stopped, handle) = (server.connections.clone(), server.stopped.clone(), Arc::new(handle));
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !stopped.load(SeqCst)) {
                connections.fetch_add(1, SeqCst);
                let handle = handle.clone();
                std::thread::spawn(move || stream.set_read_timeout(Some(WAIT_LIMIT)).and_then(|()| handle(stream)));
            }
        });
        server
    }

    /// `http://127.0.0.1:PORT`
    pub fn origin(&self) -> String {
        format!("http://{}", self.address)
    }

    /// How many it has accepted.
    pub fn connections(&self) -> usize {
        self.connections.load(SeqCst)
    }
}

impl Drop for HttpServer {
    fn drop(&mut self) {
        self.stopped.store(true, SeqCst);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// With the query.
    pub path: String,
    /// Names are in lower case.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Request {
    pub fn read(stream: impl Read) -> io::Result<Self> {
        let mut stream = BufReader::new(stream);
        let first = line(&mut stream)?;
        let mut words = first.split(' ').map(String::from);
        let (method, path) = words.next().zip(words.next()).ok_or(io::ErrorKind::InvalidData)?;
        let mut request = Self { method, path, headers: Vec::new(), body: Vec::new() };
        while let Some((name, value)) = line(&mut stream)?.split_once(':') {
            request.headers.push((name.to_lowercase(), value.trim().into()));
        }
        if let Some(length) = request.header("content-length") {
            stream.take(length.parse().map_err(io::Error::other)?).read_to_end(&mut request.body)?;
        } else if request.header("transfer-encoding") == Some("chunked") {
            let mut size = 1;
            while size > 0 {
                size = u64::from_str_radix(&line(&mut stream)?, 16).map_err(io::Error::other)?;
                stream.by_ref().take(size).read_to_end(&mut request.body)?;
                line(&mut stream)?;
            }
        }
        Ok(request)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(other, _)| other == name).map(|(_, value)| value.as_str())
    }
}

fn line(stream: &mut impl BufRead) -> io::Result<String> {
    stream.lines().next().unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()))
}

/// A whole response. Each of `headers` is a line, such as `Location: /other`.
pub fn response(status: u16, headers: &[&str], body: impl AsRef<[u8]>) -> Vec<u8> {
    let (headers, body) = (headers.iter().flat_map(|header| [header, "\r\n"]).collect::<String>(), body.as_ref());
    let head =
        format!("HTTP/1.1 {status} Status\r\nConnection: close\r\nContent-Length: {}\r\n{headers}\r\n", body.len());
    [head.as_bytes(), body].concat()
}

/// The whole response to a GET, head included. `address` is `127.0.0.1:PORT`.
pub fn get(address: &str, path: &str) -> String {
    get_in("HTTP/1.1", address, path)
}

/// Only the body. It asks in HTTP/1.0, which has no chunks.
pub fn get_body(address: &str, path: &str) -> String {
    get_in("HTTP/1.0", address, path).split_once("\r\n\r\n").unwrap().1.into()
}

fn get_in(version: &str, address: &str, path: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    stream
        .write_all(format!("GET {path} {version}\r\nHost: {address}\r\nConnection: close\r\n\r\n").as_bytes())
        .unwrap();
    io::read_to_string(stream).unwrap()
}
