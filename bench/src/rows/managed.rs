//! A managed fleet on three servers: revoking, deploying, sending, rolling, choosing, and growing.

use std::fmt::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use harness::{Fleet, Folder, Key, Node, Server, ServerBuilder, http, paths, sha256_hex};

use super::fleet::Listeners;
use super::languages::BUILD_LIMIT;
use super::sending;
use super::settings::RunSettings;
use crate::figures::{Goal, Samples, TableLine, count, median};
use crate::measured::Side;
use crate::meter::{self, millis};
use crate::requests::payload;

const CHUNK_BYTES: usize = 256 << 10;

/// Gives the time in ms. The command must succeed.
fn ctl(fleet: &Fleet, args: &[&str]) -> f64 {
    let mut command = Command::new(paths::remaphorectl());
    command.args(["-c", &fleet.admin.config_path, "fleet"]).args(args).current_dir(fleet.dir());
    let start = Instant::now();
    let output = command.env("XDG_STATE_HOME", fleet.path("state")).output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    millis(start.elapsed())
}

fn append(fleet: &Fleet, text: &str) {
    fleet.write("fleet.toml", fleet.read("fleet.toml") + text);
}

fn members<'a>(all: impl Iterator<Item = (String, &'a Key)>, more: &str) -> String {
    all.fold(String::new(), |mut text, (name, key)| {
        writeln!(text, "\n[members.\"{name}\"]\nkey = \"{}\"\n{more}", key.public).unwrap();
        text
    })
}

/// Its nodes and its admin know each other through the fleet alone. `spare` more admins wait to be revoked.
fn found(nodes: usize, spare: usize) -> Fleet {
    found_on(Server::builder(), nodes, spare)
}

fn found_on(servers: ServerBuilder, nodes: usize, spare: usize) -> Fleet {
    let mut fleet = Fleet::on(servers.jetstream().cluster(), nodes);
    ctl(&fleet, &["init", "acme"]);
    let config = std::fs::read_to_string(&fleet.admin.config_path).unwrap();
    let pin = config.lines().find_map(|line| line.strip_prefix("fleet: ")).unwrap();
    let names: Vec<_> = fleet.nodes.iter().map(|node| node.destination.clone()).collect();
    fleet.admin.edit(|config| names.iter().fold(config.set("fleet", pin), |config, name| config.remove_peer(name)));
    fleet.nodes.iter_mut().for_each(|node| node.edit(|config| config.set("fleet", pin).remove_peer("ops.admin")));
    let (labels, admins) =
        ("labels = { role = \"web\", site = \"fra\" }", Vec::from_iter((0..spare).map(|_| Key::generate())));
    append(&fleet, &members(fleet.nodes.iter().map(|node| (node.destination.clone(), &node.key)), labels));
    append(&fleet, &members((0..).map(|serial| format!("ops.spare{serial}")).zip(&admins), "listens = false"));
    append(&fleet, "\n[[allow]]\nfrom = \"ops.*\"\nto = \"**\"\nverbs = [\"*\"]\n");
    ctl(&fleet, &["apply", "-t", "0"]);
    fleet
}

/// As on hosts of their own, no two share a folder.
fn listen(fleet: &Fleet) -> Listeners {
    Listeners::start(fleet, |node: &Node, command| {
        let own = |name| fleet.path(&format!("{name}/{}", node.destination));
        command.arg("--deployed").env("XDG_STATE_HOME", own("states")).env("CACHE_DIRECTORY", own("caches"));
    })
}

pub fn revoke(settings: &RunSettings) -> Vec<TableLine> {
    let nodes = settings.size(1_000);
    let fleet = found(nodes, settings.rounds);
    let _listeners = listen(&fleet);
    let mut expected: Vec<_> = fleet.nodes.iter().map(|node| format!("{},NO_DATA", node.destination)).collect();
    expected.sort();
    let (mut spare, both) = (0.., RunSettings { sides: vec![Side::Ours, Side::Original], ..*settings });
    let [revoking] = both.alternate(|side| match side {
        Side::Original => [sending::time_request(&fleet, "", &expected, || {})],
        Side::Ours => {
            ctl(&fleet, &["remove", &format!("ops.spare{}", spare.next().unwrap())]);
            [ctl(&fleet, &["apply", "-t", "2m"])]
        }
    });
    let measure = format!("A revocation, to the last of {} nodes' word, against one `-r` ping", count(nodes));
    vec![revoking.line(measure, "ms").goal(Goal::Within(3.0))]
}

pub fn send(settings: &RunSettings) -> Vec<TableLine> {
    let nodes = settings.size(1_000);
    let (mut fleet, both) = (found(nodes, 0), RunSettings { sides: vec![Side::Ours, Side::Original], ..*settings });
    let pinned = fleet.admin.config.to_string();
    fleet.admin.edit(|config| config.unset("fleet"));
    let plain = fleet.admin.config.to_string();
    let [time] = both.alternate(|side| {
        std::fs::write(&fleet.admin.config_path, side.pick(&pinned, &plain)).unwrap();
        let send = |payload: String| sending::time(&fleet, &["-s", &payload], || {}).0;
        [median(&(0..settings.size(50)).map(payload).map(send).collect::<Vec<_>>())]
    });
    vec![time.line(format!("`-s` with a fleet of {}, against none", count(nodes)), "ms").goal(Goal::Within(1.5))]
}

pub fn rolling(settings: &RunSettings) -> Vec<TableLine> {
    let nodes = settings.size(1_000);
    let fleet = found_on(Server::builder().config("http: \"127.0.0.1:-1\""), nodes, 0);
    let _listeners = listen(&fleet);
    let mut expected: Vec<_> = fleet.nodes.iter().map(|node| format!("{},NO_DATA", node.destination)).collect();
    expected.sort();
    let [deliveries, time] = settings.repeat(|| {
        let before = delivered(&fleet.servers);
        let (time, lines) = sending::time(&fleet, &["-r", "-t", "1m", "--batch", "10"], || {});
        assert!(lines == expected, "--batch printed {} lines for {nodes} nodes", lines.len());
        let each = (delivered(&fleet.servers) - before) as f64 / nodes as f64;
        assert!(each >= 2.0, "the servers counted less than a request and a reply for each node: {each}");
        [each, time]
    });
    let measure = format!("Deliveries to clients for each of {} members, under `--batch 10`", count(nodes));
    vec![deliveries.line(measure, "").goal(Goal::AtMost(3.0)), time.line("The whole rolling run", "ms")]
}

/// The messages that the servers have sent to clients, present and gone.
fn delivered(servers: &[Server]) -> u64 {
    let of_server = |server: &Server| {
        let monitor = server.process().wait_log("Starting http monitor on 127.0.0.1:");
        let page = http::get_body(monitor.rsplit(' ').next().unwrap(), "/connz?state=all&limit=1000000");
        let page: serde_json::Value = serde_json::from_str(&page).unwrap();
        let clients = page["connections"].as_array().unwrap();
        assert_eq!(page["total"], clients.len(), "the server left out some clients");
        clients.iter().map(|client| client["out_msgs"].as_u64().unwrap()).sum::<u64>()
    };
    servers.iter().map(of_server).sum()
}

pub fn choose(settings: &RunSettings) -> Vec<TableLine> {
    let size = settings.size(100_000);
    let (fleet, both) = (found(0, 0), RunSettings { sides: vec![Side::Ours, Side::Original], ..*settings });
    let mut chosen = Vec::new();
    for site in ["fra", "ams", "nyc", "sin"] {
        let keys: Vec<_> = (0..size / 4).map(|_| Key::generate()).collect();
        let names = (0..keys.len()).map(|serial| format!("net.{site}.web{serial}"));
        chosen.extend(names.clone().filter(|name| site != "sin" && !name.ends_with('7')));
        append(&fleet, &members(names.zip(&keys), &format!("labels = {{ role = \"web\", site = \"{site}\" }}")));
    }
    chosen.sort();
    ctl(&fleet, &["apply", "-t", "0"]);
    let dry_run = |side: Side| {
        let many = ["--where", "role=web,site in (fra,ams,nyc)", "--except", "net.*.web*7"];
        let one = ["-D", chosen[0].as_str()];
        let flags = side.pick(&many[..], &one);
        let (time, lines) = sending::time(&fleet, &[&["-r", "--dry-run"], flags].concat(), || {});
        assert!(lines == side.pick(&chosen[..], &chosen[..1]), "{flags:?} chose the wrong {} nodes", lines.len());
        [time]
    };
    // The first run may have to fetch the revision.
    dry_run(Side::Ours);
    let [time] = both.alternate(dry_run);
    let measure = format!("Choosing {} of {} members by label, against one by name", count(chosen.len()), count(size));
    vec![time.line(measure, "ms").goal(Goal::Within(2.0))]
}

pub fn deploy(settings: &RunSettings) -> Vec<TableLine> {
    let nodes = settings.size(20);
    let fleet = found(nodes, 0);
    fleet.remaphorectl(&["policy", "new", "--lang", "python", "hello"]).run().exits(0);
    fleet.remaphorectl(&["policy", "build", "hello"]).spawn().wait_within(BUILD_LIMIT).exits(0);
    let module = std::fs::read(fleet.path("hello/hello.wasm")).unwrap();
    let chunks: Vec<_> = module.chunks(CHUNK_BYTES).map(sha256_hex).collect();
    let (_listeners, tap) = (listen(&fleet), fleet.tap());
    tap.subscribe("$JS.API.DIRECT.GET.>");
    Server::settle(&fleet.servers);
    let apply = || {
        // With no cache, each compilation leaves a new file.
        drop(std::fs::remove_dir_all(fleet.path("caches")));
        let seconds = ctl(&fleet, &["apply", "-t", "30m"]) / 1e3;
        Server::settle(&fleet.servers);
        tap.flush();
        let reads = tap.take().into_iter().map(|heard| String::from_utf8(heard.bytes).unwrap());
        let reads = reads.filter(|read| chunks.iter().any(|chunk| read.contains(chunk))).count();
        // `apply` reads each chunk once, to see whether it is stored.
        let fetches = (reads as f64 / chunks.len() as f64 - 1.0) / nodes as f64;
        let compiled = fleet.nodes.iter().filter(|node| has_compiled(&fleet, node)).count();
        [seconds, fetches, compiled as f64 / nodes as f64].map(|sample| Samples::alone(vec![sample]))
    };
    append(&fleet, "\n[[deploy]]\npolicy = \"hello/policy.toml\"\nto = \"net.*\"\n");
    let [time, fetches, compiled] = apply();
    assert_eq!(compiled.ours, [1.0], "a node shares its cache, so the count of compilations shows nothing");
    let answers = sending::time(&fleet, &["-r", "-t", "1m", "-v", "hello", "you"], || {}).1;
    assert_eq!(answers.iter().filter(|line| line.ends_with(",0,Hello, you")).count(), nodes);
    fleet.write("hello/policy.toml", fleet.read("hello/policy.toml") + "\n[limits]\ntime = \"9s\"\n");
    let [time_again, fetches_again, compiled_again] = apply();
    vec![
        time.line(format!("Deploying a Python policy of {} MB to {nodes} nodes", module.len() / 1_000_000), "s"),
        fetches.line("Fetches of its module, for each node", "").goal(Goal::AtMost(1.0)),
        compiled.line("Compilations, for each node", "").goal(Goal::AtMost(1.0)),
        time_again.line("Deploying a change to its manifest", "s"),
        fetches_again.line("Fetches of its module then", "").goal(Goal::AtMost(0.0)),
        compiled_again.line("Compilations then", "").goal(Goal::AtMost(0.0)),
    ]
}

fn has_compiled(folder: &Folder, node: &Node) -> bool {
    let cache = std::fs::read_dir(folder.path(&format!("caches/{}", node.destination)));
    cache.into_iter().flatten().any(|entry| entry.unwrap().file_name().to_string_lossy().starts_with("v1-"))
}

pub fn growth(settings: &RunSettings) -> Vec<TableLine> {
    let sizes = [1_000, 10_000, 100_000].map(|members| settings.size(members));
    let all = sizes.map(|members| of_size(settings, members));
    let measures = [("`plan`", "ms"), ("`apply`", "ms"), ("A listener's first start", "ms"), ("Its memory", "MB")];
    let mut lines = Vec::new();
    for (place, (measure, unit)) in measures.into_iter().enumerate() {
        for step in 1..sizes.len() {
            let samples = Samples { ours: all[step][place].ours.clone(), baseline: all[step - 1][place].ours.clone() };
            let measure = format!("{measure} at {} members, against {}", count(sizes[step]), count(sizes[step - 1]));
            lines.push(samples.line(measure, unit).goal(Goal::Within(12.0)));
        }
    }
    lines
}

fn of_size(settings: &RunSettings, size: usize) -> [Samples; 4] {
    let fleet = found(1, settings.rounds);
    let keys: Vec<_> = (2 + settings.rounds..size).map(|_| Key::generate()).collect();
    let names = (0..).map(|serial| format!("net.db{serial}"));
    append(&fleet, &members(names.zip(&keys), "labels = { role = \"db\", site = \"ams\" }"));
    ctl(&fleet, &["apply", "-t", "0"]);
    let mut spare = 0..;
    settings.repeat(|| {
        let serial = spare.next().unwrap();
        ctl(&fleet, &["remove", &format!("ops.spare{serial}")]);
        let (plan, apply) = (ctl(&fleet, &["plan"]), ctl(&fleet, &["apply", "-t", "0"]));
        let run = fleet.node().command(&[]).env("XDG_STATE_HOME", fleet.path(&format!("states/{serial}")));
        let (spawned, listener) = (Instant::now(), run.spawn());
        while !listener.log().contains("Ready") {
            assert!(listener.is_running(), "the listener did not get ready");
            std::thread::sleep(Duration::from_micros(500));
        }
        let start = millis(spawned.elapsed());
        assert!(listener.log().contains(&format!("revision {}, as the member", serial + 4)), "{}", listener.log());
        [plan, apply, start, meter::resident(listener.pid())]
    })
}
