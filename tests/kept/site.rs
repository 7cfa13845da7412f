//! A fleet on servers with JetStream. A command line is one text, which is split at its spaces.

use std::ops::{Deref, DerefMut};

use harness::store::{Entry, Store};
use harness::{Envelope, Finished, Fleet, Gate, Message, Process, Server, now_ns, wait_until};

pub const SECOND: u64 = 1_000_000_000;
pub const HOUR: u64 = 3600 * SECOND;

pub fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

/// Waits until what was sent before now with `--keep 1s` has expired.
pub fn outlive_a_second() {
    let expiry = now_ns() + SECOND;
    wait_until("the expiry", || now_ns() > expiry);
}

pub struct Site(pub Fleet);

impl Deref for Site {
    type Target = Fleet;

    fn deref(&self) -> &Fleet {
        &self.0
    }
}

impl DerefMut for Site {
    fn deref_mut(&mut self) -> &mut Fleet {
        &mut self.0
    }
}

impl Site {
    pub fn of(nodes: usize) -> Self {
        Self(Fleet::on(vec![Server::builder().jetstream().start()], nodes))
    }

    /// With the streams made ahead.
    pub fn prepared(nodes: usize) -> Self {
        let site = Self::of(nodes);
        site.control("storage init").exits(0);
        site
    }

    pub fn store(&self) -> Store {
        Store::on(&self.servers[0])
    }

    /// From now on, the first node reaches the server through this gate.
    pub fn gate(&mut self) -> Gate {
        let gate = Gate::to(&self.servers[0]);
        self.nodes[0].edit(|config| config.set("server", &format!("nats://{}", gate.address())));
        gate
    }

    /// The admin's `remaphore`.
    #[track_caller]
    pub fn run(&self, line: &str) -> Finished {
        self.admin.command(&words(line)).run()
    }

    /// The admin's `remaphorectl`.
    #[track_caller]
    pub fn control(&self, line: &str) -> Finished {
        self.admin.ctl(&words(line)).run()
    }

    #[track_caller]
    pub fn keep(&self, line: &str) {
        self.run(&format!("-s --keep 1h {line}")).exits(0);
    }

    /// Gives the job's id.
    #[track_caller]
    pub fn detach(&self, line: &str) -> String {
        self.run(&format!("-r --keep 1h --detach {line}")).exits(0).out().trim_end().into()
    }

    /// `job show`, which waits for every node.
    #[track_caller]
    pub fn outcome(&self, id: &str) -> Finished {
        self.control(&format!("job show {id} -t 100s"))
    }

    /// `net.webN` listens with `--since` and a state folder of its own.
    #[track_caller]
    pub fn serve_on(&self, number: usize, line: &str) -> Process {
        self.nodes[number - 1].listen(&words(&format!("--since 1h --state-dir state{number} {line}")))
    }

    #[track_caller]
    pub fn serve(&self, line: &str) -> Process {
        self.serve_on(1, line)
    }

    /// The first node runs the recorder, one message at a time.
    #[track_caller]
    pub fn record(&self, line: &str) -> Process {
        self.serve(&format!("--jobs 1 {line} {}", self.recorder()))
    }

    /// The admin's, for an hour from now.
    pub fn sealed(&self, message: Message) -> Envelope {
        Envelope::keeping(message, &self.admin.key, now_ns() + HOUR)
    }

    pub fn entry(&self, payload: &str) -> Entry {
        self.sealed(Message::new("ping").payload(payload)).entry(&self.admin.key)
    }

    #[track_caller]
    pub fn wait_ran(&self, payload: &str) {
        wait_until(&format!("the run of {payload}"), || self.ran().iter().any(|own| own == payload));
    }

    /// Keeps one more message, and gives all that the recorder ran before that one.
    #[track_caller]
    pub fn ran_in_all(&self) -> Vec<String> {
        let mark = format!("mark{}", now_ns());
        self.keep(&mark);
        self.wait_ran(&mark);
        self.ran().into_iter().filter(|payload| !payload.starts_with("mark")).collect()
    }
}

/// Keeps one more message, and gives all that a listener with `--json` acted on before that one.
#[track_caller]
pub fn acted_in_all(site: &Site, listener: &Process, flags: &str) -> Vec<String> {
    let mark = format!("mark{}", now_ns());
    site.keep(&format!("{flags} {mark}"));
    listener.wait_out(&mark);
    listener.acted_on().into_iter().filter(|payload| !payload.starts_with("mark")).collect()
}
