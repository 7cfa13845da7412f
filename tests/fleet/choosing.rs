//! Lists, `--except` and `--dry-run`, with the nodes in `[ Peers ]`.

use std::collections::BTreeSet;

use harness::{Fleet, Folder, Key, Message, Server, Tap, reply_subject};
use serde_json::json;

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

fn tap_on_everything(fleet: &Fleet) -> Tap {
    let tap = fleet.tap();
    tap.subscribe(">");
    tap
}

/// The next message must be the first that the tap hears.
#[track_caller]
fn nothing_was_sent(fleet: &Fleet, tap: &Tap) {
    fleet.send(&["first"]);
    assert_eq!(tap.next().message().text(), "first");
}

/// Peers with no machine: `net.db0` and so on.
fn add_peers(fleet: &mut Fleet, count: usize) -> Vec<(String, Key)> {
    let peers: Vec<_> = (0..count).map(|serial| (format!("net.db{serial}"), Key::generate())).collect();
    fleet.admin.edit(|config| peers.iter().fold(config, |config, (name, key)| config.peer(name, key, "")));
    peers
}

#[test]
fn each_chosen_node_acts_once_and_no_other_does_even_under_dash_d() {
    let fleet = Fleet::of(3);
    let listeners = [fleet.listen_all(&["--json"]), fleet.listen_all(&["--json", "-d"])];
    let mut expected = [const { Vec::new() }; 3];
    for (choice, chosen) in [
        ("-D net.web1,net.web3", &[1, 3][..]),
        ("-D net.web2,net.web2,net.*2", &[2]),
        ("-D net.web1,net.*,**", &[1, 2, 3]),
        ("-D net.web2", &[2]),
        ("--except net.web2", &[1, 3]),
        ("--except net.web1,net.*2", &[3]),
        ("-D net.* --except net.web1 --except net.web3", &[2]),
        ("-D net.web1,net.web2 --except net.web2", &[1]),
    ] {
        for mode in ["-s", "-r", "-r --strict", "-r --json", "-r --batch 1"] {
            // Only a rolling run sends a lone pattern's message by name.
            if choice == "-D net.web2" && !mode.contains("--batch") {
                continue;
            }
            let line = format!("{mode} {choice}");
            let ended = fleet.admin.command(&words(&line)).args(&["--", &line]).run().exits(0);
            assert_eq!(ended.stderr, "", "{line}");
            for node in 1..=3 {
                let is_chosen = chosen.contains(&node);
                assert_eq!(ended.out().contains(&format!("net.web{node}")), is_chosen && mode != "-s", "{line}");
                expected[node - 1].extend(is_chosen.then(|| line.clone()));
            }
        }
    }
    fleet.send(&["last"]);
    for (listener, expected) in listeners.iter().flat_map(|all| all.iter().zip(&expected)) {
        listener.wait_out("last");
        assert_eq!(listener.acted_on(), [&expected[..], &["last".into()]].concat());
    }
}

#[test]
fn a_destination_with_two_keys_gets_one_message_and_both_may_answer() {
    let mut fleet = Fleet::of(2);
    let (spare, tap) = (Key::generate(), fleet.tap());
    fleet.admin.edit(|config| config.peer("net.web1", &spare, ""));
    tap.subscribe("remaphore.all");
    let (sender, request) = (fleet.admin.asking(&["--except", "net.web2"]).spawn(), tap.next());
    for (key, text) in [(&fleet.node().key, "0,old"), (&spare, "0,new")] {
        tap.publish(&reply_subject(&request.bytes), Message::reply(text).sign(key));
    }
    assert_eq!(sender.wait().exits(0).out(), "net.web1,0,old\nnet.web1,0,new\n");
    nothing_was_sent(&fleet, &tap);
}

#[test]
fn strict_and_a_rolling_run_count_only_the_chosen_in_the_order_of_the_list() {
    let fleet = Fleet::of(4);
    let _listeners = [(0, 0), (2, 7), (3, 0)]
        .map(|(node, code)| fleet.nodes[node].listen(&[&fleet.script(&format!("exit {code}"))]));
    let asked = fleet.ask(&words("--strict --except net.web2,net.web3")).exits(0);
    assert_eq!(asked.sorted_lines(), ["net.web1,0,", "net.web4,0,"]);
    assert_eq!(fleet.ask(&words("--strict --except net.web2")).exits(4).stderr, "remaphore: 1 of 3 failed: net.web3\n");
    let rolled =
        fleet.ask(&words("--json --batch 1 -D net.web4,net.web3,net.web1")).exits(4).says("1 of 3 skipped: net.web1");
    let lines: Vec<_> = rolled.json().iter().map(|line| json!([line["destination"], line["status"]])).collect();
    assert_eq!(json!(lines), json!([["net.web4", "ok"], ["net.web3", "failed"], ["net.web1", "skipped"]]));
}

#[test]
fn a_dry_run_prints_the_chosen_and_sends_nothing() {
    let fleet = Fleet::of(4);
    let tap = tap_on_everything(&fleet);
    let run = |line: &str| fleet.admin.command(&["--dry-run"]).args(&words(line)).run().exits(0);
    for mode in ["-s", "-r", "-r --strict", "-r --batch 2", "-r --group"] {
        let listed = run(&format!("{mode} -D net.web4,net.* --except net.web2"));
        assert_eq!((&*listed.out(), &*listed.stderr), ("net.web4\nnet.web1\nnet.web3\n", ""));
    }
    let line = |node: usize, wave| json!({"destination": format!("net.web{node}"), "key": fleet.nodes[node - 1].key.public, "wave": wave});
    assert_eq!(run("-r --json --batch 2 --except net.web2").json(), [line(1, 1), line(3, 1), line(4, 2)]);
    assert_eq!(run("-s --json -D net.web2").json(), [line(2, 1)]);
    assert_eq!(run("-s").says("a lone pattern also reaches any node that fits it").sorted_lines().len(), 4);
    nothing_was_sent(&fleet, &tap);
}

#[test]
fn a_choice_that_is_in_doubt_is_refused_with_nothing_sent() {
    let fleet = Fleet::of(3);
    let (tap, path) = (tap_on_everything(&fleet), &fleet.admin.config_path);
    let nobody = |typed, nearest| format!("no peer in {path} matches `{typed}`; the nearest is `{nearest}`");
    let empty = |flag| format!("{flag} has an empty pattern, as an unset variable or a stray comma leaves it");
    let wildcards = format!("--except {}", ["net.*1"; 257].join(","));
    let selectors = ["--where a"; 17].join(" ");
    for (flags, status, error) in [
        ("-D net.web1,net.wbe2", 3, nobody("net.wbe2", "net.web2")),
        ("-D net.web1,web3", 3, nobody("web3", "net.web3")),
        ("-D net.web1,ent.*", 3, nobody("ent.*", "net.*")),
        ("-D ten.** --except net.web1", 3, nobody("ten.**", "net.**")),
        (
            "-D net.web1,net.web2 -D **",
            2,
            "-D is given more than once: join all patterns in one list. Nothing was sent".into(),
        ),
        ("--except net.Web2", 3, format!("--except: {}", nobody("net.Web2", "net.web2"))),
        ("--except net.web1 --except web2", 3, format!("--except: {}", nobody("web2", "net.web2"))),
        ("--except net.web1,net.wb*", 3, format!("--except: {}", nobody("net.wb*", "net.web*"))),
        ("--except net.*", 3, "each word matches some node, but together they choose none".into()),
        ("-D net.web1 --except net.web1", 3, "each word matches some node, but together they choose none".into()),
        ("-D net.web1,", 2, empty("-D")),
        ("-D ,", 2, empty("-D")),
        ("--except=", 2, empty("--except")),
        ("--except net.web1,,net.web2", 2, empty("--except")),
        (&wildcards, 2, "--except may have 256 patterns with a wildcard".into()),
        (&selectors, 2, "--where may be given 16 times".into()),
        ("--where role=web", 2, format!("--where needs a fleet's labels, and {path} pins no fleet")),
        ("-D= --except net.web1", 2, "-D is empty, which means every node. Nothing was sent".into()),
        (
            "-D net.web1 -D ** --except net.web2",
            2,
            "-D is given more than once, and only the last counts: write `-D a,b` for both. Nothing was sent".into(),
        ),
    ] {
        for mode in ["-s", "-r -t 5s", "-r -t 5s --batch 1 --json", "-s --dry-run"] {
            let ended = fleet.admin.command(&words(mode)).args(&words(flags)).run().exits(status);
            assert_eq!((ended.out(), ended.stderr), (String::new(), format!("remaphore: {error}\n")), "{mode} {flags}");
        }
    }
    nothing_was_sent(&fleet, &tap);
}

#[test]
fn a_pattern_that_can_match_nothing_is_explained_with_the_name_that_was_meant() {
    let ended = Fleet::of(2).admin.command(&words("-s --except **.web2")).run().exits(3);
    ended.says("matches `**.web2` (`**` works only as the last segment); the nearest is `net.web2`");
}

#[test]
fn a_flag_after_the_payload_is_refused_beside_a_list_or_under_careful() {
    let mut fleet = Fleet::of(2);
    let tap = tap_on_everything(&fleet);
    for (careful, line, flag) in [
        ("no", "-s -D net.web1,net.web2 nginx --except net.web2", "--except"),
        ("yes", "-s nginx --except net.web2", "--except"),
        ("yes", "-s nginx --where role=web", "--where"),
        ("yes", "-s nginx --dry-run", "--dry-run"),
    ] {
        fleet.admin.edit(|config| config.set("careful", careful));
        let ended = fleet.admin.command(&words(line)).run().exits(2);
        ended.says(&format!("{flag} stands after the payload's first word")).says("Nothing was sent");
    }
    nothing_was_sent(&fleet, &tap);
}

#[test]
fn each_flag_is_refused_in_a_mode_that_would_ignore_it() {
    let fleet = Fleet::new();
    for (line, error) in [
        ("--except net.web1", "--except is for -s and -r"),
        ("--where role=web", "--where is for -s and -r"),
        ("--dry-run", "--dry-run is for -s and -r"),
        ("--group", "--group is for -r"),
        ("-s --group", "--group is for -r"),
    ] {
        fleet.admin.command(&words(line)).run().exits(2).says(error);
    }
}

#[test]
fn hundreds_of_chosen_nodes_each_get_one_message_and_each_reply_counts() {
    let mut fleet = Fleet::of(2);
    let (peers, listeners, tap) = (add_peers(&mut fleet, 600), fleet.listen_all(&["--json"]), fleet.tap());
    let chosen: BTreeSet<_> = peers.iter().map(|(name, _)| name.clone()).chain(["net.web1".into()]).collect();
    tap.subscribe("remaphore.all");
    fleet.send(&words("--except net.web2 sent"));
    let sent: Vec<_> = tap.collect(601).iter().map(|heard| heard.message()).collect();
    assert_eq!(BTreeSet::from_iter(sent.iter().map(|message| message.destination.clone())), chosen);
    assert!(sent.len() == 601 && sent.iter().all(|message| message.id == sent[0].id));

    let sender = fleet.admin.asking(&words("--strict -D net.db*,net.web1 asked")).spawn();
    let requests = tap.collect(601);
    // Another asker's reply is none of this one's business.
    tap.queue(&reply_subject(b"another request"), Message::reply("0,stray").sign(&peers[0].1));
    for ((name, key), request) in peers.iter().zip(&requests) {
        assert_eq!(&request.message().destination, name);
        tap.queue(&reply_subject(&request.bytes), Message::reply(format!("0,{name}")).sign(key));
    }
    tap.flush();
    let asked = sender.wait().exits(0);
    let mut expected: Vec<_> = peers.iter().map(|(name, _)| format!("{name},0,{name}")).collect();
    expected.push("net.web1,NO_DATA".into());
    expected.sort();
    assert_eq!((asked.sorted_lines(), &*asked.stderr), (expected, ""));
    fleet.ask(&["-D", "net.web*", "last"]).exits(0);
    assert_eq!(listeners[0].acted_on(), ["sent", "asked", "last"]);
    assert_eq!(listeners[1].acted_on(), ["last"]);
}

#[test]
fn a_payload_that_is_too_large_for_the_last_node_goes_to_none() {
    for others in [3, 300] {
        let mut fleet = Fleet::on(vec![Server::builder().config("max_payload: 4096").start()], 1);
        add_peers(&mut fleet, others);
        fleet.admin.edit(|config| config.peer(&"long".repeat(60), &Key::generate(), ""));
        let (tap, payload) = (tap_on_everything(&fleet), "x".repeat(3800));
        for mode in ["-s", "-r"] {
            let ended = fleet.admin.command(&[mode, "-t", "5s", "--except", "net.web1", &payload]).run().exits(3);
            ended.says("the payload has 3800 bytes").says("the server's limit is 4096 bytes");
        }
        nothing_was_sent(&fleet, &tap);
        fleet.send(&["-D", "net.db*,net.web1", &payload]);
    }
}

#[test]
fn each_shell_completes_the_flags() {
    let folder = Folder::new();
    folder.remaphorectl(&["generate", "out"]).run().exits(0);
    for (file, before) in [("bash/remaphore.bash", "--"), ("zsh/_remaphore", "--"), ("fish/remaphore.fish", "-l ")] {
        let script = folder.read(&format!("out/completions/{file}"));
        for flag in ["except", "where", "dry-run", "group"] {
            assert!(script.contains(&format!("{before}{flag}")), "{file} lacks {flag}");
        }
    }
}
