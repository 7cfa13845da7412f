//! A bare NATS client, to put any bytes on a subject and see what is there.
//!
//! It is written out because it must wait for the server's PONG, which async-nats cannot.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

use crate::{Message, Server, WAIT_LIMIT, reply_subject};

#[derive(Clone, Debug)]
pub struct Heard {
    pub subject: String,
    pub reply_to: Option<String>,
    /// The block of headers as it came. Only [`Tap::with_headers`] hears any.
    pub headers: String,
    pub bytes: Vec<u8>,
}

impl Heard {
    /// The message, whose signature must hold.
    #[track_caller]
    pub fn message(&self) -> Message {
        Message::parse(&self.bytes).expect("a well-formed, signed message").1
    }

    /// The public key that signed it.
    #[track_caller]
    pub fn signer(&self) -> String {
        Message::parse(&self.bytes).expect("a well-formed, signed message").0
    }
}

#[derive(Default)]
struct Inbox {
    heard: Vec<Heard>,
    pongs: u64,
    /// Why the connection ended.
    ended: Option<io::Error>,
}

struct Outbox {
    socket: BufWriter<TcpStream>,
    pings: u64,
    subscriptions: u64,
}

/// It does not reconnect, and keeps what it hears until [`Tap::take`].
pub struct Tap {
    outbox: Arc<Mutex<Outbox>>,
    inbox: Arc<(Mutex<Inbox>, Condvar)>,
    socket: TcpStream,
}

impl Tap {
    pub fn connect(server: &Server) -> Self {
        Self::log_in(server, serde_json::json!({}))
    }

    /// One that hears headers, and may send them.
    pub fn with_headers(server: &Server) -> Self {
        Self::log_in(server, serde_json::json!({"headers": true}))
    }

    /// `login` holds fields of the protocol's CONNECT, such as `user` and `pass`.
    pub fn log_in(server: &Server, mut login: serde_json::Value) -> Self {
        login["verbose"] = false.into();
        let socket = TcpStream::connect(server.address()).unwrap();
        socket.set_nodelay(true).and_then(|()| socket.set_write_timeout(Some(WAIT_LIMIT))).unwrap();
        let writer = BufWriter::with_capacity(1 << 16, socket.try_clone().unwrap());
        let reader = BufReader::with_capacity(1 << 16, socket.try_clone().unwrap());
        let outbox = Arc::new(Mutex::new(Outbox { socket: writer, pings: 0, subscriptions: 0 }));
        let inbox = Arc::<(Mutex<Inbox>, Condvar)>::default();
        let tap = Self { outbox: outbox.clone(), inbox: inbox.clone(), socket };
        std::thread::spawn(move || {
            let Err(error) = receive(reader, &inbox, &outbox);
            inbox.0.lock().unwrap().ended = Some(error);
            inbox.1.notify_all();
        });
        write!(tap.outbox().socket, "CONNECT {login}\r\n").unwrap();
        tap.flush();
        tap
    }

    /// Returns once the server has the subscription. Wildcards work.
    pub fn subscribe(&self, subject: &str) {
        let mut outbox = self.outbox();
        outbox.subscriptions += 1;
        let line = format!("SUB {subject} {}\r\n", outbox.subscriptions);
        outbox.socket.write_all(line.as_bytes()).unwrap();
        drop(outbox);
        self.flush();
    }

    /// Returns once the server has the message.
    pub fn publish(&self, subject: &str, bytes: impl AsRef<[u8]>) {
        self.queue(subject, bytes);
        self.flush();
    }

    /// Only buffers the message, for floods. End with [`Self::flush`].
    pub fn queue(&self, subject: &str, bytes: impl AsRef<[u8]>) {
        let (socket, bytes) = (&mut self.outbox().socket, bytes.as_ref());
        write!(socket, "PUB {subject} {}\r\n", bytes.len()).unwrap();
        socket.write_all(bytes).and_then(|()| socket.write_all(b"\r\n")).unwrap();
    }

    /// A round trip: the server has all that was sent, and we have all that it had for us.
    pub fn flush(&self) {
        let mut outbox = self.outbox();
        outbox.socket.write_all(b"PING\r\n").and_then(|()| outbox.socket.flush()).unwrap();
        outbox.pings += 1;
        let pings = outbox.pings;
        drop(outbox);
        drop(self.wait("a PONG", |inbox| inbox.pongs >= pings));
    }

    /// All that it has heard so far.
    pub fn heard(&self) -> Vec<Heard> {
        self.inbox.0.lock().unwrap().heard.clone()
    }

    /// The same, and forgets it.
    pub fn take(&self) -> Vec<Heard> {
        std::mem::take(&mut self.inbox.0.lock().unwrap().heard)
    }

    /// Waits for the oldest message not yet taken, and takes it.
    #[track_caller]
    pub fn next(&self) -> Heard {
        self.wait("a message", |inbox| !inbox.heard.is_empty()).heard.remove(0)
    }

    /// Waits until at least `count` messages are there, and takes all.
    #[track_caller]
    pub fn collect(&self, count: usize) -> Vec<Heard> {
        std::mem::take(&mut self.wait(&format!("{count} messages"), |inbox| inbox.heard.len() >= count).heard)
    }

    /// Subscribes to the replies to a signed message, and publishes it on `remaphore.all`.
    pub fn post(&self, request: &[u8]) {
        self.subscribe(&reply_subject(request));
        self.publish("remaphore.all", request);
    }

    /// The same, with a header such as `Remaphore: notices`.
    pub fn post_with(&self, header: &str, request: &[u8]) {
        self.subscribe(&reply_subject(request));
        self.publish_with("remaphore.all", &format!("NATS/1.0\r\n{header}"), request);
    }

    /// `headers` is the whole block, from `NATS/1.0` on, without the empty line that ends it.
    pub fn publish_with(&self, subject: &str, headers: &str, bytes: impl AsRef<[u8]>) {
        let (headers, bytes) = (format!("{headers}\r\n\r\n"), bytes.as_ref());
        let start = format!("HPUB {subject} {} {}\r\n{headers}", headers.len(), headers.len() + bytes.len());
        self.outbox().socket.write_all(&[start.as_bytes(), bytes, b"\r\n"].concat()).unwrap();
        self.flush();
    }

    /// Waits for the next reply to a message that was posted, and takes it.
    #[track_caller]
    pub fn reply_to(&self, request: &[u8]) -> Message {
        let subject = reply_subject(request);
        let position = |inbox: &Inbox| inbox.heard.iter().position(|heard| heard.subject == subject);
        let mut inbox = self.wait("a reply", |inbox| position(inbox).is_some());
        let at = position(&inbox).unwrap();
        inbox.heard.remove(at).message()
    }

    /// [`Self::post`], then [`Self::reply_to`].
    #[track_caller]
    pub fn request(&self, request: &[u8]) -> Message {
        self.post(request);
        self.reply_to(request)
    }

    /// One try of a request to JetStream. None after a second with no answer, as while a cluster has no leader.
    pub fn call(&self, subject: &str, bytes: impl AsRef<[u8]>) -> Option<serde_json::Value> {
        let (answers, bytes) = (format!("_INBOX.{}", hex::encode(crate::wire::random::<8>())), bytes.as_ref());
        let mut outbox = self.outbox();
        outbox.subscriptions += 1;
        let id = outbox.subscriptions;
        write!(outbox.socket, "SUB {answers} {id}\r\nUNSUB {id} 1\r\nPUB {subject} {answers} {}\r\n", bytes.len())
            .unwrap();
        outbox.socket.write_all(&[bytes, b"\r\n"].concat()).and_then(|()| outbox.socket.flush()).unwrap();
        drop(outbox);
        let position = |inbox: &Inbox| inbox.heard.iter().position(|heard| heard.subject == answers);
        let (inbox, changed) = &*self.inbox;
        let is_open = |inbox: &mut Inbox| position(inbox).is_none();
        let (mut inbox, _) =
            changed.wait_timeout_while(inbox.lock().unwrap(), Duration::from_secs(1), is_open).unwrap();
        let at = position(&inbox)?;
        serde_json::from_slice(&inbox.heard.remove(at).bytes).ok()
    }

    fn outbox(&self) -> MutexGuard<'_, Outbox> {
        self.outbox.lock().unwrap()
    }

    #[track_caller]
    fn wait(&self, what: &str, holds: impl Fn(&Inbox) -> bool) -> MutexGuard<'_, Inbox> {
        let (inbox, changed) = &*self.inbox;
        let is_open = |inbox: &mut Inbox| !holds(inbox) && inbox.ended.is_none();
        let (inbox, _) = changed.wait_timeout_while(inbox.lock().unwrap(), WAIT_LIMIT, is_open).unwrap();
        if !holds(&inbox) {
            let state = format!("it holds {} messages; connection error: {:?}", inbox.heard.len(), inbox.ended);
            drop(inbox);
            panic!("the tap gave up waiting for {what}: {state}");
        }
        inbox
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }
}

fn receive(
    mut socket: BufReader<TcpStream>,
    (inbox, changed): &(Mutex<Inbox>, Condvar),
    outbox: &Mutex<Outbox>,
) -> io::Result<std::convert::Infallible> {
    let mut line = String::new();
    loop {
        line.clear();
        socket.read_line(&mut line)?;
        let mut hear = |subject: &str, reply_to: &[&str], header_size: &str, size: &str| {
            let mut bytes = vec![0; size.parse().map_err(io::Error::other)?];
            socket.read_exact(&mut bytes).and_then(|()| socket.read_exact(&mut [0; 2]))?;
            let headers =
                bytes.drain(..header_size.parse::<usize>().map_err(io::Error::other)?).map(char::from).collect();
            let reply_to = reply_to.first().map(|&subject| subject.into());
            inbox.lock().unwrap().heard.push(Heard { subject: subject.into(), reply_to, headers, bytes });
            io::Result::Ok(())
        };
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["MSG", subject, _, ref reply_to @ .., size] => hear(subject, reply_to, "0", size)?,
            ["HMSG", subject, _, ref reply_to @ .., header_size, size] => hear(subject, reply_to, header_size, size)?,
            ["PONG"] => inbox.lock().unwrap().pongs += 1,
            ["PING"] => {
                let socket = &mut outbox.lock().unwrap().socket;
                socket.write_all(b"PONG\r\n").and_then(|()| socket.flush())?;
            }
            ["INFO", ..] => {}
            _ => return Err(io::Error::other(format!("the server said {line:?}"))),
        }
        changed.notify_all();
    }
}
