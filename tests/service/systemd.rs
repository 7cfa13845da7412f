//! What systemd is told, and the command line of the unit.

use std::io::ErrorKind::WouldBlock;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use harness::{Fleet, Run, Server, Signal, WAIT_LIMIT, paths};

fn next_notification(socket: &UnixDatagram) -> String {
    let mut bytes = [0; 8192];
    socket.set_nonblocking(false).and_then(|()| socket.set_read_timeout(Some(WAIT_LIMIT))).unwrap();
    let length = socket.recv(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes[..length]).into()
}

#[test]
fn it_reports_being_ready_reloading_and_stopping() {
    let mut fleet = Fleet::on(vec![Server::builder().stopped()], 1);
    let socket = UnixDatagram::bind(fleet.path("notify")).unwrap();
    let listener = fleet.node().command(&[]).env("NOTIFY_SOCKET", fleet.path("notify")).spawn();
    listener.wait_log("cannot connect");
    socket.set_nonblocking(true).unwrap();
    assert_eq!(
        socket.recv(&mut [0]).map_err(|error| error.kind()),
        Err(WouldBlock),
        "it is not ready without a server"
    );
    fleet.servers[0].restart();
    assert!(next_notification(&socket).starts_with("READY=1\n"));
    assert_eq!(fleet.ask(&[]).out(), "net.web1,NO_DATA\n");

    for status in ["reloaded", "reload failed"] {
        listener.signal(Signal::HUP);
        assert!(next_notification(&socket).starts_with("RELOADING=1\nMONOTONIC_USEC="));
        assert!(next_notification(&socket).starts_with(&format!("READY=1\nSTATUS={status}")));
        fleet.write("net.web1.conf", "");
    }
    listener.stop().dies_by(Signal::TERM);
    assert_eq!(next_notification(&socket), "STOPPING=1\n");
}

#[test]
fn the_socket_may_be_abstract_or_absent() {
    let fleet = Fleet::new();
    let name = fleet.path("notify");
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    let _listener = fleet.node().command(&[]).env("NOTIFY_SOCKET", format!("@{name}")).ready();
    assert!(next_notification(&socket).starts_with("READY=1\n"));
    fleet.node().command(&[]).env("NOTIFY_SOCKET", &name).ready().wait_log("cannot notify systemd");
}

#[test]
fn the_units_command_lines_start_and_reload_a_listener() {
    let fleet = Fleet::new();
    let unit = std::fs::read_to_string(paths::root().join("packaging/remaphore.service")).unwrap();
    let value = |key: &str| unit.lines().find_map(|line| line.strip_prefix(key)).unwrap().trim_matches('"');
    let args = format!("{} -c {}", value("Environment=\"REMAPHORE_ARGS="), fleet.node().config_path);
    let start =
        Run::new("/bin/sh").args(&["-c", &format!("exec {}", value("ExecStart="))]).env("PATH", paths::profile());
    let folders = start.env("STATE_DIRECTORY", fleet.mkdir("state")).env("CACHE_DIRECTORY", fleet.mkdir("cache"));
    let listener = folders.env("REMAPHORE_ARGS", args).ready();
    fleet.ask(&["-v", "facts"]).prints("net.web1,0,{");
    assert!(fleet.has("state/state.redb") && std::fs::read_dir(fleet.path("cache")).unwrap().count() > 0);
    let reload = value("ExecReload=").strip_prefix("/bin/").unwrap();
    Run::new("sh").args(&["-c", reload]).env("MAINPID", listener.pid().to_string()).run().exits(0);
    listener.wait_log("reloaded");
}

#[test]
fn the_unit_lets_running_work_finish_and_waits_longer_than_that() {
    let unit = std::fs::read_to_string(paths::root().join("packaging/remaphore.service")).unwrap();
    let seconds = |key: &str| -> u32 {
        let mut settings = unit.lines().filter(|line| !line.starts_with('#'));
        let value = settings.find_map(|line| line.split_once(key)).unwrap_or_else(|| panic!("the unit has no {key}")).1;
        value.split_once('s').unwrap().0.parse().unwrap()
    };
    assert!(seconds("--stop-timeout ") >= 30 && seconds("TimeoutStopSec=") >= seconds("--stop-timeout ") + 10);
}

/// polkit's rules are plain JavaScript, so Node.js can say what this one decides.
#[test]
fn the_documented_polkit_rule_allows_those_restarts_and_no_more() {
    let page = std::fs::read_to_string(paths::root().join("docs/service.md")).unwrap();
    let rule = page.split_once("```js\n").expect("the page has no rule").1.split("```").next().unwrap();
    let program = format!(
        "const [user, id, verb, unit] = process.argv.slice(1);
         const polkit = {{ Result: {{ YES: 'yes' }}, addRule: rule => console.log(rule({{ id, lookup: key => ({{ verb, unit }})[key] }}, {{ user }}) ?? 'no') }};
         {rule}"
    );
    let action = "org.freedesktop.systemd1.manage-units";
    for (asked, answer) in [
        (["remaphore", action, "restart", "nginx.service"], "yes\n"),
        (["remaphore", action, "restart", "haproxy.service"], "yes\n"),
        (["remaphore", action, "restart", "ssh.service"], "no\n"),
        (["remaphore", action, "stop", "nginx.service"], "no\n"),
        (["nobody", action, "restart", "nginx.service"], "no\n"),
        (["remaphore", "org.freedesktop.systemd1.manage-unit-files", "restart", "nginx.service"], "no\n"),
    ] {
        assert_eq!(Run::new("node").args(&["-e", &program]).args(&asked).run().exits(0).out(), answer, "{asked:?}");
    }
}
