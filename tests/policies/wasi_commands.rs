//! Plain WASI commands as policies and guards: preview 1 modules, and `wasi:cli` components.

use harness::{Fleet, Message, paths};
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_COMMAND_ADAPTER,
};

use crate::ListeningNode;

/// The same program as a module and as a component.
fn module_and_component(fleet: &Fleet) -> [String; 2] {
    let module = paths::guest("command");
    let encoder = wit_component::ComponentEncoder::default().module(&std::fs::read(&module).unwrap()).unwrap();
    let mut encoder =
        encoder.adapter(WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_COMMAND_ADAPTER).unwrap();
    [module, fleet.write("component/command.wasm", encoder.encode().unwrap())]
}

#[test]
fn they_get_the_script_contract() {
    let fleet = Fleet::new();
    for module in module_and_component(&fleet) {
        let node = ListeningNode::start(&fleet, &["--policy", &module]);
        assert_eq!(node.ask("look", "args a  b"), r#"0,["command", "look", "args a  b"] """#);
        assert_eq!(node.order("exit 0"), "0,out\nerr");
        assert_eq!(node.order("exit 1"), "1,out\nerr");
        node.fails("nonsense", "no such order");
        node.fails("args \0", "NUL");

        let message = Message::new("look").payload("env").id("ab").asking();
        let reply = node.tap.request(&message.sign(&fleet.admin.key)).text();
        let mut variables: Vec<_> =
            reply[2..].split_terminator(';').map(|it| it.strip_prefix("REMAPHORE_").unwrap()).collect();
        variables.sort();
        let (sender, time) =
            (format!("SENDER={}", fleet.admin.key.public), format!("TIME={}", message.time_ns / 1_000_000_000));
        assert_eq!(variables, ["DESTMATCH=net.web1", "MSG=env", &sender, &time, "UUID=6162", "VERB=look"]);
    }
}

#[test]
fn a_module_keeps_every_exit_status() {
    let fleet = Fleet::new();
    let node = ListeningNode::start(&fleet, &["--policy", &paths::guest("command")]);
    for (status, seen) in [(7, 7), (126, 126), (255, 255), (256, 1), (-1, 255)] {
        assert_eq!(node.order(&format!("exit {status}")), format!("{seen},out\nerr"));
    }
}

#[test]
fn the_manifest_holds_for_them_too() {
    let fleet = Fleet::new();
    let (log, logs, drop) = (fleet.write("logs/app.log", "a line"), fleet.path("logs"), fleet.mkdir("drop"));
    // The component's adapter has a table of descriptors of its own, which is full before the host's.
    let too_many_files = ["-1,policy plain: went over its limit of 512 handles", "kind: OutOfMemory"];
    for (module, too_many_files) in module_and_component(&fleet).into_iter().zip(too_many_files) {
        let rest = format!("grants = {{ read = ['{logs}'], write = ['{drop}'] }}\nlimits.time = '2s'\nsettings.n = 1");
        let node = ListeningNode::start(
            &fleet,
            &["--policy", &fleet.write("plain.toml", format!("module = '{module}'\n{rest}"))],
        );
        assert_eq!(node.order(&format!("read {log}")), "0,a line");
        assert_eq!(node.order(&format!("write {drop}/new")), "0,");
        for order in [format!("write {log}"), format!("read {logs}/../net.web1.conf")] {
            let reply = node.order(&order);
            assert!(reply.starts_with("1,Error") && reply.contains("Operation not permitted"), "{order}: {reply}");
        }
        assert_eq!([fleet.read("logs/app.log"), fleet.read("drop/new")], ["a line", "written"]);
        assert!(node.order("env").contains(r#"REMAPHORE_SETTINGS={"n":1};"#));
        node.fails("sleep", "policy plain: went over its time limit of 2s");
        node.fails("print 99999999999", "policy plain: went over its time limit of 2s");
        let hoarded = node.order(&format!("hoard {log}"));
        assert!(hoarded.contains(too_many_files), "{hoarded}");
        assert!(node.listener.usage().peak_rss < 300 << 20);
    }
}

#[test]
fn as_guards_they_accept_by_exiting_0() {
    let fleet = Fleet::new();
    for module in module_and_component(&fleet) {
        let node = ListeningNode::start(&fleet, &["--guard", &module, "--policy", "builtin:echo"]);
        assert_eq!(node.order("exit 0"), "0,exit 0");
        assert_eq!(node.order("exit 1"), "-2,out\nerr");
        node.fails("nonsense", "guard command: wasm trap");
    }
}

#[test]
fn check_warns_of_a_grant_that_a_command_cannot_use() {
    let fleet = Fleet::new();
    for module in module_and_component(&fleet) {
        let grants = "env = ['A']\nstate = true\ncommands.go.argv = ['/bin/true']";
        let manifest = fleet.write("command.toml", format!("module = '{module}'\n[grants]\n{grants}"));
        let checked = fleet.ctl(&["check", "--policy", &manifest]).exits(0).prints("and 2 warnings");
        checked.says("command.toml:4: command is a WASI command that cannot use the grant `state`").says("`commands`");
    }
}
