//! The sending side: it stores each message once, and notes whether the store acknowledged it.

use std::time::Duration;

use harness::Fleet;
use harness::store::KEPT;

use super::account::Sent;
use super::roles;
use crate::generator::CHANNEL;
use crate::kept::message::{self, KEEP, KeptMessage, VERB};
use crate::kept::store::{self, StoreWriter, WINDOW};
use crate::requests::payload;

/// After this silence, what has no answer counts as never acknowledged.
const SILENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Sender {
    /// By serial number.
    pub sent: Vec<Sent>,
    pub by_program: usize,
    pub leader_kills: usize,
}

impl Sender {
    /// Stores them itself. With `kills_leader`, the stream's leader dies among the last ones, and is left down.
    pub fn store(&mut self, fleet: &mut Fleet, messages: usize, kills_leader: bool) -> Option<usize> {
        let serials = Vec::from_iter(self.sent.len()..self.sent.len() + messages);
        let (mut windows, mut connection, mut killed) = (serials.chunks(WINDOW).peekable(), None, None);
        while let Some(window) = windows.next() {
            let (leader, writer) = connection.get_or_insert_with(|| connect(fleet));
            let sign = |&serial: &usize| KeptMessage::sign(serial, roles::pattern(serial), &fleet.admin.key);
            let signed: Vec<_> = window.iter().map(sign).collect();
            writer.send(signed.iter().map(|message| &message.entry));
            if kills_leader && windows.peek().is_none() {
                // Each kill comes a little later than the last, to meet the entries at another step.
                std::thread::sleep(Duration::from_micros(250) * (self.leader_kills % 8) as u32);
                fleet.servers[*leader].kill();
                self.leader_kills += 1;
                killed = Some(*leader);
            }
            let sequences = writer.sequences(SILENCE);
            for (message, sequence) in signed.iter().zip(&sequences) {
                sequence.inspect(|&sequence| writer.announce(&message.plain, sequence));
                self.sent.push(if sequence.is_some() { Sent::Stored } else { Sent::Unacknowledged });
            }
            connection.take_if(|_| sequences.contains(&None));
        }
        killed
    }

    /// One `-s --keep`.
    pub fn run_program(&mut self, fleet: &Fleet) {
        let serial = self.sent.len();
        let run = fleet.admin.command(&["-s", "--keep", KEEP, "-S", CHANNEL, "-v", VERB, "-D", roles::pattern(serial)]);
        let finished = run.args(&["-u", &message::name(serial), &payload(serial)]).run();
        self.by_program += 1;
        if finished.code == Some(0) {
            return self.sent.push(Sent::Stored);
        }
        eprint!("message {serial}: {}", finished.exits(3).stderr);
        self.sent.push(Sent::Unacknowledged);
    }

    /// Notes that the store has forgotten all from this serial number on.
    pub fn roll_back(&mut self, first: usize) {
        self.sent[first..].iter_mut().filter(|sent| **sent == Sent::Stored).for_each(|sent| *sent = Sent::RolledBack);
    }
}

/// The place of the stream's leader among the servers, and a connection to another, which outlives its death.
fn connect(fleet: &Fleet) -> (usize, StoreWriter) {
    let leader = store::leader(&fleet.servers, KEPT);
    (leader, StoreWriter::connect(&fleet.servers[(leader + 1) % fleet.servers.len()]))
}
