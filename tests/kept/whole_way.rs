//! The main ways, on each kind of server.

use harness::store::{KEPT, REPLIES, Store};
use harness::{Fleet, Server, wait_until};

use crate::site::{Site, words};

fn go_the_whole_way(site: &Site, round: &str) {
    site.keep(&format!("-u {round} {round}.signal"));
    let wait = site.node().command(&words(&format!("-u {round} --since 1h --json"))).run().exits(0);
    assert_eq!(wait.json()[0]["payload"], format!("{round}.signal"));

    let before = site.ran().len();
    let id = site.detach(&format!("{round}.job"));
    let cancelled = site.detach("cancelled");
    site.control(&format!("job cancel {cancelled}")).exits(0);
    site.control(&format!("job show {id}")).exits(4).says("1 of 1 silent: net.web1");
    site.control(&format!("job retry {id}")).exits(0).says("Asked 1 of 1 node again: net.web1");
    let listener = site.record("");
    assert_eq!(site.outcome(&id).exits(0).out(), "net.web1,0,\n");
    site.outcome(&cancelled).exits(4).prints("the job was cancelled");
    assert_eq!(site.run(&format!("-r --keep 1h {round}.attached")).exits(0).out(), "net.web1,0,\n");
    site.control("job list").exits(0).prints(&id).prints(&cancelled);
    site.ran_in_all();
    listener.stop();

    let _listener = site.record("");
    site.ran_in_all();
    let ran: Vec<_> = site.ran()[before..].iter().filter(|payload| !payload.starts_with("mark")).cloned().collect();
    assert_eq!(ran, ["signal", "job", "attached"].map(|what| format!("{round}.{what}")));
}

fn on(servers: Vec<Server>) -> Site {
    let site = Site(Fleet::on(servers, 1));
    go_the_whole_way(&site, "first");
    for stream in [KEPT, REPLIES] {
        let info = site.store().info(stream);
        assert_eq!(info["config"]["num_replicas"], site.servers.len());
        assert_eq!(info["state"]["consumer_count"], 0);
    }
    site
}

fn without_the_leader(mut site: Site) {
    let leader = |server: &Server, stream| Store::on(server).info(stream)["cluster"]["leader"].take();
    let old = leader(&site.servers[0], KEPT);
    let at = site.servers.iter().position(|server| old == server.name()).unwrap();
    drop(site.servers.remove(at));
    for stream in [KEPT, REPLIES] {
        wait_until("a new leader", || site.servers.iter().any(|it| leader(&site.servers[0], stream) == it.name()));
    }
    go_the_whole_way(&site, "second");
}

#[test]
fn on_one_server() {
    on(vec![Server::builder().jetstream().start()]);
}

#[test]
fn on_one_of_the_oldest() {
    on(vec![Server::builder().oldest().jetstream().start()]);
}

#[test]
fn on_three_servers_and_then_two() {
    without_the_leader(on(Server::builder().jetstream().cluster()));
}

#[test]
fn on_three_of_the_oldest() {
    on(Server::builder().oldest().jetstream().cluster());
}
