//! The soak of locks: 20 contenders on three servers, while holders, waiters and leaders are killed and frozen.

mod contenders;
mod history;
pub mod occupant;

use std::time::{Duration, Instant};

use harness::{Fleet, Server, wait_until};

use self::contenders::Contenders;
use self::history::Verdict;
use crate::figures::{count, number};
use crate::kept::store;
use crate::machine;

/// Its last eighth is all the time that a loaded machine has to carry out a kill.
const LEASE: Duration = Duration::from_secs(3);
const SLOTS: [usize; 2] = [1, 3];
const CONTENDERS_EACH: usize = 10;
const STREAMS: [&str; 2] = ["remaphore_locks", "remaphore_waiters"];

struct Soak {
    locks: [Contenders; 2],
    fleet: Fleet,
    rounds: usize,
}

/// Runs whole rounds, so that even the shortest soak has every kind of trouble.
pub fn run(time: Duration) {
    let heading = machine::describe();
    let fleet = store::fleet_on(Server::builder().jetstream().cluster(), SLOTS.len() * CONTENDERS_EACH);
    let mut nodes = fleet.nodes.chunks(CONTENDERS_EACH);
    let locks = SLOTS.map(|slots| Contenders::new(nodes.next().unwrap(), slots));
    let (mut soak, started) = (Soak { locks, fleet, rounds: 0 }, Instant::now());
    soak.see_progress();
    while soak.rounds == 0 || started.elapsed() < time {
        soak.trouble_contenders();
        soak.trouble_leaders();
        soak.rounds += 1;
        let finished = soak.locks.iter().map(|lock| lock.finished).sum();
        eprintln!("{:4} s: {} commands have finished", started.elapsed().as_secs(), count(finished));
    }
    wait_until("the last runs to end", || {
        soak.locks.iter_mut().for_each(|lock| lock.tend(false));
        soak.locks.iter().all(Contenders::have_ended)
    });
    println!("{heading}");
    soak.report(started.elapsed());
}

impl Soak {
    fn trouble_contenders(&mut self) {
        // These two are taken blindly, so they may be at any step. Most are waiting.
        for lock in &mut self.locks {
            lock.kill(self.rounds % CONTENDERS_EACH);
            lock.freeze((self.rounds + 1) % CONTENDERS_EACH, Self::freezing_time(self.rounds));
        }
        self.see_progress();
        self.with_holders(Contenders::kill);
        self.see_progress();
        self.with_holders(|lock, holder| lock.freeze(holder, LEASE * 3 / 2));
        self.see_progress();
    }

    fn trouble_leaders(&mut self) {
        let leader = store::leader(&self.fleet.servers, STREAMS[self.rounds % 2]);
        self.stay_in_some_rounds();
        self.fleet.servers[leader].kill();
        self.see_progress();
        self.fleet.servers[leader].restart();

        let leader = store::leader(&self.fleet.servers, STREAMS[self.rounds % 2]);
        self.stay_in_some_rounds();
        self.fleet.servers[leader].freeze();
        let thaws_at = Instant::now() + Self::freezing_time(self.rounds);
        self.wait("the thaw", |_| thaws_at <= Instant::now());
        self.fleet.servers[leader].thaw();
        self.see_progress();
    }

    /// In turn: less than a lease, more, and so long that a waiter is passed over and a new leader is elected.
    fn freezing_time(round: usize) -> Duration {
        [LEASE / 3, LEASE * 3 / 2, LEASE * 4][round % 3]
    }

    /// A leader's trouble then meets renewals, and in the other rounds grants and releases.
    fn stay_in_some_rounds(&mut self) {
        if self.rounds % 4 >= 2 {
            self.with_holders(|_, _| {});
        }
    }

    /// Does this to a holder of each lock, whose command would stay for two leases.
    fn with_holders(&mut self, act: impl Fn(&mut Contenders, usize)) {
        self.locks.iter().for_each(Contenders::ask_to_stay);
        let mut is_done = [false; SLOTS.len()];
        self.wait("a holder that stays", |locks| {
            for (lock, is_done) in locks.iter_mut().zip(&mut is_done).filter(|(_, is_done)| !**is_done) {
                *is_done = lock.stayer().map(|holder| act(lock, holder)).is_some();
            }
            !is_done.contains(&false)
        });
    }

    /// Waits until none is frozen, and each lock has served as many as contend for it.
    fn see_progress(&mut self) {
        let due = self.locks.each_ref().map(|lock| lock.finished + CONTENDERS_EACH);
        self.wait("more grants of each lock", |locks| {
            locks.iter().zip(due).all(|(lock, due)| lock.are_thawed() && lock.finished >= due)
        });
    }

    fn wait(&mut self, what: &str, mut holds: impl FnMut(&mut [Contenders]) -> bool) {
        wait_until(what, || {
            self.locks.iter_mut().for_each(|lock| lock.tend(true));
            holds(&mut self.locks)
        });
    }

    /// Prints the table, and then fails on any fault.
    fn report(&self, time: Duration) {
        let locks = self.locks.each_ref().map(|lock| (lock, Verdict::of(&lock.folder.read("history"), lock.slots)));
        let line = |what: &str, cell: &dyn Fn(&Contenders, &Verdict) -> String| {
            println!("| {what} | {} |", locks.each_ref().map(|(lock, verdict)| cell(lock, verdict)).join(" | "));
        };
        println!();
        line(&format!("In {} s", time.as_secs()), &|lock, _| format!("`-n {}`", lock.slots));
        println!("|---|---|---|");
        line("Contenders", &|_, _| count(CONTENDERS_EACH));
        for victim in ["a holder", "a contender at any step", "a stream's leader, which both locks share"] {
            line(&format!("Kills and freezes of {victim}"), &|_, _| format!("{0} and {0}", self.rounds));
        }
        line("Commands that entered", &|_, verdict| count(verdict.entries));
        line("Of those, ended before their exit", &|_, verdict| count(verdict.entries - verdict.exits));
        line("Runs that reported a lost lease", &|lock, _| count(lock.lost_leases));
        line("Runs that failed before they had a slot", &|lock, _| count(lock.turned_away));
        line("The longest time with no entry", &|_, it| format!("{} s", number(it.longest_gap_ns as f64 / 1e9)));
        line("The most at once", &|_, verdict| count(verdict.most_at_once));
        for (at, (what, _)) in locks[0].1.faults().into_iter().enumerate() {
            line(what, &|_, verdict| count(verdict.faults()[at].1.len()));
        }

        for (Contenders { slots, finished, lost_leases, .. }, verdict) in &locks {
            for (what, fences) in verdict.faults() {
                assert!(fences.is_empty(), "-n {slots}. {what}: {:?}", &fences[..fences.len().min(20)]);
            }
            assert!(verdict.exits >= *finished, "-n {slots}: a run exited 0, and its command had not finished");
            assert!(verdict.most_at_once == *slots, "-n {slots}: the lock was never full");
            assert!(*lost_leases > 0 && verdict.entries > verdict.exits, "-n {slots}: no command lost its lease");
        }
    }
}
