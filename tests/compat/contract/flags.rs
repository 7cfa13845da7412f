//! Each short flag, Go's ways to spell one, and the exit statuses.

use harness::{Key, Run, takes_seconds};

use super::{fails, fleet, listen, ran_until, start_listener};

#[test]
fn a_sender_reads_every_spelling() {
    let fleet = fleet(1);
    let tap = fleet.tap();
    tap.subscribe("remaphore.*");
    for (line, expected) in [
        (&["-s"][..], "all ** ping "),
        (&["--s", "--v", "a", "--D=x.y", "-S=blue"], "blue x.y a "),
        (&["-s=true", "-r=false", "-v=a=b"], "all ** a=b "),
        (&["-r", "-s=1", "-r=F", "-v", "a", "-v", "b"], "all ** b "),
        (&["-s", "-v", " , a , b"], "all ** a "),
        (&["-s", "-v", "-r", "-D", "--"], "all -- -r "),
        (&["-s", "-D", "=x", "-v==y"], "all =x =y "),
        (&["-s", "-D", "x", "-D", "", "-p", "", "-u=", "-v", "", "-S="], "all ** ping "),
        (&["-s", "-o", "-d", "-t", "1h2m3s4ms5us6µs7ns"], "all ** ping "),
        (&["-s", "-t=.5h", "--t", "1.5h", "-t", "-5s", "-t", "0"], "all ** ping "),
        (&["-s", "a", "-v", "b", "--", "--help"], "all ** ping a -v b -- --help"),
        (&["-s", "--", "-v", "--"], "all ** ping -v --"),
        (&["-s", "-", "-r"], "all ** ping - -r"),
        (&["-s", "", "a  b", ""], "all ** ping  a  b "),
    ] {
        assert_eq!(fleet.admin.command(line).run().exits(0).out(), "");
        let (heard, channel) = (tap.next(), "remaphore.".len()..);
        let sent = heard.message();
        assert_eq!(format!("{} {} {} {}", &heard.subject[channel], sent.destination, sent.verb, sent.text()), expected);
        assert!(sent.id.len() == 12 && !sent.wants_reply, "{line:?}");
    }
}

#[test]
fn a_wrong_command_line_is_exit_2_on_either_side() {
    let fleet = fleet(1);
    for (line, cause) in [
        (&["-x"][..], "unknown flag -x"),
        (&["-od"], "unknown flag -od"),
        (&["---o"], "unknown flag"),
        (&["-t5s"], "unknown flag"),
        (&["-t"], "-t needs a value"),
        (&["-t", ""], "`` is not a duration"),
        (&["-t", "5"], "`5` is not a duration"),
        (&["-t", "1d"], "`1d` is not a duration"),
        (&["-t", "soon", "-t", "1s"], "`soon` is not a duration"),
        (&["-o=yes"], "true or false"),
        (&["-c", ""], "-c needs a path"),
        (&["-c", "missing.conf"], "No such file"),
        (&["-r", "-s"], "-r and -s exclude each other"),
        (&["-d", "-D", "x"], "-d and -D exclude each other"),
        (&["-p", "short"], "not 32 bytes"),
    ] {
        fails(fleet.node(), line, 2, cause);
        fails(&fleet.admin, &[&["-s"], line].concat(), 2, cause);
    }
}

#[test]
fn a_message_that_cannot_be_sent_is_exit_3() {
    let mut fleet = fleet(1);
    fleet.admin.edit(|config| {
        config.identities[0].1 = "ping".into();
        config
    });
    let stranger = Key::generate().public;
    for (line, cause) in [
        (&["-r", "-D", "nobody"][..], "no peer in"),
        (&["-s", "-v", "deploy"], "no identity may use the verb `deploy`"),
        (&["-s", "-p", &stranger], "the config has no identity"),
        (&["-s", "-D", "a,b"], "matches `a`"),
    ] {
        fails(&fleet.admin, line, 3, cause);
    }
}

#[test]
fn dash_p_and_default_identity_choose_the_key() {
    let mut fleet = fleet(1);
    let (first, second) = (fleet.admin.key.public.clone(), Key::generate());
    fleet.admin.edit(|config| config.identity(&second, "*"));
    let tap = fleet.tap();
    tap.subscribe("remaphore.all");
    fleet.send(&[]);
    fleet.send(&["-p", &second.public]);
    fleet.admin.edit(|config| config.set("default_identity", &second.public));
    fleet.send(&[]);
    let signers: Vec<_> = tap.collect(3).iter().map(|heard| heard.signer()).collect();
    assert_eq!(signers, [first, second.public.clone(), second.public]);
}

#[test]
fn a_listener_takes_only_what_its_flags_let_through() {
    let mut fleet = fleet(1);
    let other = Key::generate();
    fleet.admin.edit(|config| config.identity(&other, "*"));
    fleet.nodes[0].edit(|config| config.peer("ops.other", &other, "*"));
    let (long, longer) = ("a_rather_long_id", "a_rather_long_id_too");
    for (flags, passed_over, taken) in [
        (&["-o"][..], &["-D", "elsewhere"][..], &["-D", "net.*"][..]),
        (&["-o=true", "-v", "a, b ,c"], &["-v", "B"], &["-v", "b"]),
        (&["--o", "-p", &other.public], &[], &["-p", &other.public]),
        (&["-u", "done"], &["-u", "done2"], &["-u", "done"]),
        (&["-o=false", "-u", long], &["-u", longer], &["-u", long]),
        (&["-o", "-D", "alias"], &["-D", "net.web1"], &["-D", "alias"]),
        (&["-o", "-D", "a.*"], &["-D", "a.b"], &["-D", "a.*"]),
        (&["-o", "-d", "-v", "a"], &[], &["-v", "a", "-D", "elsewhere"]),
        (&["-o", "-S", "blue"], &[], &["-S", "blue"]),
        (&["-o", "-t", "0", "-D", "", "-p", "", "-u", "", "-v", "", "-S", "", "--"], &["-S", "blue"], &[]),
    ] {
        fleet.write("ran", "");
        let listener = listen(&fleet, &[flags, &[&fleet.recorder()]].concat());
        fleet.send(&[passed_over, &["passed over"]].concat());
        fleet.send(&[taken, &["taken"]].concat());
        assert_eq!(listener.wait().exits(0).out(), "");
        assert_eq!(fleet.ran(), ["taken"], "{flags:?}");
    }
}

#[test]
fn under_dash_o_the_script_runs_exactly_once() {
    let fleet = fleet(1);
    let listener = listen(&fleet, &["-o", &fleet.recorder()]);
    fleet.send(&["hold"]);
    fleet.send(&["second"]);
    ran_until(&fleet, "hold");
    fleet.release();
    listener.wait().exits(0);
    assert_eq!(fleet.ran(), ["hold"]);
}

#[test]
fn every_instance_on_a_host_is_released_by_one_message() {
    let fleet = fleet(1);
    let waits = [(); 3].map(|()| listen(&fleet, &["-u", "upload_done"]));
    fleet.send(&["-u", "upload_done"]);
    for wait in waits {
        assert_eq!(wait.wait().exits(0).out(), "");
    }
}

#[test]
fn dash_t_is_exit_1_if_nothing_came() {
    let fleet = fleet(1);
    for (node, mode) in [(fleet.node(), "-o"), (&fleet.admin, "-r")] {
        assert_eq!(takes_seconds(5, || node.command(&[mode, "-t", "5s"]).run()).exits(1).out(), "");
    }
}

#[test]
fn dash_t_ends_a_running_script_and_is_exit_0_since_a_message_came() {
    let fleet = fleet(1);
    takes_seconds(5, || {
        let listener = listen(&fleet, &["-t", "5s", &fleet.script("echo $$ > pid; exec sleep 600")]);
        fleet.send(&[]);
        listener.wait().exits(0)
    });
    assert!(!harness::is_running(fleet.wait_file("pid").parse().unwrap()));
}

#[test]
fn dash_capital_c_prints_a_config_that_works_with_a_fresh_key() {
    let fleet = fleet(1);
    let print = || Run::new(&fleet.admin.program).arg("-C").run().exits(0).out();
    let example = print();
    let key = example.lines().find_map(|line| line.strip_prefix("default_identity: ")).unwrap();
    assert!(!print().contains(key));
    let ours = example
        .replace("nats://natsserver:4222", &fleet.servers[0].url())
        .replace("/path/to/credentials/file", &fleet.path("unchecked.creds"))
        .replace("allow_skew: 5s", "allow_skew: 10m");
    assert!(ours.starts_with(&format!("server: {}\n", fleet.servers[0].url())));
    let path = fleet.write("example.conf", format!("{ours}me {key} [ping]\n"));
    let _listener = start_listener(&fleet, fleet.node().command(&["-c", &path]));
    assert_eq!(fleet.ask(&["-c", &path]).exits(0).out(), "me,NO_DATA\n");
}
