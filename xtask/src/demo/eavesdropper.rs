//! Someone on the broker who has no key: just enough of the NATS client protocol to capture and publish.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, ensure};

use crate::local_fleet::WAIT_LIMIT;

pub struct Eavesdropper {
    server: BufReader<TcpStream>,
}

impl Eavesdropper {
    /// Returns once the server has the subscription.
    pub fn subscribe(address: &str, subject: &str) -> Result<Self> {
        let stream = TcpStream::connect(address).with_context(|| format!("cannot reach nats-server at {address}"))?;
        stream.set_read_timeout(Some(WAIT_LIMIT))?;
        let mut eavesdropper = Self { server: BufReader::new(stream) };
        eavesdropper.send(format!("CONNECT {{\"verbose\":false}}\r\nSUB {subject} 1\r\n").as_bytes())?;
        Ok(eavesdropper)
    }

    pub fn capture(&mut self) -> Result<Vec<u8>> {
        let header = self.wait_for("MSG ")?;
        let size = header.split_whitespace().last().unwrap_or_default().parse()?;
        let mut message = vec![0; size];
        self.server.read_exact(&mut message)?;
        Ok(message)
    }

    pub fn publish(&mut self, subject: &str, message: &[u8]) -> Result<()> {
        self.send(&[format!("PUB {subject} {}\r\n", message.len()).as_bytes(), message, b"\r\n"].concat())
    }

    /// The server answers in order, so its PONG shows that it has taken `commands`.
    fn send(&mut self, commands: &[u8]) -> Result<()> {
        self.server.get_mut().write_all(&[commands, b"PING\r\n"].concat())?;
        self.wait_for("PONG").map(drop)
    }

    fn wait_for(&mut self, prefix: &str) -> Result<String> {
        loop {
            let mut line = String::new();
            ensure!(self.server.read_line(&mut line)? > 0, "nats-server closed the connection");
            ensure!(!line.starts_with("-ERR"), "nats-server says {line}");
            if line.starts_with(prefix) {
                return Ok(line);
            } else if line.starts_with("PING") {
                self.server.get_mut().write_all(b"PONG\r\n")?;
            }
        }
    }
}
