//! Slips that would send a message to more nodes than were meant.

use harness::Fleet;

const SLIPS: [(&[&str], &str); 12] = [
    (&["-u", "-D", "net.web1", "nginx"], "-u takes -D as its value"),
    (&["nginx", "-Dnet.web1"], "`-Dnet.web1` is payload"),
    (&["–D", "net.web1", "nginx"], "`–D` is payload"),
    (&["-d", "net.web1", "nginx"], "-d is for listeners"),
    (&["-v", "restart", "nginx", "-D", "net.web1"], "-D stands after the payload's first word"),
    (&["nginx", "--batch=1"], "--batch stands after the payload's first word"),
    (&["-D", ""], "-D is empty, which means every node"),
    (&["-D="], "-D is empty, which means every node"),
    (&["-D", "net.web1", "-D", "**"], "-D is given more than once"),
    (&["nginx", "--dryrun"], "`--dryrun` is payload, and not --dry-run"),
    (&["—except", "net.web1"], "`—except` is payload, and not --except"),
    (&["-S", ""], "-S is empty"),
];

#[test]
fn a_slip_is_a_warning_and_under_careful_an_error_with_nothing_sent() {
    let mut fleet = Fleet::new();
    let (_listener, tap) = (fleet.listen(&[]), fleet.tap());
    for (args, slip) in SLIPS {
        fleet.ask(args).exits(0).says(slip).prints("net.web1,NO_DATA");
    }
    tap.subscribe("remaphore.all");
    fleet.admin.edit(|config| config.set("careful", "Yes"));
    for ((args, slip), mode) in SLIPS.into_iter().flat_map(|slip| [(slip, "-s"), (slip, "-r")]) {
        fleet.admin.command(&[mode]).args(args).run().exits(2).says(slip).says("Nothing was sent");
    }
    for payload in [&["--", "ls", "-d"][..], &["ls", "--", "-d"], &["ls", "-l", "-", "--all", "-5"]] {
        assert_eq!(fleet.admin.command(&["-s"]).args(payload).run().exits(0).stderr, "");
    }
    let payloads: Vec<_> = tap.collect(3).iter().map(|heard| heard.message().text()).collect();
    assert_eq!(payloads, ["ls -d", "ls -- -d", "ls -l - --all -5"]);
    // A script's own arguments are no slip.
    fleet.admin.listen(&["/bin/ls", "-d"]).stop().never_shows("WARN");
    fleet.admin.edit(|config| config.set("careful", "very"));
    fleet.ask(&[]).exits(2).says("careful must be `yes` or `no`");
}
