//! TLS with a private CA and client certificates, and WebSockets.

use harness::{Fleet, Folder, Port, Run, Server};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// `ca.pem`, and a `.pem` and a `.key` for each of `server` and `client`.
fn certificates() -> Folder {
    certificates_for("127.0.0.1")
}

fn certificates_for(host: &str) -> Folder {
    let folder = Folder::new();
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, folder.path("ca"));
    let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    folder.write("ca.pem", ca.pem());
    for name in ["server", "client"] {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([host.to_owned()]).unwrap().signed_by(&key, &ca).unwrap();
        folder.write(&format!("{name}.pem"), certificate.pem());
        folder.write(&format!("{name}.key"), key.serialize_pem());
    }
    folder
}

fn demand_tls(files: &Folder) -> String {
    let [cert, key, ca] = ["server.pem", "server.key", "ca.pem"].map(|name| files.path(name));
    format!("tls {{ cert_file: \"{cert}\", key_file: \"{key}\", ca_file: \"{ca}\", verify: true, timeout: 60 }}")
}

fn use_tls(fleet: &mut Fleet, url: &str, files: &Folder) {
    let [ca, cert, key] = ["ca.pem", "client.pem", "client.key"].map(|name| files.path(name));
    fleet.edit_all(|config| config.set("server", url).set("tls_ca", &ca).set("tls_cert", &cert).set("tls_key", &key));
}

fn assert_answers(fleet: &Fleet) {
    let _listener = fleet.listen(&[]);
    assert_eq!(fleet.ask(&[]).exits(0).out(), "net.web1,NO_DATA\n");
    fleet.send(&[]);
}

#[test]
fn a_private_ca_and_a_client_certificate_work() {
    let files = certificates();
    for server in [Server::builder(), Server::builder().oldest()] {
        let mut fleet = Fleet::on(vec![server.config(&demand_tls(&files)).start()], 1);
        for scheme in ["tls", "nats"] {
            let url = format!("{scheme}://{}", fleet.servers[0].address());
            use_tls(&mut fleet, &url, &files);
            assert_answers(&fleet);
        }
    }
}

#[test]
fn each_tls_fault_is_named_and_none_falls_back_to_plain_text() {
    let (files, foreign, plain) = (certificates(), certificates(), Server::start());
    let mut fleet = Fleet::on(vec![Server::builder().config(&demand_tls(&files)).start()], 1);
    let url = format!("tls://{}", fleet.servers[0].address());
    let mut senders = Vec::new();
    for (key, value, cause) in [
        ("tls_ca", foreign.path("ca.pem"), "UnknownIssuer"),
        ("tls_ca", files.path("missing.pem"), "missing.pem"),
        ("tls_ca", files.path("client.key"), "client.key holds no certificate"),
        ("tls_key", files.path("client.pem"), "client.pem holds no private key"),
        ("tls_key", foreign.path("client.key"), "does not belong"),
        ("server", url.replace("127.0.0.1", "localhost"), "not valid for \"localhost\""),
        ("server", plain.url(), "does not offer"),
    ] {
        use_tls(&mut fleet, &url, &files);
        fleet.admin.edit(|config| config.set(key, &value));
        let told = fleet.admin.ctl(&["doctor"]).run().exits(3).never_shows("()");
        assert!((told.out() + &told.stderr).contains(cause), "{}{}", told.out(), told.stderr);
        // It keeps trying until its `-t`, beside the next ones.
        let sender = fleet.admin.command(&["-s", "-t", "5s"]).spawn();
        sender.wait_log(cause);
        senders.push(sender);
    }
    senders.iter().for_each(|sender| drop(sender.wait().exits(3)));
    use_tls(&mut fleet, &url, &files);
    fleet.admin.edit(|config| config.unset("tls_cert").unset("tls_key"));
    // Now and then the server's reset overtakes its alert.
    harness::wait_until("the alert", || {
        fleet.admin.ctl(&["doctor"]).run().exits(3).out().contains("CertificateRequired")
    });
}

#[test]
fn a_listener_fails_over_to_a_server_that_it_learned_of_over_tls() {
    let (files, mut servers) = (certificates(), Server::cluster());
    for server in &mut servers {
        server.configure(&demand_tls(&files));
        server.restart();
    }
    let mut fleet = Fleet::on(servers, 1);
    let urls: Vec<_> = fleet.servers.iter().map(|server| format!("tls://{}", server.address())).collect();
    use_tls(&mut fleet, &urls[0], &files);
    let listener = fleet.listen(&[]);
    fleet.admin.edit(|config| config.set("server", &urls[1]));
    let ask = |fleet: &Fleet| harness::wait_until("an answer", || fleet.ask(&["-t", "2s"]).code == Some(0));
    ask(&fleet);
    fleet.servers[0].kill();
    listener.wait_log("connected again");
    ask(&fleet);
}

#[test]
fn websockets_work_with_and_without_tls() {
    let files = certificates();
    for (scheme, security) in [("ws", "no_tls: true".into()), ("wss", demand_tls(&files))] {
        let port = Port::free();
        let server = Server::builder().config(&format!("websocket {{ listen: \"{port}\"\n{security}\n}}")).start();
        let (mut fleet, url) = (Fleet::on(vec![server], 1), format!("{scheme}://{port}"));
        fleet.edit_all(|config| config.set("server", &url));
        if scheme == "wss" {
            use_tls(&mut fleet, &url, &files);
        }
        assert_answers(&fleet);
    }
}

/// A cluster that demands TLS and no client certificate, and lists its members by address.
fn tls_cluster(server: harness::ServerBuilder, files: &Folder) -> Vec<Server> {
    let mut servers = server.cluster();
    for server in &mut servers {
        server.configure(&demand_tls(files).replace("verify: true", "verify: false"));
        server.restart();
    }
    for server in &servers {
        server.process().wait_log_count("Route connection created", 2);
    }
    servers
}

#[test]
fn a_cluster_that_demands_tls_is_learned_from_a_plain_address_or_from_a_name() {
    for (host, url) in [("127.0.0.1", "nats://127.0.0.1"), ("localhost", "tls://localhost")] {
        for server in [Server::builder(), Server::builder().oldest()] {
            let files = certificates_for(host);
            let mut fleet = Fleet::on(tls_cluster(server, &files), 1);
            let url = fleet.servers[0].address().replace("127.0.0.1", url);
            fleet.nodes[0].edit(|config| config.set("server", &url));
            let listener = fleet.node().command(&[]).env("SSL_CERT_FILE", files.path("ca.pem")).ready();
            fleet.servers[0].kill();
            listener.wait_log("connected again");
        }
    }
}

#[test]
fn doctor_demands_tls_of_every_server_as_a_listener_does() {
    let (files, login) = (certificates(), "authorization { user: u, password: hunter2 }");
    let secure = Server::builder().config(&demand_tls(&files).replace("verify: true", "verify: false")).config(login);
    let mut fleet = Fleet::on(vec![secure.start(), Server::builder().config(login).config("trace: true").start()], 1);
    let [secure, plain] = [0, 1].map(|place| fleet.servers[place].address());
    fleet.admin.edit(|config| config.set("server", &format!("tls://u:hunter2@{secure}, nats://u:hunter2@{plain}")));
    let told = fleet.admin.ctl(&["doctor"]).env("SSL_CERT_FILE", files.path("ca.pem")).run().exits(3);
    told.prints("the config asks for TLS, but").says(&format!("cannot work through nats://{plain}\n"));
    assert!(!fleet.servers[1].process().log().contains("CONNECT"));
    fleet.admin.edit(|config| config.set("server", &format!("tls://{secure}, ws://{plain}")));
    fleet.admin.command(&["-s"]).run().exits(3).says("write wss://");
}

#[test]
fn a_server_that_wants_the_handshake_first_is_reached_also_if_it_turns_so_later() {
    let files = certificates();
    let mut fleet = Fleet::on(vec![Server::builder().config(&demand_tls(&files)).start()], 1);
    let url = format!("tls://{}", fleet.servers[0].address());
    use_tls(&mut fleet, &url, &files);
    let listener = fleet.listen(&[]);
    fleet.servers[0].configure(&demand_tls(&files).replace("verify:", "handshake_first: true, verify:"));
    fleet.servers[0].restart();
    fleet.admin.ctl(&["doctor"]).run().exits(0);
    listener.wait_log("connected again");
    assert_eq!(fleet.ask(&[]).exits(0).out(), "net.web1,NO_DATA\n");
    fleet.admin.edit(|config| config.set("tls_ca", &files.path("client.pem")));
    fleet.admin.ctl(&["doctor"]).run().exits(3).prints("UnknownIssuer");
}

fn openssl(files: &Folder, line: &str) {
    Run::new("openssl").args(&line.split(' ').collect::<Vec<_>>()).dir(files.dir()).run().exits(0);
}

#[test]
fn a_server_certificate_that_cannot_be_used_gets_its_remedy_which_works() {
    let files = certificates();
    let mut fleet = Fleet::on(vec![Server::builder().stopped()], 1);
    let url = format!("tls://{}", fleet.servers[0].address());
    fleet.admin.edit(|config| config.set("server", &url).set("tls_ca", &files.path("server.pem")));
    let not_a_ca = " -addext basicConstraints=critical,CA:FALSE";
    for (more, status, told) in [
        (" -addext basicConstraints=critical,CA:TRUE".into(), 3, &not_a_ca[1..]),
        (not_a_ca.to_owned(), 3, "has no subjectAltName"),
        (format!("{not_a_ca} -addext subjectAltName=IP:127.0.0.1"), 0, "this node can listen"),
    ] {
        openssl(
            &files,
            &format!("req -config /dev/null -x509 -key server.key -subj /CN=127.0.0.1 -out server.pem{more}"),
        );
        fleet.servers[0].configure(&demand_tls(&files).replace("verify: true", "verify: false"));
        fleet.servers[0].restart();
        fleet.admin.ctl(&["doctor"]).run().exits(status).prints(told);
    }
}

#[test]
fn a_client_certificate_of_version_1_is_named_as_such() {
    let (files, mut fleet) = (certificates(), Fleet::new());
    openssl(&files, "req -config /dev/null -new -key client.key -subj /CN=client -out request");
    // From 3.2 on, OpenSSL must be asked for that version.
    let can_ask = Run::new("openssl").args(&["req", "-help"]).run().stderr.contains("-x509v1");
    let make = if can_ask { "req -config /dev/null -x509v1" } else { "x509 -req" };
    openssl(&files, &format!("{make} -in request -key client.key -out client.pem"));
    let url = fleet.servers[0].url();
    use_tls(&mut fleet, &url, &files);
    for run in [fleet.admin.ctl(&["doctor"]), fleet.admin.command(&["-s"])] {
        run.run().exits(3).says("client.pem is X.509 version 1").says("Issue it again").never_shows("does not belong");
    }
}
