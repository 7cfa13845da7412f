//! A fleet on servers with JetStream, and commands that show who was at work when.
//!
//! A command line is one text, which is split at its spaces. Hosts go by number: 0 is the admin, and 1 is `net.web1`.

use std::ops::{Deref, DerefMut};

use harness::store::Store;
use harness::{Finished, Fleet, Gate, Node, Process, Run, Server, wait_until};
use serde_json::Value;

/// For a test that waits a lease out. A loaded machine still renews it in time.
pub const SHORT: &str = "--lease 4s";

/// Each is run as `./NAME`, or as `./NAME WHO`. Those that wait also end with their folder.
const SCRIPTS: [(&str, &str); 4] = [
    ("note", "echo $REMAPHORE_FENCE > $1.fence; echo $1 >> ran"),
    (
        "work",
        "./note $1; echo + >> steps; echo $$ > $1.pid
        while [ -e work ] && [ ! -e $1.done ] && [ ! -e released ]; do sleep 0.05; done
        echo - >> steps",
    ),
    // It and its child end only by SIGKILL, unless it is told to finish. It notes a SIGTERM.
    (
        "stubborn",
        "trap '' TERM; (while [ -e work ]; do sleep 0.05; done) > /dev/null 2>&1 &
        trap 'echo >> asked' TERM; ./note $1; echo $$ $! > $1.pid
        while [ -e work ] && [ ! -e $1.done ]; do sleep 0.05; done; true",
    ),
    // It prints `alone` if nothing of WHO runs.
    (
        "after",
        "for pid in $(cat $1.pid || echo $$); do
            grep -qs '^State:.[^ZX]' /proc/$pid/status && echo beside $pid && exit
        done; echo alone; ./note after",
    ),
];

pub fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

pub struct Site(Fleet);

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
        Self::on(vec![Server::builder().jetstream().start()], nodes)
    }

    pub fn on(servers: Vec<Server>, nodes: usize) -> Self {
        let fleet = Fleet::on(servers, nodes);
        for (name, body) in SCRIPTS {
            fleet.executable(name, &format!("#!/bin/sh\ncd '{}'\n{body}\n", fleet.dir().display()));
        }
        Self(fleet)
    }

    /// With the streams made ahead.
    pub fn prepared(nodes: usize) -> Self {
        let site = Self::of(nodes);
        site.control(0, "storage init").run().exits(0);
        site
    }

    pub fn store(&self) -> Store {
        Store::on(&self.servers[0])
    }

    pub fn host(&self, host: usize) -> &Node {
        host.checked_sub(1).map_or(&self.admin, |index| &self.nodes[index])
    }

    /// From now on, that node reaches the server through this gate.
    pub fn gate(&mut self, host: usize) -> Gate {
        let gate = Gate::to(&self.servers[0]);
        self.nodes[host - 1].edit(|config| config.set("server", &format!("nats://{}", gate.address())));
        gate
    }

    pub fn control(&self, host: usize, line: &str) -> Run {
        self.remaphorectl(&["-c", &self.host(host).config_path]).args(&words(line))
    }

    /// `remaphorectl lock LINE`, to its end.
    #[track_caller]
    pub fn lock(&self, host: usize, line: &str) -> Finished {
        self.control(host, &format!("lock {line}")).run()
    }

    /// `lock run job -- sh -c SCRIPT`
    pub fn shell(&self, script: &str) -> Run {
        self.control(1, "lock run job -- sh -c").arg(script)
    }

    /// Starts `lock run job LINE`, and waits until the command runs. The line's last word is its WHO.
    #[track_caller]
    pub fn hold(&self, host: usize, line: &str) -> Process {
        let holder = self.control(host, &format!("lock run job {line}")).spawn();
        let file = format!("{}.pid", words(line).pop().unwrap());
        wait_until(line, || !holder.is_running() || self.read(&file).ends_with('\n'));
        assert!(self.has(&file), "`{line}` ended before its command ran");
        holder
    }

    /// Starts `lock run job LINE`, and waits until it is in the queue.
    #[track_caller]
    pub fn queue(&self, host: usize, line: &str) -> Process {
        let waiter = self.control(host, &format!("lock run job {line}")).spawn();
        let by = format!("pid {}", waiter.pid());
        wait_until(line, || !waiter.is_running() || self.rows().iter().any(|row| row["by"] == by));
        assert!(waiter.is_running(), "`{line}` ended, and should wait");
        waiter
    }

    /// Lets the command of WHO end.
    pub fn finish(&self, who: &str) {
        self.write(&format!("{who}.done"), "");
    }

    /// The processes of WHO, once it runs.
    #[track_caller]
    pub fn pids(&self, who: &str) -> String {
        self.wait_file(&format!("{who}.pid"))
    }

    #[track_caller]
    pub fn fence(&self, who: &str) -> u64 {
        self.wait_file(&format!("{who}.fence")).parse().unwrap()
    }

    /// The most that were in `./work` at a time.
    pub fn most_at_once(&self) -> i32 {
        let step = |count: &mut i32, line: &str| {
            *count += if line == "+" { 1 } else { -1 };
            Some(*count)
        };
        self.read("steps").lines().scan(0, step).max().unwrap_or(0)
    }

    /// The admin's `lock list job --json`.
    #[track_caller]
    pub fn rows(&self) -> Vec<Value> {
        self.lock(0, "list job --json").exits(0).json()
    }

    /// The same, each as `holding net.web1`.
    #[track_caller]
    pub fn states(&self) -> Vec<String> {
        let state = |row: &Value| ["state", "destination"].map(|field| row[field].as_str().unwrap()).join(" ");
        self.rows().iter().map(state).collect()
    }

    #[track_caller]
    pub fn wait_states(&self, states: &[&str]) {
        wait_until(&format!("{states:?}"), || self.states() == states);
    }
}
