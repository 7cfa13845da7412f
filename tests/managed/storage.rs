//! Servers that cannot store a fleet, and `storage init`.

use harness::acme::{ALICE, Acme, Host, WEB2};
use harness::store::{PENDING, REVISIONS};
use harness::{Server, paths};

fn init(host: &Host, server: &str) -> harness::Finished {
    host.ctl(&format!("fleet init acme --destination {ALICE} --server {server}"))
}

#[test]
fn no_jetstream_is_exit_3_with_the_remedy() {
    let acme = Acme::new();
    let (token, accounts) = (acme.invite(""), "accounts { A { users [{ user: a, password: a }] } }");
    let refuses = |server: Server, login: &str, remedy: &str| {
        let (host, other, server) = (Host::new(WEB2), Host::new(ALICE), format!("{login}{}", server.address()));
        init(&host, &server).exits(3).says("start it as `nats-server -js`");
        other.write("node.conf", acme.read("node.conf").replace(&acme.servers[0].address(), &server));
        let doctor = other.ctl_command("doctor").spawn();
        host.join(&token, &format!("--server {server}")).exits(3).says(remedy);
        assert!(!host.has("node.conf") && !host.has("fleet.toml"));
        other.ctl("storage init").exits(3).says("jetstream: enabled");
        other.command("-s hi").run().exits(0);
        doctor.wait().exits(3).prints("cannot follow the fleet acme").prints(remedy);
    };
    // Side by side, since 2.9 lets a direct get time out.
    std::thread::scope(|scope| {
        for builder in [Server::builder(), Server::builder().oldest()] {
            let (plain, closed) = (builder.clone().start(), builder.jetstream().config(accounts).start());
            scope.spawn(|| refuses(plain, "", "start it as `nats-server -js`"));
            scope.spawn(|| refuses(closed, "a:a@", "`jetstream: enabled`"));
        }
    });
}

#[test]
fn a_small_server_and_a_full_store_are_exit_3_with_the_remedy() {
    for builder in [Server::builder(), Server::builder().oldest()] {
        let (server, alice) = (builder.jetstream_within("20MB").start(), Host::new(ALICE));
        init(&alice, &server.url()).exits(3).says("remaphorectl storage init --size SIZE");
        alice.ctl(&format!("init --destination {ALICE} --server {}", server.url())).exits(0);
        alice.ctl("storage init --size 1MiB").exits(0).prints(REVISIONS).prints(PENDING);
        init(&alice, &server.url()).exits(0);

        // A custom section of 1,200,000 bytes.
        let padding = (0..1_199_998_u32).map(|at| (at % 251) as u8);
        let module =
            std::fs::read(paths::guest("echo")).unwrap().into_iter().chain(*b"\0\x80\x9f\x49\x01x").chain(padding);
        alice.write("big.wasm", Vec::from_iter(module));
        alice.append("[[deploy]]\npolicy = 'big.wasm'\nto = '**'");
        alice.apply().exits(3).says("It is full").says("remaphorectl storage init --size SIZE");
        alice.ctl("fleet status").exits(0).prints("acme is at revision 1");
        alice.ctl("storage init --size 1GiB").exits(3).says("max_file_store");
        alice.ctl("storage init --size 8MiB").exits(0).prints("of 8388608 bytes");
        alice.apply().exits(0).prints("Published revision 2");
    }
}

#[test]
fn storage_init_chooses_the_copies() {
    let (servers, alice) = (Server::builder().jetstream().cluster(), Host::new(ALICE));
    alice.ctl(&format!("init --destination {ALICE} --server {}", servers[0].url())).exits(0);
    alice.ctl("storage init --replicas 5").exits(3).says("cannot make the stream remaphore_revisions");
    alice.ctl("storage init --replicas 1").exits(0).prints("on 1 server");
    init(&alice, &servers[0].url()).exits(0);
    alice.ctl("storage init").exits(0).prints("on 1 server");
    alice.ctl("storage init --replicas 3").exits(0).prints("on 3 servers");
    alice.add_member("acme.ci");
    alice.publish().prints("Published revision 2");
}

#[test]
fn a_stream_is_never_made_smaller_than_what_it_holds() {
    let acme = Acme::on(vec![Server::builder().oldest().jetstream().start()]);
    (0..3).for_each(|_| acme.store().put("revisions.chunk.junk", vec![0; 500_000]));
    acme.ctl("storage init --size 1MiB").exits(3).says("would not fit that size");
}
