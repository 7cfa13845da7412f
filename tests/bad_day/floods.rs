//! Floods of messages that do not count: each is accounted for, and the next good one is answered.
//!
//! Most are just large enough to pass the log's bound, and the `backlog` ones pass the backlog's. To measure
//! memory, `REMAPHORE_FLOOD=1000000` sets the size of the former, and `--nocapture` shows what each cost.

use std::time::Instant;

use harness::{Fleet, Key, Message, Process, Server, Signal, Tap, now_ns, wait_until};

use crate::{MIB, messages_in_log};

/// The bound that docs/limits.md states for messages that do not count, over an idle listener.
const MEMORY_BOUND: u64 = 256 * MIB;

fn chosen_size() -> Option<u64> {
    std::env::var("REMAPHORE_FLOOD").ok().map(|size| size.parse().unwrap())
}

/// On a crowded machine, a listener can fall so far behind that a server cuts it off.
pub fn patient_server() -> Server {
    Server::builder().config("max_pending: 2GB\nwrite_deadline: \"10m\"").start()
}

struct Flood {
    listener: Process,
    tap: Tap,
    fleet: Fleet,
}

impl Flood {
    fn new() -> Self {
        let fleet = Fleet::on(vec![patient_server()], 1);
        Self { listener: fleet.listen(&["--metrics", "127.0.0.1:0", &fleet.recorder()]), tap: fleet.tap(), fleet }
    }

    fn dropped(&self, reason: &str) -> u64 {
        self.listener.metric(&format!("remaphore_dropped_total{{reason=\"{reason}\"}}"))
    }

    /// Sends `size` messages with a good one on their heels, and gives the listener's log.
    fn run(&self, reason: &str, size: u64, message: impl Fn(u64) -> Vec<u8>) -> String {
        let (good, idle, start) = (self.fleet.signed("good"), self.listener.usage().rss, Instant::now());
        self.tap.subscribe(&harness::reply_subject(&good));
        (0..size).for_each(|number| self.tap.queue("remaphore.all", message(number)));
        self.tap.publish("remaphore.all", &good);
        let sent = start.elapsed();
        assert_eq!(self.tap.reply_to(&good).text(), "0,");
        let (late, overflow, grown) =
            (start.elapsed() - sent, self.dropped("overflow"), self.listener.usage().peak_rss - idle);
        println!(
            "{reason}: {size} in {sent:.1?}, answered {late:.1?} later, {overflow} unchecked, {} MiB more",
            grown / MIB
        );
        assert!(grown < MEMORY_BOUND, "it grew by {} MiB", grown / MIB);
        assert_eq!(self.dropped(reason) + overflow, size);
        assert_eq!(self.fleet.ran().iter().filter(|payload| *payload != "first").collect::<Vec<_>>(), ["good"]);
        let log = self.listener.stop().stderr;
        let periods = start.elapsed().as_secs() / 5 + 2;
        assert!(log.lines().count() as u64 <= 42 * periods, "{} lines", log.lines().count());
        log
    }

    /// The same, where the log must pass its bound, and still account for every message. Gives how many were checked.
    fn run_refused(&self, reason: &str, line: &str, size: u64, message: impl Fn(u64) -> Vec<u8>) -> u64 {
        let log = self.run(reason, size, message);
        assert!(log.contains(&format!("were not logged one by one: {reason}")), "{log}");
        let checked = messages_in_log(&log, line, reason);
        assert_eq!(checked + messages_in_log(&log, "unverified messages", "overflow"), size, "{log}");
        checked
    }

    /// Sends forgeries of `bytes` each while the listener is stopped, so that they come faster than it can check them.
    fn overflow_backlog(&self, size: u64, bytes: usize) -> u64 {
        let mut forged = self.fleet.signed("");
        forged.resize(bytes, b'x');
        self.listener.signal(Signal::STOP);
        let checked = self.run_refused("signature", "bad signature", size, |number| {
            if number == size - 1 {
                self.listener.signal(Signal::CONT);
            }
            forged.clone()
        });
        assert!(checked < size, "the backlog was never full");
        checked
    }
}

fn size() -> u64 {
    chosen_size().unwrap_or(5000)
}

/// Well-formed, timely and from a peer's key, but not what that peer signed.
fn forgery(genuine: &[u8], number: u64) -> Vec<u8> {
    [genuine, number.to_string().as_bytes()].concat()
}

#[test]
fn garbage_is_counted() {
    let commas = [b','; 100];
    let kinds: [&[u8]; 5] = [b"x", b"\xff\xfe\0\x1b[2J", &commas, &[b'1'; 300], b"key,signature,**,zz,00,ping,Q,"];
    Flood::new().run_refused("malformed", "malformed", size(), |number| kinds[number as usize % kinds.len()].into());
}

#[test]
fn empty_messages_are_counted() {
    Flood::new().run("filtered", size(), |_| Vec::new());
}

#[test]
fn forgeries_are_counted() {
    let flood = Flood::new();
    let genuine = flood.fleet.signed("");
    flood.run_refused("signature", "from ops.admin: bad signature", size(), |number| forgery(&genuine, number));
}

#[test]
fn replays_are_counted() {
    let flood = Flood::new();
    let first = flood.fleet.signed("first");
    flood.tap.request(&first);
    flood.run_refused("replay", "from ops.admin: replay", size(), |_| first.clone());
    assert_eq!(flood.fleet.ran(), ["first", "good"]);
}

#[test]
fn stale_messages_are_counted() {
    let flood = Flood::new();
    let stale = Message::new("ping").at(now_ns() / 2).sign(&flood.fleet.admin.key);
    flood.run_refused("skew", "behind", size(), |_| stale.clone());
}

#[test]
fn messages_from_strangers_are_counted() {
    let messages: Vec<_> = (0..1000).map(|_| Message::new("ping").asking().sign(&Key::generate())).collect();
    Flood::new().run_refused("unknown_key", "unknown key", size(), |number| messages[number as usize % 1000].clone());
}

#[test]
fn messages_for_other_nodes_are_counted_and_not_logged() {
    let flood = Flood::new();
    let message = Message::new("ping").to("net.web2").asking().sign(&flood.fleet.admin.key);
    let log = flood.run("filtered", size(), |_| message.clone());
    assert!(!log.contains("WARN"), "{log}");
}

#[test]
fn messages_of_the_largest_size_stay_within_the_memory_bound() {
    // Together they are larger than the bound.
    let size = chosen_size().map_or(300, |size| size / 200);
    Flood::new().run_refused("malformed", "malformed key", size, |_| vec![b'1'; MIB as usize]);
    let flood = Flood::new();
    let mut forged = flood.fleet.signed("");
    forged.resize(MIB as usize, b'x');
    flood.run_refused("signature", "bad signature", size, |_| forged.clone());
}

#[test]
fn a_backlog_of_64_mib_gives_up_its_oldest_messages_and_counts_them() {
    // Too few for the bound on their number. What fits is checked, and 96 bytes are added for each.
    assert!(Flood::new().overflow_backlog(60_000, 4000) >= 64 * MIB / 4096 - 1);
}

#[test]
fn a_backlog_of_65536_among_forgeries_gives_up_its_oldest_messages_and_counts_them() {
    // Too small for the bound on their bytes. The good message takes one of the places.
    assert!(Flood::new().overflow_backlog(160_000, 250) >= 65_535);
}

#[test]
fn the_count_is_logged_without_another_message_and_hides_no_other_kind() {
    let Flood { listener, tap, fleet: _fleet } = &Flood::new();
    (0..500).for_each(|_| tap.queue("remaphore.all", "garbage"));
    tap.post(&Message::new("ping").sign(&Key::generate()));
    listener.wait_log("unknown key");
    wait_until("the count", || messages_in_log(&listener.log(), "malformed", "malformed") == 500);
    assert!(listener.log().lines().count() < 100);
}

#[test]
fn a_listener_that_the_server_cuts_off_says_so_and_comes_back() {
    let fleet = Fleet::on(vec![Server::builder().config("max_pending: 2MB").start()], 1);
    let (listener, tap) = (fleet.listen(&[]), fleet.tap());
    listener.signal(Signal::STOP);
    wait_until("the server to lose patience", || {
        tap.publish("remaphore.all", vec![b'x'; MIB as usize]);
        fleet.servers[0].process().log().contains("Slow Consumer")
    });
    listener.signal(Signal::CONT);
    listener.wait_log("lost the connection");
    wait_answers(&fleet, &tap);
}

#[test]
fn a_broken_nats_header_costs_at_most_a_connection() {
    use std::io::{BufRead, BufReader, Write};

    let fleet = Fleet::new();
    let listener = fleet.listen(&[]);
    let mut socket = std::net::TcpStream::connect(fleet.servers[0].address()).unwrap();
    socket
        .write_all(
            b"CONNECT {\"verbose\":false,\"headers\":true}\r\nHPUB remaphore.all 5 6\r\n\xff\r\n\r\nx\r\nPING\r\n",
        )
        .unwrap();
    assert!(BufReader::new(socket).lines().any(|line| line.unwrap() == "PONG"));
    listener.wait_log("lost the connection");
    wait_answers(&fleet, &fleet.tap());
}

/// What is sent before the listener is back reaches nobody, so this keeps asking.
fn wait_answers(fleet: &Fleet, tap: &Tap) {
    wait_until("a reply", || {
        tap.post(&fleet.signed(""));
        !tap.heard().is_empty()
    });
}

#[test]
fn one_peers_flood_leaves_anothers_replay_window_alone() {
    let (mut fleet, loud) = (Fleet::on(vec![patient_server()], 1), Key::generate());
    // Even a verb that is refused takes a place in the window.
    fleet.nodes[0].edit(|config| config.peer("ops.loud", &loud, ""));
    let (listener, tap) = (fleet.listen(&["--metrics", "127.0.0.1:0", &fleet.recorder()]), fleet.tap());
    let (delayed, first) = (fleet.signed("delayed"), fleet.signed("first"));
    tap.request(&first);
    let [unseen, oldest] = [(); 2].map(|()| Message::new("ping").sign(&loud));
    tap.post(&oldest);
    // More than the 65,536 that are remembered of one peer.
    (0..66_000).for_each(|_| tap.queue("remaphore.all", Message::new("ping").sign(&loud)));
    tap.post(&first);
    tap.post(&oldest);
    // Only a window that has overflowed takes this one for a replay.
    tap.post(&unseen);
    tap.request(&delayed);
    assert_eq!(fleet.ran(), ["first", "delayed"]);
    assert_eq!(listener.metric("remaphore_dropped_total{reason=\"verb\"}"), 66_001);
    assert_eq!(listener.metric("remaphore_dropped_total{reason=\"replay\"}"), 3);
}
