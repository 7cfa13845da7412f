//! Writing to the streams many entries at a time, which a process for each could not.

use std::time::Duration;

use harness::store::KEPT;
use harness::{Fleet, Server, Tap, WAIT_LIMIT, now_ns, wait_for};
use serde_json::Value;

use crate::generator::{LoadGenerator, REQUESTS};

/// Entries that are under way at once.
pub const WINDOW: usize = 100;

/// A fleet on these servers, whose streams the product has made.
pub fn fleet_on(servers: Vec<Server>, nodes: usize) -> Fleet {
    let fleet = Fleet::on(servers, nodes);
    fleet.admin.ctl(&["storage", "init"]).run().exits(0);
    fleet
}

/// The same on one server.
pub fn fleet(nodes: usize) -> Fleet {
    fleet_on(vec![Server::builder().jetstream().start()], nodes)
}

/// What JetStream says about the stream of kept messages, once that has a leader.
pub fn info(server: &Server) -> Value {
    info_of(server, KEPT)
}

/// The place of a stream's leader among the servers, once it has one.
pub fn leader(servers: &[Server], stream: &str) -> usize {
    let name = info_of(&servers[0], stream)["cluster"]["leader"].take();
    servers.iter().position(|server| name == server.name()).expect("the leader is no server")
}

fn info_of(server: &Server, stream: &str) -> Value {
    let tap = Tap::connect(server);
    let has_leader = |info: &Value| info["cluster"].is_null() || info["cluster"]["leader"].is_string();
    wait_for(&format!("a leader for {stream}"), || {
        tap.call(&format!("$JS.API.STREAM.INFO.{stream}"), "")
            .filter(|info| info["error"].is_null() && has_leader(info))
    })
}

pub struct StoreWriter {
    generator: LoadGenerator,
    inbox: String,
    /// The numbers of the last window's entries. An answer's subject ends in one.
    window: std::ops::Range<usize>,
}

impl StoreWriter {
    pub fn connect(server: &Server) -> Self {
        let inbox = format!("_INBOX.{}", now_ns());
        Self { generator: LoadGenerator::with_headers(server, &format!("{inbox}.*")), inbox, window: 0..0 }
    }

    /// Stores them all, on a server that nothing disturbs.
    pub fn fill(server: &Server, entries: impl Iterator<Item = (String, Vec<u8>)>) {
        let mut writer = Self::connect(server);
        for window in Vec::from_iter(entries).chunks(WINDOW) {
            writer.send(window.iter());
            assert!(writer.sequences(WAIT_LIMIT).iter().all(Option::is_some), "the store did not take an entry");
        }
    }

    /// One window of subjects and bytes.
    pub fn send<'a>(&mut self, entries: impl ExactSizeIterator<Item = &'a (String, Vec<u8>)>) {
        self.window = self.window.end..self.window.end + entries.len();
        let frame = |((subject, bytes), number): (&(String, Vec<u8>), usize)| {
            [format!("PUB {subject} {}.{number} {}\r\n", self.inbox, bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
        };
        let frames: Vec<_> = entries.zip(self.window.clone()).flat_map(frame).collect();
        self.generator.write(&frames);
    }

    /// The sequence of each entry of the last window, or None if it was refused, or unanswered after such a silence.
    pub fn sequences(&mut self, silence: Duration) -> Vec<Option<u64>> {
        let (mut sequences, mut open) = (vec![None; self.window.len()], self.window.len());
        while open > 0
            && let Some(heard) = self.generator.receive_within(silence)
        {
            let number: usize = heard.subject.rsplit('.').next().unwrap().parse().unwrap();
            if self.window.contains(&number) {
                let answer: Value = serde_json::from_slice(&heard.bytes).unwrap();
                sequences[number - self.window.start] = answer["seq"].as_u64().filter(|_| answer["error"].is_null());
                open -= 1;
            }
        }
        sequences
    }

    /// Sends the live copy of a message that is stored under `sequence`.
    pub fn announce(&mut self, plain: &[u8], sequence: u64) {
        let headers = format!("NATS/1.0\r\nRemaphore: kept={sequence}\r\n\r\n");
        let start = format!("HPUB {REQUESTS} {} {}\r\n{headers}", headers.len(), headers.len() + plain.len());
        self.generator.write(&[start.as_bytes(), plain, b"\r\n"].concat());
    }
}
