//! The soak of live messages: one listener under a long mixed load, with reloads and broker deaths among it.

mod leaks;
mod output;
mod replies;
mod workload;

use std::ops::Range;
use std::time::Instant;

use harness::{Fleet, Process, Signal, reply_subject, wait_until};

use self::leaks::UsageSample;
use self::output::ListenerOutput;
use self::replies::ExpectedReplies;
use self::workload::{GREETING, MessageKind, TIME_LIMITS};
use crate::figures::count;
use crate::generator::{CHANNEL, LoadGenerator, REPLIES, REQUESTS, frame};
use crate::{machine, requests};

/// Well under the listener's queue, so that no message may be answered as busy.
const MAX_BATCH: usize = 4_000;
const MIN_BATCHES: usize = 50;
const RELOAD_EVERY: usize = 3;
const KILL_EVERY: usize = 10;

struct Soak {
    listener: Process,
    output: ListenerOutput,
    generator: LoadGenerator,
    fleet: Fleet,
    replies: ExpectedReplies,
    reloads: usize,
    kills: usize,
    resent: usize,
}

pub fn run(messages: usize) {
    let heading = machine::describe();
    let batch = (messages / MIN_BATCHES).min(MAX_BATCH);
    let (mut soak, started) = (Soak::start(), Instant::now());
    let mut readings = Vec::new();
    for (first, number) in (0..messages).step_by(batch).zip(1..) {
        let serials = first..(first + batch).min(messages);
        soak.batch(serials.clone(), number % RELOAD_EVERY == 0, number % KILL_EVERY == KILL_EVERY / 2);
        let reading = UsageSample::of(&soak.listener);
        if number % KILL_EVERY == 0 {
            eprintln!("{:4} s: {} messages, {reading}", started.elapsed().as_secs(), count(serials.end));
        }
        readings.push(reading);
    }
    soak.check_totals(messages);

    println!("{heading}\n\n| In {} s | Count |\n|---|---|", started.elapsed().as_secs());
    let line = |what: &str, number| println!("| {what} | {} |", count(number));
    line("Messages sent, each of which ran exactly once", messages);
    soak.replies.answered.iter().for_each(|(kind, number)| line(&format!("Answered: {}", kind.outcome()), *number));
    line("Ran, and the reply went down with the broker", soak.replies.excused.len());
    line("Reloads", soak.reloads);
    line("Broker restarts", soak.kills);
    line("Messages sent again after a restart", soak.resent);
    assert!(leaks::report(&readings), "the listener leaks");
}

impl Soak {
    fn start() -> Self {
        let fleet = Fleet::new();
        let policies = workload::write_policies(&fleet, TIME_LIMITS[0]);
        let (output, listener) =
            ListenerOutput::start(fleet.node().command(&["-S", CHANNEL, "--json", "--policy", &policies]));
        let (generator, replies) =
            (LoadGenerator::connect(&fleet.servers[0], REPLIES), ExpectedReplies::new(fleet.node().key.clone()));
        Self { listener, output, generator, fleet, replies, reloads: 0, kills: 0, resent: 0 }
    }

    /// Ends when every reply that can still come has come. The troubles strike in the middle of it.
    fn batch(&mut self, serials: Range<usize>, reloads: bool, kills: bool) {
        let sign = |serial| {
            let bytes = workload::message(serial).sign(&self.fleet.admin.key);
            self.replies.owed.insert(reply_subject(&bytes), serial);
            frame(REQUESTS, &bytes)
        };
        let frames: Vec<_> = serials.map(sign).collect();
        let (early, late) = frames.split_at(frames.len() / 2);
        self.generator.write(&early.concat());
        self.collect_until(frames.len() - early.len() / 2);
        if reloads {
            self.reload();
        }
        self.generator.write(&late.concat());
        if kills {
            self.restart_broker();
            self.generator.write(&frames.concat());
            self.resent += frames.len();
        }
        self.collect_until(0);
        wait_until("the reload", || self.output.history().reloads == self.reloads);
        self.replies.time_limits = vec![TIME_LIMITS[self.reloads % 2]];
    }

    fn collect_until(&mut self, still_owed: usize) {
        while self.replies.owed.len() > still_owed {
            self.replies.credit(&self.generator.receive());
        }
    }

    fn reload(&mut self) {
        self.reloads += 1;
        workload::write_policies(&self.fleet, TIME_LIMITS[self.reloads % 2]);
        self.replies.time_limits = TIME_LIMITS.into();
        self.listener.signal(Signal::HUP);
    }

    /// A reply is lost only if it was sent before we were subscribed again. Its message then ran before
    /// our greeting did, so a message that ran after the greeting must still be answered.
    fn restart_broker(&mut self) {
        self.kills += 1;
        self.fleet.servers[0].restart();
        self.generator = LoadGenerator::connect(&self.fleet.servers[0], REPLIES);
        let (greeting, others) = self.generator.greet(GREETING, &self.fleet.admin.key);
        others.iter().for_each(|reply| self.replies.credit(reply));
        let runs = self.output.runs_before(&greeting);
        let history = self.output.history();
        self.replies.excuse(|serial| history.order.get(&serial).is_some_and(|&before| before < runs));
    }

    /// Checks the listener's own output, and the policy's own count, against what was sent.
    fn check_totals(&mut self, messages: usize) {
        let last = workload::count();
        let bytes = last.sign(&self.fleet.admin.key);
        self.generator.write(&frame(REQUESTS, &bytes));
        let reply = loop {
            match self.generator.receive() {
                heard if heard.subject == reply_subject(&bytes) => {
                    break requests::open(&heard, &self.fleet.node().key);
                }
                heard => self.replies.credit(&heard),
            }
        };
        self.generator.drain().iter().for_each(|heard| self.replies.credit(heard));
        let counts = (0..messages).filter(|&serial| MessageKind::of(serial) == MessageKind::Count).count();
        assert_eq!(workload::counted(&reply), Some(counts + 1), "the policy's count, after one more message");
        assert_eq!(self.output.runs_before(&last), messages, "the messages that the listener ran");
        assert_eq!(self.output.history().ran_again, [0; 0], "the messages that ran twice");
    }
}
