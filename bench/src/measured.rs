//! One listener on a server of its own, and the ways to put it under load.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use harness::{Fleet, Folder, Heard, Process, Run, paths};

use crate::generator::{CHANNEL, LoadGenerator, REPLIES};
use crate::meter::{self, micros};
use crate::requests::{Requests, VerbAndAnswer};

/// Long enough for a debug build to compile a whole interpreter.
const START_LIMIT: Duration = Duration::from_secs(900);

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Ours,
    Original,
}

impl Side {
    pub fn pick<T>(self, ours: T, original: T) -> T {
        if self == Self::Ours { ours } else { original }
    }

    pub fn program(self) -> PathBuf {
        match self {
            Self::Ours => paths::remaphore(),
            Self::Original => {
                paths::original().and_then(|path| path.canonicalize().ok()).expect("REMAPHORE_ORIGINAL names no file")
            }
        }
    }

    /// The fleet, with every host running this side's program.
    pub fn install(self, mut fleet: Fleet) -> Fleet {
        let program = self.program();
        fleet.nodes.iter_mut().chain([&mut fleet.admin]).for_each(|node| node.program.clone_from(&program));
        fleet
    }

    /// The arguments that make a listener answer with the payload.
    pub fn echo(self, folder: &Folder) -> Vec<String> {
        match self {
            Self::Ours => vec!["--policy".into(), "builtin:echo".into()],
            Self::Original => vec![echo_script(folder)],
        }
    }
}

/// As cheap as a script can be: `printf` is built into the shell.
pub fn echo_script(folder: &Folder) -> String {
    folder.executable("echo.sh", "#!/bin/sh\nprintf %s \"$2\"\n")
}

pub struct BurstResult {
    pub per_second: f64,
    /// The listener's, in µs for each request.
    pub cpu: f64,
}

pub struct SeriesResult {
    /// In µs.
    pub latencies: Vec<f64>,
    /// The listener's, in µs for each request.
    pub cpu: f64,
}

pub struct MeasuredListener {
    pub listener: Process,
    pub generator: LoadGenerator,
    pub fleet: Fleet,
    /// From spawn to `Ready`.
    pub start: Duration,
    exchange: VerbAndAnswer,
}

impl MeasuredListener {
    /// Starts a listener with what `arrange` adds to its command, and has it answer once.
    pub fn start(side: Side, exchange: VerbAndAnswer, arrange: impl FnOnce(Run, &Folder) -> Run) -> Self {
        let fleet = side.install(Fleet::new());
        let run = arrange(fleet.node().command(&["-S", CHANNEL]), &fleet);
        let spawned = Instant::now();
        let listener = run.spawn();
        // The harness looks less and less often, which would blur the time.
        while !listener.log().contains("Ready") {
            assert!(listener.is_running() && spawned.elapsed() < START_LIMIT, "the listener did not get ready");
            std::thread::sleep((spawned.elapsed() / 200).max(Duration::from_micros(200)));
        }
        let start = spawned.elapsed();
        let mut generator = LoadGenerator::connect(&fleet.servers[0], REPLIES);
        generator.greet(exchange.verb, &fleet.admin.key);
        Self { listener, generator, fleet, start, exchange }
    }

    /// `builtin:echo`, or the original's script.
    pub fn echoing(side: Side) -> Self {
        Self::start(side, crate::requests::ECHO, |run, folder| run.with(|command| command.args(side.echo(folder))))
    }

    pub fn sign(&self, count: usize) -> Requests {
        Requests::sign(count, self.exchange, &self.fleet.admin.key)
    }

    pub fn check(&mut self, requests: Requests, mut replies: Vec<Heard>) {
        replies.extend(self.generator.drain());
        requests.check(&replies, &self.fleet.node().key);
    }

    /// All requests in one write, timed to the last reply.
    pub fn burst(&mut self, count: usize) -> BurstResult {
        let requests = self.sign(count);
        let frames = requests.frames.concat();
        let (cpu, (replies, time)) = meter::cpu_each(self.listener.pid(), count, || {
            let sent = Instant::now();
            self.generator.write(&frames);
            let replies = (0..count).map(|_| self.generator.receive()).collect();
            (replies, sent.elapsed())
        });
        self.check(requests, replies);
        BurstResult { per_second: count as f64 / time.as_secs_f64(), cpu }
    }

    /// Each request is sent when the last one is answered.
    pub fn series(&mut self, count: usize) -> SeriesResult {
        let requests = self.sign(count);
        let ask = |frame: &Vec<u8>| {
            let sent = Instant::now();
            self.generator.write(frame);
            (self.generator.receive(), micros(sent.elapsed()))
        };
        let (cpu, (replies, latencies)) =
            meter::cpu_each(self.listener.pid(), count, || requests.frames.iter().map(ask).unzip());
        self.check(requests, replies);
        SeriesResult { latencies, cpu }
    }
}
