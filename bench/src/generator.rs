//! The load generator's connection. Unlike the harness's tap it has no thread and waits for no PONG,
//! so it adds little to a latency, and takes little CPU from what is measured.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use harness::{Heard, Key, Message, Server, WAIT_LIMIT, reply_subject, wait_for};

/// For `-S`. With a dot in it, a subscription to the replies does not hear the requests too.
pub const CHANNEL: &str = "bench.load";
pub const REQUESTS: &str = "remaphore.bench.load";
pub const REPLIES: &str = "remaphore.*";

/// The bytes that publish one message.
pub fn frame(subject: &str, message: &[u8]) -> Vec<u8> {
    [format!("PUB {subject} {}\r\n", message.len()).as_bytes(), message, b"\r\n"].concat()
}

pub struct LoadGenerator {
    socket: BufReader<TcpStream>,
    /// The reply subjects of greetings, whose answers may come late and are no part of the load.
    greetings: HashSet<String>,
}

impl LoadGenerator {
    /// Returns once the server has the subscription.
    pub fn connect(server: &Server, subject: &str) -> Self {
        Self::open(server, subject, false)
    }

    /// One that may send headers. It must not hear any.
    pub fn with_headers(server: &Server, subject: &str) -> Self {
        Self::open(server, subject, true)
    }

    fn open(server: &Server, subject: &str, headers: bool) -> Self {
        let socket = TcpStream::connect(server.address()).unwrap();
        socket.set_nodelay(true).unwrap();
        socket.set_read_timeout(Some(WAIT_LIMIT)).and_then(|()| socket.set_write_timeout(Some(WAIT_LIMIT))).unwrap();
        let mut generator = Self { socket: BufReader::with_capacity(1 << 16, socket), greetings: HashSet::new() };
        let login = serde_json::json!({"verbose": false, "headers": headers});
        generator.write(format!("CONNECT {login}\r\nSUB {subject} 1\r\nPING\r\n").as_bytes());
        while generator.line() != "PONG\r\n" {}
        generator
    }

    pub fn write(&mut self, frames: &[u8]) {
        self.socket.get_mut().write_all(frames).unwrap();
    }

    pub fn receive(&mut self) -> Heard {
        loop {
            if let Some(heard) = self.read().filter(|heard| !self.greetings.contains(&heard.subject)) {
                return heard;
            }
        }
    }

    /// None after such a silence.
    pub fn receive_within(&mut self, silence: Duration) -> Option<Heard> {
        while !self.socket.buffer().is_empty() || self.has_input_within(silence) {
            if let Some(heard) = self.read() {
                return Some(heard);
            }
        }
        None
    }

    /// Sends requests until one is answered, for a listener that may not be subscribed yet. Gives
    /// that request, and the other messages that came meanwhile.
    pub fn greet(&mut self, verb: &str, key: &Key) -> (Message, Vec<Heard>) {
        let (mut sent, mut others) = (Vec::new(), Vec::new());
        let answered = wait_for("the listener's first answer", || {
            let greeting = Message::new(verb).payload("greeting").asking();
            let bytes = greeting.sign(key);
            self.greetings.insert(reply_subject(&bytes));
            sent.push((reply_subject(&bytes), greeting));
            self.write(&frame(REQUESTS, &bytes));
            while self.has_input_within(Duration::from_millis(100)) {
                let Some(heard) = self.read() else { continue };
                match sent.iter().find(|(subject, _)| *subject == heard.subject) {
                    Some((_, greeting)) => return Some(greeting.clone()),
                    None if self.greetings.contains(&heard.subject) => {}
                    None => others.push(heard),
                }
            }
            None
        });
        (answered, others)
    }

    /// What the server still has for us.
    pub fn drain(&mut self) -> Vec<Heard> {
        let mut rest = Vec::new();
        while self.has_input_within(Duration::from_millis(20)) {
            rest.extend(self.read().filter(|heard| !self.greetings.contains(&heard.subject)));
        }
        rest
    }

    fn has_input_within(&mut self, time: Duration) -> bool {
        self.socket.get_ref().set_read_timeout(Some(time)).unwrap();
        let is_silent = self.socket.fill_buf().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        self.socket.get_ref().set_read_timeout(Some(WAIT_LIMIT)).unwrap();
        !is_silent
    }

    /// The next thing that the server says, if that is a message.
    fn read(&mut self) -> Option<Heard> {
        let line = self.line();
        match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            ["MSG", subject, .., size] => {
                let size: usize = size.parse().unwrap();
                let mut bytes = vec![0; size + 2];
                self.socket.read_exact(&mut bytes).unwrap();
                bytes.truncate(size);
                return Some(Heard { subject: subject.into(), reply_to: None, headers: String::new(), bytes });
            }
            ["PING"] => self.write(b"PONG\r\n"),
            ["INFO", ..] => {}
            _ => panic!("the server said {line:?}"),
        }
        None
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        let read = self.socket.read_line(&mut line);
        let size =
            read.unwrap_or_else(|error| panic!("a message that was due did not come in {WAIT_LIMIT:?}: {error}"));
        assert!(size > 0, "the server closed the load generator's connection");
        line
    }
}
