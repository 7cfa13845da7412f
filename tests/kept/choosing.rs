//! A kept message is for the same listeners as a plain one.

use crate::site::{Site, acted_in_all, words};

#[test]
fn patterns_lists_and_except_choose_the_same_nodes_early_and_late() {
    let site = Site::of(3);
    let early = [1, 2, 3].map(|number| site.serve_on(number, "--json"));
    for line in ["-D net.*1 a", "-D net.web1,net.web2 b", "--except net.web2 c", "d"] {
        site.keep(line);
    }
    site.detach("-D net.web2,net.web3 e");
    let late = |node: &harness::Node| node.listen(&["--since", "1h", "--json", "--state-dir", &node.destination]);
    let late: Vec<_> = site.nodes.iter().map(late).collect();
    for listeners in [&early[..], &late] {
        let acted: Vec<_> = listeners.iter().map(|listener| acted_in_all(&site, listener, "").concat()).collect();
        assert_eq!(acted, ["abcd", "bde", "cde"]);
    }
}

#[test]
fn a_listeners_filters_hold() {
    let mut site = Site::of(2);
    let (other, key) = (site.nodes[1].key.clone(), site.admin.key.public.clone());
    site.nodes[0].edit(|config| config.peer("net.web2", &other, "ping"));
    for line in ["a", "-S blue b", "-v deploy c", "-D db.x d"] {
        site.keep(line);
    }
    site.nodes[1].send(&words("--keep 1h e"));
    site.nodes[1].send(&words("--keep 1h -v deploy forbidden"));
    let table = [
        ("", "", "ace"),
        ("-v deploy", "-v deploy", "c"),
        (&*format!("-p {key}"), "", "ac"),
        ("-d", "", "acde"),
        ("-D db.x", "", "acde"),
        ("-S blue", "-S blue", "b"),
    ];
    for (number, (flags, mark, expected)) in table.iter().enumerate() {
        let listener = site.listen(&words(&format!("--since 1h --json --state-dir state{number} {flags}")));
        assert_eq!(acted_in_all(&site, &listener, mark).concat(), *expected, "{flags}");
    }
}

#[test]
fn a_listener_for_any_destination_takes_no_job_of_another_node() {
    let site = Site::of(2);
    let _listener = site.record("-d");
    site.detach("-D net.web2 theirs");
    site.outcome(&site.detach("-D net.web1 ours")).exits(0);
    assert_eq!(site.ran_in_all(), ["ours"]);
}
