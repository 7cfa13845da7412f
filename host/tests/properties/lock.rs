//! The rules of a lock, in a simulated world where requests and answers are late, lost and repeated, and where holders
//! freeze and die.

use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, TestRng};
use remaphore::protocol::PrivateKey;
use remaphore::protocol::fleet::Signed;
use remaphore::protocol::lock::{Claim, Freeing, Lease, Record};

use crate::{Damage, seeded};

const LEASE_NS: u64 = 32_000_000;
const HOSTS: usize = 5;
const STEPS: usize = 3000;

fn claim(slots: u32, id: String) -> Claim {
    let (lock, destination, by) = ("backup".parse().unwrap(), "web1".into(), "pid 1".into());
    Claim { lock, slots, holder: id.clone(), id, destination, by, lease_ns: Some(LEASE_NS), time_ns: 0, fence: None }
}

#[derive(Clone)]
enum Request {
    Read,
    /// If the last sequence is still this one.
    Write(u64, Record),
}

enum Answer {
    Record(u64, Record),
    Stored,
    Refused,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Waiting,
    Holding(Lease),
    Leaving,
}

struct Host {
    claim: Claim,
    phase: Phase,
    /// The request whose answer counts. Each request has a number of its own.
    awaited: usize,
    /// When the awaited write was sent, and the fence of the hold in it.
    writing: Option<(u64, u64)>,
    /// While a command runs: when its watchdog kills it.
    kill_at: Option<u64>,
    frozen_until: u64,
    /// How far its wall clock is ahead.
    wall_ns: u64,
}

#[derive(Debug, Default)]
struct History {
    /// In the order in which the commands started.
    fences: Vec<u64>,
    most_at_once: usize,
    killed: usize,
}

struct World {
    random: TestRng,
    now_ns: u64,
    /// How far a server's clock may be ahead. Any write may meet another leader.
    skew_ns: u64,
    /// The last sequence, and the record as a reader sees it.
    stored: (u64, Record),
    hosts: Vec<Host>,
    sent: usize,
    requests: Vec<(usize, Request)>,
    answers: Vec<(usize, Answer)>,
    history: History,
}

impl World {
    fn run(seed: u64, slots: u32, skew_ns: u64) -> History {
        let mut world = Self {
            random: TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(4)),
            now_ns: 0,
            skew_ns,
            stored: (0, Record::empty("backup".parse().unwrap())),
            hosts: Vec::new(),
            sent: 0,
            requests: Vec::new(),
            answers: Vec::new(),
            history: History::default(),
        };
        world.hosts = (0..HOSTS).map(|_| world.new_host(slots)).collect();
        (0..STEPS).for_each(|_| world.step(slots));
        world.history
    }

    fn below(&mut self, end: usize) -> usize {
        self.random.next_u32() as usize % end
    }

    fn new_host(&mut self, slots: u32) -> Host {
        let (claim, wall_ns) = (claim(slots, self.random.next_u64().to_string()), self.random.next_u32().into());
        Host { claim, phase: Phase::Waiting, awaited: 0, writing: None, kill_at: None, frozen_until: 0, wall_ns }
    }

    fn step(&mut self, slots: u32) {
        let host = self.below(HOSTS);
        match self.below(1000) {
            0..150 => self.pass_time(),
            150..500 => self.serve(),
            500..850 => self.answer(),
            850..980 => self.ask(host),
            980..990 if self.hosts[host].kill_at.take().is_some() => self.enter(host, Phase::Leaving),
            990..996 => self.hosts[host].frozen_until = self.now_ns + self.below(2 * LEASE_NS as usize) as u64,
            // The watchdog kills the command of a holder that dies.
            996..998 => self.hosts[host] = self.new_host(slots),
            998 => self.free_a_slot(),
            _ => {}
        }
        let running = self.hosts.iter().filter(|host| host.kill_at.is_some()).count();
        self.history.most_at_once = self.history.most_at_once.max(running);
    }

    fn pass_time(&mut self) {
        self.now_ns += self.below(LEASE_NS as usize / 16) as u64;
        for host in &mut self.hosts {
            self.history.killed += usize::from(host.kill_at.take_if(|kill_at| *kill_at <= self.now_ns).is_some());
        }
    }

    /// The broker takes any request that is on its way. It may be lost, be taken again, or lose its answer.
    fn serve(&mut self) {
        if self.requests.is_empty() {
            return;
        }
        let (place, fate) = (self.below(self.requests.len()), self.below(10));
        let (number, request) = if fate == 0 { self.requests[place].clone() } else { self.requests.swap_remove(place) };
        let answer = match request {
            _ if fate == 1 => return,
            Request::Read => Answer::Record(self.stored.0, self.stored.1.clone()),
            Request::Write(last, _) if last != self.stored.0 => Answer::Refused,
            Request::Write(last, record) => {
                let ahead_ns = self.below(2) as u64 * self.skew_ns;
                self.stored = (last + 1, record.stored_at(self.now_ns + ahead_ns));
                Answer::Stored
            }
        };
        self.answers.extend((fate != 2).then_some((number, answer)));
    }

    fn send(&mut self, host: usize, request: Request, fence: Option<u64>) {
        self.sent += 1;
        (self.hosts[host].awaited, self.hosts[host].writing) = (self.sent, fence.map(|fence| (self.now_ns, fence)));
        self.requests.push((self.sent, request));
    }

    fn enter(&mut self, host: usize, phase: Phase) {
        (self.hosts[host].phase, self.hosts[host].awaited) = (phase, 0);
    }

    /// A host starts its next try, or gives up on an answer. A command whose lease is lost runs on until it is killed.
    fn ask(&mut self, host: usize) {
        let Host { phase, frozen_until, kill_at, awaited, .. } = self.hosts[host];
        match phase {
            _ if self.now_ns < frozen_until || (awaited != 0 && self.below(3) != 0) => {}
            Phase::Holding(_) if kill_at.is_none() => self.enter(host, Phase::Leaving),
            Phase::Holding(lease) if !(lease.renew_at()..lease.give_up_at()).contains(&self.now_ns) => {}
            _ => self.send(host, Request::Read, None),
        }
    }

    fn answer(&mut self) {
        if self.answers.is_empty() {
            return;
        }
        let place = self.below(self.answers.len());
        let host = self.hosts.iter().position(|host| host.awaited == self.answers[place].0);
        if host.is_some_and(|host| self.now_ns < self.hosts[host].frozen_until) {
            return;
        }
        let (_, answer) = self.answers.swap_remove(place);
        let Some(host) = host else { return };
        self.hosts[host].awaited = 0;
        match answer {
            Answer::Record(last, record) => self.write(host, last, record),
            Answer::Stored => self.take_stored(host),
            Answer::Refused => {}
        }
    }

    fn write(&mut self, host: usize, last: u64, record: Record) {
        let Host { claim, phase, wall_ns, .. } = &self.hosts[host];
        let next = match phase {
            // With no room, it writes the record anew, to learn whether a lease has ended.
            Phase::Waiting => Some(record.with_hold(claim, self.now_ns + wall_ns, |_| String::new()).unwrap_or(record)),
            Phase::Holding(_) => record.renewed(claim),
            Phase::Leaving => Some(record.without(|hold| hold.id == claim.id)),
        };
        let Some(next) = next else { return };
        let fence = next.hold_of(&claim.holder).map(|hold| hold.fence);
        self.send(host, Request::Write(last, next), fence);
    }

    fn take_stored(&mut self, place: usize) {
        let (host, now_ns) = (&mut self.hosts[place], self.now_ns);
        let lease = match (host.phase, host.writing) {
            (Phase::Waiting, Some((sent_ns, fence))) => {
                Lease::granted(LEASE_NS, sent_ns, now_ns).inspect(|_| self.history.fences.push(fence))
            }
            (Phase::Holding(lease), Some((sent_ns, _))) => lease.renewed(sent_ns, now_ns),
            (Phase::Leaving, _) => {
                let slots = host.claim.slots;
                return self.hosts[place] = self.new_host(slots);
            }
            (_, None) => None,
        };
        if let Some(lease) = lease {
            (host.phase, host.kill_at) = (Phase::Holding(lease), Some(lease.kill_at()));
        }
    }

    fn free_a_slot(&mut self) {
        let (last, record) = self.stored.clone();
        let Some(hold) = record.holds.first() else { return };
        let (lock, holder, destination) = (record.lock.clone(), "web1".into(), "admin".into());
        let freeing = Signed::new(Freeing { lock, fence: hold.fence, holder, destination, time_ns: 0 });
        self.sent += 1;
        self.requests.push((self.sent, Request::Write(last, record.freed(freeing))));
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn never_more_commands_run_than_there_are_slots(seed: u64, slots in 1..=3_u32) {
        let History { mut fences, most_at_once, .. } = World::run(seed, slots, LEASE_NS / 8);
        prop_assert!(most_at_once <= slots as usize, "{most_at_once} at once");
        // With several slots, a later grant may be the first to start.
        if slots > 1 {
            fences.sort();
        }
        prop_assert!(fences.is_sorted_by(|one, next| one < next), "{fences:?}");
    }

    #[test]
    fn a_changed_record_does_not_open(damage in Damage::with(&["null", "true", "0", ",", "\n"])) {
        let record = Record::empty("backup".parse().unwrap()).with_hold(&claim(2, "a".into()), 5000, |_| "proof".into());
        let (record, key) = (record.unwrap(), PrivateKey::from_seed(&[1; 32]));
        let signed = record.sign(&key);
        prop_assert_eq!(Record::open(&signed), Some(record));
        let changed = damage.apply(&signed);
        prop_assert!(changed == signed || Record::open(&changed).is_none());
    }
}

#[test]
fn the_simulation_fills_every_slot_and_loses_leases() {
    let histories: Vec<_> = (0..50).map(|seed| World::run(seed, 3, 0)).collect();
    let (grants, killed) = histories.iter().fold((0, 0), |sum, it| (sum.0 + it.fences.len(), sum.1 + it.killed));
    assert!(grants > 500 && killed > 200, "{grants} grants, {killed} killed");
    assert!(histories.iter().any(|history| history.most_at_once == 3));
}

#[test]
fn servers_whose_clocks_differ_by_a_quarter_of_the_lease_do_give_a_slot_twice() {
    assert!((0..400).any(|seed| World::run(seed, 1, LEASE_NS / 4).most_at_once > 1));
}
