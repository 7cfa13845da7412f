//! An asker and a listener on two sides of a gateway, or of a leaf node's connection.

use std::time::Duration;

use harness::{Fleet, Port, Relay, Server, ServerBuilder, wait_until};

/// The admin is on the first server, and the node on the last.
fn every_reply_comes(servers: Vec<Server>) {
    let (near, far) = (servers[0].url(), servers.last().unwrap().url());
    let mut fleet = Fleet::on(servers, 1);
    fleet.admin.edit(|config| config.set("server", &near));
    fleet.nodes[0].edit(|config| config.set("server", &far));
    let listener = fleet.listen(&["--json", "--policy", "builtin:echo"]);
    // With no reply asked for, so that a lost one cannot be tried again.
    wait_until("the servers to link", || {
        fleet.send(&[]);
        !listener.out().is_empty()
    });
    for number in 0..20 {
        let asked = fleet.ask(&["-t", "20s", &number.to_string()]).exits(0);
        assert_eq!((asked.out(), asked.stderr), (format!("net.web1,0,{number}\n"), String::new()));
    }
}

/// Two clusters of one server. News of the first's subscriptions is slow, and messages are quick both ways.
fn gateways(server: ServerBuilder, more: &str) -> (Vec<Server>, Relay) {
    let [east, west] = [(); 2].map(|()| Port::free());
    let slow = Relay::start(east.to_string(), Duration::from_millis(100));
    let start = |name: &str, port: &Port, advertised: String, other: &str, url: String, more: &str| {
        let remote = format!("gateways: [{{ name: {other}, url: \"nats://{url}\" }}]");
        let gateway = format!("gateway {{ name: {name}, listen: \"{port}\", advertise: \"{advertised}\", {remote} }}");
        let started =
            server.clone().config("accounts { SYS {} }, system_account: SYS").config(&gateway).config(more).start();
        started.process().wait_log("Listening for gateways");
        started
    };
    let servers = vec![
        start("east", &east, slow.address().to_string(), "west", west.to_string(), more),
        start("west", &west, west.to_string(), "east", slow.address().to_string(), ""),
    ];
    for server in &servers {
        server.process().wait_log("Outbound gateway connection to");
        server.process().wait_log("Inbound gateway connection from");
    }
    (servers, slow)
}

fn leaf_of(port: &Port) -> Server {
    Server::builder().config(&format!("leafnodes {{ remotes: [{{ url: \"nats://{port}\" }}] }}")).start()
}

#[test]
fn no_reply_is_lost_across_a_gateway() {
    for server in [Server::builder(), Server::builder().oldest()] {
        let (servers, _relay) = gateways(server, "");
        every_reply_comes(servers);
    }
}

#[test]
fn no_reply_is_lost_from_a_leaf_node_or_to_one() {
    for asks_from_leaf in [false, true] {
        let port = Port::free();
        let mut servers =
            vec![Server::builder().config(&format!("leafnodes {{ listen: \"{port}\" }}")).start(), leaf_of(&port)];
        servers.rotate_left(asks_from_leaf.into());
        every_reply_comes(servers);
    }
}

#[test]
fn no_reply_is_lost_to_a_leaf_node_behind_a_gateway() {
    let port = Port::free();
    let (mut servers, _relay) = gateways(Server::builder(), &format!("leafnodes {{ listen: \"{port}\" }}"));
    servers.insert(0, leaf_of(&port));
    every_reply_comes(servers);
}

#[test]
fn the_servers_own_remarks_on_a_request_are_no_replies() {
    let fleet = Fleet::new();
    let asked = fleet.ask(&["-t", "5s"]).exits(1);
    assert_eq!(asked.stderr, "remaphore: 1 of 1 silent: net.web1\n");
}
