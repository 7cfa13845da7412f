//! The benchmark: which rows there are.

mod asking;
mod authoring;
mod fleet;
mod floor;
mod idle;
mod kept;
mod languages;
mod listening;
mod locks;
mod managed;
mod sending;
mod settings;

use std::time::Instant;

use clap::{Args, ValueEnum};
use harness::paths;

use self::settings::RunSettings;
use crate::figures::{self, TableLine};
use crate::machine;
use crate::measured::Side;

const ROUNDS: u16 = 5;

#[derive(Clone, Copy, ValueEnum)]
enum Row {
    /// Requests answered per second: builtin:echo against the original's script
    Burst,
    /// The same, one request at a time
    Latency,
    /// Listener CPU for a message meant for another node
    Foreign,
    /// Listener CPU for a request with no script
    NoScript,
    /// Script against script
    Script,
    /// The whole process of -s
    Send,
    /// Resident memory of a plain wait
    Memory,
    /// -r collecting the replies of 1,000 and of 10,000 nodes
    Collect,
    /// Listener CPU for a policy's reply, against one verify, one sign and one instance
    Floor,
    /// A Python policy against a python3 script
    Python,
    /// A JavaScript policy against a node script
    Js,
    /// From `policy new` to a passing test, and from an edit to the next result, in each language
    Authoring,
    /// Latency of a policy on an SDK, against the same policy with none
    Sdk,
    /// Wake-ups of an idle listener
    Idle,
    /// 100 and 1,000 listeners on a cluster of three servers
    Fleet,
    /// A revocation on 1,000 listeners of a managed fleet, against a ping
    Revoke,
    /// Deploying a Python policy to 20 listeners
    Deploy,
    /// -s with a managed fleet, against none
    PinnedSend,
    /// plan, apply and a listener, at 1,000, 10,000 and 100,000 members
    Members,
    /// The servers' deliveries for each node, under --batch 10 over 1,000 members
    Rolling,
    /// Choosing among 100,000 members, against only reading them
    Choose,
    /// --group over the replies of 1,000 and of 10,000 nodes
    Group,
    /// -s --keep, against -s
    KeptSend,
    /// Catching up on 10,000 kept messages, against a live burst, and the memory for 100,000
    CatchUp,
    /// A wait for one id among 100,000 kept messages, against among none
    KeptWait,
    /// job show for 10,000 nodes, against -r collecting their replies
    JobShow,
    /// An uncontended lock run, against etcdctl lock and consul lock
    Lock,
    /// From one holder of a lock to the next, against the same two
    HandOver,
    /// Serving 100 waiters for a lock, against 10
    LockQueue,
    /// Asking 10 nodes, and an idle node's cost, against serf query and consul exec
    Peers,
}

#[derive(Args)]
pub struct Options {
    /// Only these rows [default: all]
    rows: Vec<Row>,
    /// How often each side is measured [default: 5]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: Option<u16>,
    /// One round at small sizes: it shows that the rows work, and its figures mean little
    #[arg(long)]
    quick: bool,
}

impl RunSettings {
    fn measure(&self, row: Row) -> Vec<TableLine> {
        match row {
            Row::Burst => listening::burst(self),
            Row::Latency => listening::latency(self),
            Row::Foreign => listening::foreign(self),
            Row::NoScript => listening::no_script(self),
            Row::Script => listening::script(self),
            Row::Send => sending::send(self),
            Row::Memory => idle::memory(self),
            Row::Collect => sending::collect(self),
            Row::Floor => floor::measure(self),
            Row::Python => languages::measure(self, &languages::PYTHON),
            Row::Js => languages::measure(self, &languages::JAVASCRIPT),
            Row::Authoring => authoring::waits(self),
            Row::Sdk => authoring::sdk_latency(self),
            Row::Idle => idle::wake_ups(self),
            Row::Fleet => fleet::measure(self),
            Row::Revoke => managed::revoke(self),
            Row::Deploy => managed::deploy(self),
            Row::PinnedSend => managed::send(self),
            Row::Members => managed::growth(self),
            Row::Rolling => managed::rolling(self),
            Row::Choose => managed::choose(self),
            Row::Group => sending::group(self),
            Row::KeptSend => kept::send(self),
            Row::CatchUp => kept::catch_up(self),
            Row::KeptWait => kept::wait(self),
            Row::JobShow => kept::job_show(self),
            Row::Lock => locks::uncontended(self),
            Row::HandOver => locks::hand_over(self),
            Row::LockQueue => locks::queue(self),
            Row::Peers => asking::measure(self),
        }
    }
}

pub fn run(Options { rows, rounds, quick }: Options) {
    let mut sides = vec![Side::Ours];
    match paths::original() {
        Some(_) => sides.push(Side::Original),
        None => eprintln!("REMAPHORE_ORIGINAL is not set, so goals that compare with the original are not judged"),
    }
    let settings = RunSettings { sides, quick, rounds: rounds.unwrap_or(if quick { 1 } else { ROUNDS }).into() };
    let measure = |&row: &Row| {
        let (name, start) = (row.to_possible_value().unwrap().get_name().to_owned(), Instant::now());
        let (stolen, lines) = machine::stolen_during(|| settings.measure(row));
        eprintln!("{name} took {} s, of which a hypervisor took {stolen:.1} %", start.elapsed().as_secs());
        lines.iter().for_each(|line| eprintln!("  {line}"));
        (name, stolen, lines)
    };
    let (heading, rows) = (machine::describe(), if rows.is_empty() { Row::value_variants() } else { &rows });
    // The table waits for the end, since its first line judges the whole run.
    let (stolen, rows) = machine::stolen_during(|| Vec::from_iter(rows.iter().map(measure)));
    println!("{}\n\n{heading}", machine::run_mark(stolen, rows.iter().map(|row| row.1).fold(0.0, f64::max)));
    println!(
        "Each figure is the median of its rounds ({}), with the least and the most in brackets. \
         The baseline is the original, unless the measure names another.\n\n{}",
        settings.rounds,
        figures::HEADER
    );
    for (name, stolen_in_row, lines) in rows {
        lines.iter().for_each(|line| println!("| `{name}`{} | {line}", machine::row_mark(stolen, stolen_in_row)));
    }
    eprintln!("\nEvery reply was right.");
}
