//! `--where`, with lists and `--except`, over a fleet's members.

use harness::Key;
use harness::acme::{Acme, Host, WEB1, WEB2};
use serde_json::json;

const WEB3: &str = "acme.web.web3";
const DB1: &str = "acme.db.db1";

fn labelled() -> (Acme, [Host; 4]) {
    Acme::with_nodes([
        (WEB1, "role=web,site=fra"),
        (WEB2, "role=web,site=ams,canary=yes"),
        (WEB3, "role=web"),
        (DB1, "role=db,site=fra"),
    ])
}

#[test]
fn a_dry_run_shows_what_each_kind_of_term_chooses_and_sends_nothing() {
    let (acme, _nodes) = labelled();
    acme.write("node.conf", format!("{}\nlegacy.web9 {} []\n", acme.read("node.conf"), Key::generate().public));
    let tap = acme.tap_on_requests();
    for (flags, chosen) in [
        (&["--where", "role=web"][..], &[WEB1, WEB2, WEB3][..]),
        (&["--where", "role==web, site in (fra, ams), !canary"], &[WEB1]),
        (&["--where", "site"], &[DB1, WEB1, WEB2]),
        (&["--where", "!canary"], &[DB1, WEB1, WEB3]),
        (&["--where", "site!=fra"], &[WEB2]),
        (&["--where", "site notin (ams)"], &[DB1, WEB1]),
        (&["--where", "role=web", "--where", "site=fra"], &[WEB1]),
        (&["--where", "site=fra", "-D", "acme.web.*,acme.db.*"], &[WEB1, DB1]),
        (&["--where", "role=web", "--except", "acme.*.*2,acme.admin.alice"], &[WEB1, WEB3]),
        (&["--except", "acme.web.*"], &["legacy.web9", DB1]),
    ] {
        for mode in ["-s", "-r"] {
            let listed = acme.command(&format!("{mode} --dry-run")).args(flags).run().exits(0);
            assert_eq!(Vec::from_iter(listed.out().lines()), chosen, "{flags:?}");
        }
    }
    for rest in ["--where role=web !canary", "--where role=web site=ams", "--where role != db", "--where site in (ams)"]
        .map(String::from)
        .into_iter()
        .chain([format!("--except {WEB2} acme.db.*"), format!("--except {WEB2} ,x")])
    {
        acme.command(&format!("-s {rest} nginx")).run().exits(3).says("which looks like more of the choice");
    }
    acme.command("-s --dry-run --where role=web -- site=ams").run().exits(0).prints(WEB2);
    acme.command("-s first").run().exits(0);
    assert_eq!(tap.next().message().text(), "first");
}

#[test]
fn only_the_chosen_members_act_each_once_and_no_selector_travels() {
    let (acme, nodes) = labelled();
    let (listeners, tap) = (nodes.each_ref().map(|node| node.listen("--json")), acme.tap_on_requests());
    let any_destination = nodes[1].listen("--json -d");
    let choice = "--where role=web --except acme.web.web2";
    acme.command(&format!("-s {choice} sent")).run().exits(0);
    for (flags, payload) in [("", "asked"), ("--strict", "strict"), ("--batch 50%", "rolled")] {
        let asked = acme.ask(&format!("{choice} {flags} {payload}")).exits(0);
        assert_eq!(asked.sorted_lines(), [WEB1, WEB3].map(|name| format!("{name},NO_DATA")));
    }
    let group = json!({"destinations": [WEB1, WEB3], "status": "unhandled", "exit_code": null, "output": ""});
    assert_eq!(acme.ask(&format!("{choice} --json --group grouped")).exits(0).json(), [group]);
    let patterns: Vec<_> = tap.collect(10).iter().map(|heard| heard.message().destination).collect();
    assert_eq!(patterns, [WEB1, WEB3].repeat(5));

    acme.command("-s last").run().exits(0);
    let all = &["sent", "asked", "strict", "rolled", "grouped", "last"][..];
    for (listener, expected) in
        listeners.iter().chain([&any_destination]).zip([all, &["last"], all, &["last"], &["last"]])
    {
        listener.wait_out("last");
        assert_eq!(listener.acted_on(), expected);
    }
}

#[test]
fn a_word_that_no_member_has_is_named_with_the_nearest_and_nothing_is_sent() {
    let (acme, _nodes) = labelled();
    let tap = acme.tap_on_requests();
    let label = |typed, nearest| format!("--where: no member has the label `{typed}`; the nearest is `{nearest}`");
    let value = |key, typed, nearest| {
        format!("--where: no member has the value `{typed}` for `{key}`; the nearest is `{nearest}`")
    };
    let nobody = format!("no peer in {}, and no listening member of the fleet, matches", acme.path("node.conf"));
    for (flags, error) in [
        (["--where", "rloe=web"], label("rloe", "role")),
        (["--where", "role=web,!canry"], label("canry", "canary")),
        (["--where", "Site!=fra"], label("Site", "site")),
        (["--where", "role=wbe"], value("role", "wbe", "web")),
        (["--where", "role!=bd"], value("role", "bd", "db")),
        (["--where", "site in (fra,asm)"], value("site", "asm", "ams")),
        (["--where", "site notin (ams,fr)"], value("site", "fr", "fra")),
        (["--where", "role=db,canary"], "each word matches some node, but together they choose none".into()),
        (["--except", "web2"], format!("--except: {nobody} `web2`; the nearest is `{WEB2}`")),
        (["-D", "acme.db.*,acme.wbe.*"], format!("{nobody} `acme.wbe.*`; the nearest is `acme.web.*`")),
    ] {
        for mode in ["-s", "-r -t 20s --batch 1", "-r --dry-run"] {
            let ended = acme.command(mode).args(&flags).run().exits(3);
            assert_eq!((ended.out(), ended.stderr), (String::new(), format!("remaphore: {error}\n")));
        }
    }
    for (selector, error) in [
        ("", "none may be empty"),
        ("role=web,", "none may be empty"),
        ("role=", "`` is no label's key or value"),
        ("role=w*", "`w*` is no label's key or value"),
        ("role=web site=fra", "`web site=fra` is no label's key or value"),
        ("site in ()", "`` is no label's key or value"),
        ("site not in (fra)", "write a set as `key in (a,b)` or `key notin (a,b)`"),
        (&["role"; 65].join(","), "a selector may have 4096 bytes and 64 terms"),
    ] {
        acme.command("-s").args(&["--where", selector]).run().exits(2).says("--where").says(error);
    }
    acme.command("-s first").run().exits(0);
    assert_eq!(tap.next().message().text(), "first");
}

#[test]
fn the_labels_are_those_of_the_live_revision_and_with_none_nothing_is_sent() {
    let (mut acme, [node, _]) = Acme::with_nodes([(WEB1, "site=fra"), (WEB2, "site=ams")]);
    let chosen = || node.command("-s --dry-run --where site=ams").run().exits(0).sorted_lines();
    acme.replace("fleet.toml", "\"fra\"", "\"ams\"");
    assert_eq!(chosen(), [WEB2]);
    acme.publish();
    assert_eq!(chosen(), [WEB1, WEB2]);

    acme.servers[0].lose_store();
    std::fs::remove_dir_all(acme.path("state")).unwrap();
    let tap = acme.tap_on_requests();
    acme.command("-s -t 20s --where site=ams")
        .run()
        .exits(3)
        .says("--where needs the fleet's labels, and no revision could be read");
    acme.command("-s first").run().exits(0);
    assert_eq!(tap.next().message().text(), "first");
}
