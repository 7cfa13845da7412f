//! `--ceiling`: the host's owner has the last word.

use std::os::unix::fs::symlink;

use harness::acme::{Acme, Listener};
use harness::{Folder, wait_until};

/// Deploys one policy for each manifest, and checks that the node refuses it for that cause, or else serves it.
#[track_caller]
fn check(acme: &Acme, cases: &[(&str, Option<&str>)]) {
    for (number, (manifest, _)) in cases.iter().enumerate() {
        acme.deploy(&format!("p{number}"), &format!("module = 'builtin:echo'\n{manifest}"));
    }
    acme.apply().exits(if cases.iter().any(|case| case.1.is_some()) { 4 } else { 0 });
    let status = acme.ctl("fleet status -t 100s --json").exits(0).json().remove(0);
    let find = |list: &str, name: String| status[list].as_array().unwrap().iter().find(|it| it["name"] == name);
    for (number, (manifest, asked)) in cases.iter().enumerate() {
        let cause = find("refused", format!("p{number}")).map(|it| it["cause"].as_str().unwrap());
        let fits = asked.is_none_or(|asked| cause.is_some_and(|cause| cause.contains(&format!("it asks for {asked}"))));
        let serves = find("policies", format!("fleet/p{number}")).is_some();
        assert!(fits && serves == asked.is_none(), "{manifest}: {cause:?}");
    }
}

#[test]
fn each_key_bites() {
    let ((acme, node), data) = (Acme::with_node(), Folder::new());
    let [shown, open, secret] = ["shown", "open", "shown-secret"].map(|name| data.mkdir(name));
    data.mkdir("shown/inner");
    symlink(&secret, data.path("shown/out")).unwrap();
    symlink(&shown, data.path("link")).unwrap();
    let ceiling = format!(
        "verbs = ['a', 'b']\n[limits]\ntime = '20s'\nmemory = '128MiB'\nconcurrency = 20\n\
         [grants]\nread = ['{shown}', '/no/such/folder']\nwrite = ['{open}']\nenv = ['LANG']\nsend = ['done']\n\
         http = ['https://example.com']\ncommands.say = {{ argv = ['/bin/echo', '{{x}}'], args.x = '.*' }}"
    );
    node.write("ceiling.toml", ceiling);
    let _listener = node.listen("--deployed --ceiling ceiling.toml");
    let folder = |kind: &str, path: &str| format!("grants.{kind} = ['{}']", data.path(path));
    let command =
        |argv: &str, more: &str| format!("grants.commands.c = {{ argv = [{argv}, '{{x}}'], args.x = 'a'{more} }}");
    check(
        &acme,
        &[
            ("verbs = ['a', 'B']", None),
            ("verbs = ['a', 'c']", Some("the verb `c`")),
            (&folder("read", "shown/inner"), None),
            (&folder("read", "link"), None),
            (&folder("read", "open"), None),
            (&folder("write", "open"), None),
            (&folder("write", "shown"), Some("write on")),
            (&folder("read", "shown-secret"), Some("read on")),
            (&folder("read", "shown/out"), Some("read on")),
            (&folder("read", "missing"), Some("read on")),
            (&folder("read", ""), Some("read on")),
            ("grants.env = ['LANG']", None),
            ("grants.env = ['LANG', 'HOME']", Some("the variable HOME")),
            ("grants.http = ['https://example.com']", None),
            ("grants.http = ['http://example.com']", Some("HTTP to")),
            ("grants.http = ['https://example.com:8443']", Some("HTTP to")),
            ("grants.send = ['done']", None),
            ("grants.send = ['restart']", Some("the right to send `restart`")),
            ("grants.state = true", Some("state")),
            (&command("'/bin/echo'", ""), None),
            (&command("'/bin/echo', '-n'", ""), Some("the command `c`")),
            (&command("'/bin/cat'", ""), Some("the command `c`")),
            (&command("'/bin/echo'", ", env.LANG = 'C'"), Some("the command `c`")),
            ("limits = { time = '20s', memory = '128MiB', concurrency = 20 }", None),
            ("limits.time = '21s'", Some("a time limit")),
            ("limits.memory = '129MiB'", Some("a memory limit")),
            ("limits.concurrency = 21", Some("a concurrency")),
        ],
    );
}

#[test]
fn with_none_a_policy_gets_state_and_the_default_limits() {
    let (acme, node) = Acme::with_node();
    let _listener = node.listen("--deployed");
    check(
        &acme,
        &[
            ("grants.state = true", None),
            ("grants.read = ['/usr']", Some("read on /usr, and this node has no --ceiling")),
            ("grants.env = ['LANG']", Some("the variable")),
            ("grants.http = ['https://example.com']", Some("HTTP")),
            ("grants.send = ['done']", Some("the right to send")),
            ("grants.commands.c.argv = ['/bin/true']", Some("the command")),
            ("limits.time = '1h'", Some("a time limit")),
            ("limits.memory = '1GiB'", Some("a memory limit")),
        ],
    );
}

#[test]
fn unlimited_allows_every_grant_and_still_hides_the_nodes_keys_and_revision() {
    let (acme, node) = Acme::with_node();
    let _listener = node.listen("--deployed --ceiling unlimited");
    let all =
        "limits.time = '1h'\n[grants]\nread = ['/usr']\nenv = ['HOME']\nsend = ['a']\ncommands.c.argv = ['/bin/true']";
    check(&acme, &[(all, None)]);
    for (grant, path, what) in [("read", "", "config"), ("write", "state", "the fleet's revision")] {
        acme.write("policies/p0.toml", format!("module = 'builtin:echo'\ngrants.{grant} = ['{}']", node.path(path)));
        acme.apply().exits(4).says("refused the policy p0").says(what);
    }
}

#[test]
fn a_value_must_match_both_patterns_and_a_policy_sees_only_the_ceilings_verbs() {
    let (acme, node) = Acme::with_node();
    let command =
        |pattern| format!("grants.commands.say = {{ argv = ['/bin/echo', '-n', '{{x}}'], args.x = '{pattern}' }}");
    node.write("ceiling.toml", format!("verbs = ['go']\n{}", command("both|owner")));
    let listener = node.listen("--deployed --ceiling ceiling.toml");
    acme.deploy("say", &acme.probe(&command("both|signer")));
    acme.apply().exits(0);
    assert_eq!(acme.order(&listener, "go", "run say x=both"), "0,Some(0) 4/4 both");
    for (value, cause) in [("owner", "denied the value"), ("signer", "ceiling does not allow")] {
        let reply = acme.order(&listener, "go", &format!("run say x={value}"));
        assert!(reply.starts_with("-1,") && reply.contains(cause), "{reply}");
    }
    assert_eq!(acme.order(&listener, "ping", "echo hi"), "NO_DATA");
}

#[test]
fn sighup_raises_and_lowers_it_and_a_mistake_changes_nothing() {
    let (acme, node) = Acme::with_node();
    node.write("ceiling.toml", "[grants]\nenb = ['LANG']");
    node.command("--deployed --ceiling ceiling.toml").run().exits(2).says("ceiling.toml:2: unknown key `enb`");
    node.command("--deployed --ceiling missing.toml").run().exits(2).says("missing.toml");
    node.command("--ceiling ceiling.toml").run().exits(2).says("--deployed");
    node.write("ceiling.toml", "");
    let listener = node.listen("--deployed --ceiling ceiling.toml");
    check(&acme, &[("grants.env = ['LANG']", Some("the variable LANG"))]);
    let settles = |listener: &Listener, refused, reply: &str| {
        wait_until("the policies", || listener.metric("remaphore_fleet_refused_policies") == refused);
        assert_eq!(acme.order(listener, "ping", "hi"), reply);
    };
    node.write("ceiling.toml", "grants.env = ['LANG']");
    listener.reload();
    settles(&listener, 0, "0,hi");
    node.write("ceiling.toml", "grants.env = [");
    listener.reload_says("ceiling.toml:1");
    settles(&listener, 0, "0,hi");
    node.write("ceiling.toml", "");
    listener.reload();
    settles(&listener, 1, "NO_DATA");
}
