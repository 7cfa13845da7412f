//! The soak of kept messages: three listeners on three servers, among kills of both and one rollback of the store.

mod account;
mod backup;
mod roles;
mod sender;

use std::time::Instant;

use harness::{Fleet, Server, Signal};

use self::account::{Evidence, Fate, Sent};
use self::backup::Backup;
use self::roles::Role;
use self::sender::Sender;
use crate::figures::count;
use crate::kept::listener::KeptListener;
use crate::kept::store;
use crate::machine;

const BATCHES: usize = 50;
const BATCHES_BEFORE_COPY: usize = 20;
const KILL_LEADER_EVERY: usize = 5;
/// The last messages of each batch come from the real `-s --keep`.
const BY_PROGRAM: usize = 5;

struct Soak {
    /// In the order of [`Role::ALL`].
    listeners: [KeptListener; 3],
    fleet: Fleet,
    sender: Sender,
    messages: usize,
    batches: usize,
    started: Instant,
}

pub fn run(messages: usize) {
    let (heading, fleet) = (machine::describe(), store::fleet_on(Server::builder().jetstream().cluster(), 3));
    let listeners = Role::ALL.map(|role| role.start(&fleet));
    let mut soak = Soak { listeners, fleet, sender: Sender::default(), messages, batches: 0, started: Instant::now() };
    soak.batches_with_kills(BATCHES_BEFORE_COPY);
    soak.roll_back();
    soak.batches_with_kills(BATCHES - soak.batches);
    soak.catch_up(&Role::ALL);
    soak.listeners.iter_mut().for_each(KeptListener::stop);
    println!("{heading}");
    soak.report();
}

impl Soak {
    fn batches_with_kills(&mut self, batches: usize) {
        for _ in 0..batches {
            let victim = Role::ALL[self.batches % Role::ALL.len()];
            self.batch(Some(victim), self.batches % KILL_LEADER_EVERY == KILL_LEADER_EVERY / 2);
        }
    }

    /// The victim is killed as soon as it has begun on this batch. The program sends while a new leader is elected.
    fn batch(&mut self, victim: Option<Role>, kills_leader: bool) {
        self.batches += 1;
        let first = self.sender.sent.len();
        let own = self.messages * self.batches / BATCHES - first - BY_PROGRAM;
        self.sender.store(&mut self.fleet, own / 2, false);
        if let Some(role) = victim {
            let next = self.owed(role).find(|&serial| serial >= first);
            let listener = &mut self.listeners[role as usize];
            listener.wait_taken(next);
            listener.kill();
            listener.start_again(&self.fleet.nodes[role as usize]);
        }
        let killed = self.sender.store(&mut self.fleet, own - own / 2, kills_leader);
        (0..BY_PROGRAM).for_each(|_| self.sender.run_program(&self.fleet));
        killed.inspect(|&leader| self.fleet.servers[leader].restart());
        if self.batches.is_multiple_of(KILL_LEADER_EVERY) {
            eprintln!("{:4} s: {} messages", self.started.elapsed().as_secs(), count(self.sender.sent.len()));
        }
    }

    /// Each listener meets the rollback in its own way. The first finds the store shorter than what it has read. The
    /// second is frozen until other messages have the sequences that it knows. The third is down, and misses a batch.
    fn roll_back(&mut self) {
        let [awake, frozen, down] = Role::ALL;
        let (backup, first) = (Backup::make(&mut self.fleet.servers), self.sender.sent.len());
        self.batch(None, false);
        self.catch_up(&Role::ALL);
        self.listeners[down as usize].kill();
        self.batch(None, false);
        self.catch_up(&[awake, frozen]);
        self.listeners[frozen as usize].process().signal(Signal::STOP);

        let before = self.last_sequence();
        backup.put_back(&mut self.fleet.servers);
        self.sender.roll_back(first);
        assert!(self.last_sequence() < before, "the store was not rolled back");
        self.batch(None, false);
        self.catch_up(&[awake]);
        while self.last_sequence() <= before {
            self.batch(None, false);
        }
        self.listeners[frozen as usize].process().signal(Signal::CONT);
        self.listeners[down as usize].start_again(&self.fleet.nodes[down as usize]);
        self.catch_up(&Role::ALL);
    }

    fn last_sequence(&self) -> u64 {
        store::info(&self.fleet.servers[0])["state"]["last_seq"].as_u64().unwrap()
    }

    fn sent_to(&self, role: Role) -> impl Iterator<Item = (usize, Sent)> {
        self.sender.sent.iter().copied().enumerate().filter(move |&(serial, _)| role.gets(serial))
    }

    fn owed(&self, role: Role) -> impl Iterator<Item = usize> {
        self.sent_to(role).filter(|&(_, sent)| sent == Sent::Stored).map(|(serial, _)| serial)
    }

    fn catch_up(&self, roles: &[Role]) {
        roles.iter().for_each(|&role| self.listeners[role as usize].wait_taken(self.owed(role)));
    }

    /// Prints the tables, and then fails on any fault.
    fn report(&self) {
        let fates = Role::ALL.map(|role| {
            let listener = &self.listeners[role as usize];
            let (sent, acts) = (self.sent_to(role).collect(), &role.acts(&self.fleet, listener));
            Evidence { sent, acts, interrupted: &listener.said().interrupted, keeps_order: role.concurrency() == 1 }
                .fates()
        });
        let with = |role: Role, fate| fates[role as usize].get(&fate).map_or(&[][..], Vec::as_slice);
        let kills = |role: Role| self.listeners[role as usize].kills;

        println!("\n| In {} s | Count |\n|---|---|", self.started.elapsed().as_secs());
        let line = |what: &str, number| println!("| {what} | {} |", count(number));
        let all = |kind| self.sender.sent.iter().filter(|&&sent| sent == kind).count();
        line("Messages sent", self.sender.sent.len());
        line("Of those, by `-s --keep`", self.sender.by_program);
        line("Never acknowledged", all(Sent::Unacknowledged));
        line("Acknowledged, and then taken from the store by the rollback", all(Sent::RolledBack));
        line("Kills of the stream's leader", self.sender.leader_kills);

        println!("\n| On the listener with | {} |\n|---|---|---|---|", Role::ALL.map(Role::title).join(" | "));
        let line =
            |what: &str, cell: &dyn Fn(Role) -> String| println!("| {what} | {} |", Role::ALL.map(cell).join(" | "));
        line("Kills", &|role| count(kills(role)));
        line("Messages for it", &|role| count(self.sent_to(role).count()));
        for (fate, what) in Fate::ALL {
            line(what, &|role| match fate {
                Fate::OutOfOrder if role.concurrency() > 1 => "no order is promised".into(),
                _ => count(with(role, fate).len()),
            });
        }

        for role in Role::ALL {
            for (fate, what) in Fate::ALL.into_iter().filter(|(fate, _)| fate.is_fault()) {
                let serials = with(role, fate);
                assert!(serials.is_empty(), "{}. {what}: {:?}", role.title(), &serials[..serials.len().min(20)]);
            }
            let given_up = with(role, Fate::InterruptedBeforeActing).len();
            assert!(
                given_up <= kills(role) * role.concurrency(),
                "{}: more were given up than had begun",
                role.title()
            );
        }
    }
}
