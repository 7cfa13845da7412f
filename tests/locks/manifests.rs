//! The key `lock`, as `check`, a listener's start and a ceiling read it.

use harness::Fleet;
use harness::acme::Acme;

fn manifest(lock: &str) -> String {
    format!("module = 'builtin:echo'\nlock = {lock}\n")
}

#[test]
fn check_and_inspect_show_the_lock_and_need_no_store() {
    let fleet = Fleet::new();
    for (lock, shown) in [
        ("{ name = 'job' }", "the lock job, with 1 slot and a wait of 5m"),
        ("{ name = 'job', slots = 2, wait = '10m' }", "the lock job, with 2 slots and a wait of 10m"),
        ("{ name = 'job', wait = '0s' }", "the lock job, with 1 slot and no wait"),
    ] {
        let policy = fleet.write("p.toml", manifest(lock));
        fleet.ctl(&["check", "--policy", &policy]).exits(0).prints(&format!("ok, under {shown}\n"));
        fleet.remaphorectl(&["policy", "inspect", &policy]).run().exits(0).prints(shown);
    }
}

#[test]
fn a_wrong_lock_stops_check_and_the_start_with_its_line() {
    let fleet = Fleet::new();
    let refuses = |args: &[&str], cause: &str| {
        fleet.node().ctl(&["check"]).args(args).run().exits(2).says("p.toml:2").says(cause);
        fleet.node().command(args).run().exits(2).says("p.toml:2").says(cause);
    };
    for (lock, cause) in [
        ("'job'", "table"),
        ("[{ name = 'job' }]", "table"),
        ("{ slots = 2 }", "`lock` needs a `name`"),
        ("{ name = 'a.b' }", "a lock's name is 1 to 128"),
        ("{ name = 'job', slots = 0 }", "from 1 to 128 slots"),
        ("{ name = 'job', slots = 129 }", "from 1 to 128 slots"),
        ("{ name = 'job', slots = 1.5 }", "number"),
        ("{ name = 'job', wait = 'soon' }", "soon"),
        ("{ name = 'job', slot = 2 }", "`slot`"),
    ] {
        fleet.write("p.toml", manifest(lock));
        refuses(&["--policy", "p.toml"], cause);
    }
    fleet.write("p.toml", manifest("{ name = 'job' }"));
    refuses(&["--guard", "p.toml"], "a guard handles nothing, so it cannot hold a lock");
    fleet.write("q.toml", manifest("{ name = 'job', slots = 2 }"));
    refuses(&["--policy", "q.toml", "--policy", "p.toml"], "gives the lock job 2 slots, and not 1");
    for table in ["settings", "limits", "settings.verbs"] {
        fleet.write("p.toml", format!("module = 'builtin:echo'\n[{table}]\nlock = {{ name = 'job' }}"));
        let checked = fleet.node().ctl(&["check", "--policy", "p.toml"]).run();
        checked.says("p.toml:3: to take a lock, put `lock` above the first table");
    }
}

#[test]
fn a_deployed_policy_gets_only_a_lock_that_the_ceiling_has() {
    let (acme, node) = Acme::with_node();
    let locks = [
        "{ name = 'job', slots = 2, wait = '1m' }",
        "{ name = 'boot' }",
        "{ name = 'other' }",
        "{ name = 'job', slots = 2, wait = '61s' }",
        "{ name = 'few', slots = 2 }",
    ];
    for (number, lock) in locks.iter().enumerate() {
        acme.deploy(&format!("p{number}"), &format!("verbs = ['v{number}']\n{}", manifest(lock)));
    }
    acme.publish();
    node.write("one.toml", "lock = { name = 'boot' }");
    node.write("many.toml", format!("lock = [{}, {{ name = 'boot', slots = 3 }}, {{ name = 'few' }}]", locks[0]));
    for (flags, served) in [
        ("", &[][..]),
        ("--ceiling one.toml", &[1]),
        ("--ceiling many.toml", &[0, 1]),
        ("--ceiling unlimited", &[0, 1, 2, 3, 4]),
    ] {
        let listener = node.listen(&format!("--deployed {flags}"));
        let status = acme.ctl("fleet status -t 100s --json").exits(0).json().remove(0);
        let refused = status["refused"].as_array().unwrap();
        assert!(refused.iter().all(|it| it["cause"].as_str().unwrap().contains("it asks for the lock")), "{status}");
        let is_served = |number: &usize| refused.iter().all(|it| it["name"] != format!("p{number}"));
        assert_eq!(Vec::from_iter((0..locks.len()).filter(is_served)), served, "{flags}");
        if served.contains(&1) {
            acme.ctl("lock acquire boot").exits(0);
            let asker = acme.command("-r -t 100s -v v1 hi").spawn();
            harness::wait_until("the waiter", || acme.ctl("lock list").out().contains("web1, policy fleet/p1, since"));
            acme.ctl("lock release boot").exits(0);
            asker.wait().exits(0).prints("acme.web.web1,0,hi");
        }
        listener.stop();
    }
}
