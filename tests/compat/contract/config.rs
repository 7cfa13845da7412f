//! The config that both programs read.

use harness::{Message, Port, now_ns};

use super::{fails, fleet, listen, ran_until, start_listener};

#[test]
fn comments_case_repeats_unknown_keys_and_server_lists_are_read_alike() {
    let fleet = fleet(1);
    let (key, down) = (&fleet.admin.key, Port::free());
    let text = format!(
        "# a comment\n\nSERVER: {down}, nats://{down}\nServer: {}\ncredentials: {}\nsubject: other\n  Subject:site.a# here\n\
         colour: blue\n[ Unknown ]\ndestination: first\ndestination: me\nallow_skew: 10m\n\
         [IDENTITIES]\n{} {} [PING]\n[ peers ]\n# nobody yet\nme {} [ ping , deploy ]",
        fleet.servers[0].address(),
        fleet.path("unchecked.creds"),
        key.public,
        key.private(),
        key.public
    );
    let path = fleet.write("odd.conf", text);
    let _listener = start_listener(&fleet, fleet.node().command(&["-c", &path]));
    let tap = fleet.tap();
    tap.subscribe("site.a.*");
    assert_eq!(fleet.ask(&["-c", &path, "-D", "me"]).exits(0).out(), "me,NO_DATA\n");
    assert_eq!(tap.collect(2)[0].subject, "site.a.all");
}

#[test]
fn the_skew_is_3_s_when_absent_or_0() {
    let mut fleet = fleet(1);
    for line in ["0", ""] {
        fleet.nodes[0]
            .edit(|config| if line.is_empty() { config.unset("allow_skew") } else { config.set("allow_skew", line) });
        fleet.write("ran", "");
        let _listener = listen(&fleet, &[&fleet.recorder()]);
        let tap = fleet.tap();
        let send = |payload, time_ns| {
            tap.publish("remaphore.all", Message::new("ping").at(time_ns).payload(payload).sign(&fleet.admin.key))
        };
        send("old", now_ns() - 3_500_000_000);
        harness::wait_until("a timely message to count", || {
            send("timely", now_ns() + 2_500_000_000);
            !fleet.ran().is_empty()
        });
        assert_eq!(ran_until(&fleet, "timely")[0], "timely");
    }
}

#[test]
fn a_config_without_a_required_part_is_exit_2() {
    let fleet = fleet(1);
    let whole = fleet.admin.config.to_string();
    for (part, cause) in [
        ("server:", "no server"),
        ("credentials:", "no credentials"),
        ("destination:", "no destination"),
        (&fleet.admin.key.public, "no identity"),
    ] {
        let rest: Vec<_> = whole.lines().filter(|line| !line.starts_with(part)).collect();
        let path = fleet.write("partial.conf", rest.join("\n"));
        fails(&fleet.admin, &["-c", &path, "-s"], 2, cause);
        fails(fleet.node(), &["-c", &path], 2, cause);
    }
}
