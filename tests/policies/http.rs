//! The grant `http`, and the sockets that no grant opens.

use std::io::{self, Read, Write};
use std::sync::Arc;

use harness::Fleet;
use harness::http::{HttpServer, Request, response};
use tokio_rustls::rustls::pki_types::PrivatePkcs8KeyDer;
use tokio_rustls::rustls::{self, ServerConfig, ServerConnection, StreamOwned};

use crate::{ListeningNode, write_probe};

#[test]
fn only_the_listed_scheme_host_and_port_are_reached() {
    let fleet = Fleet::new();
    let other = HttpServer::serve(|_| response(200, &[], "other"));
    let elsewhere = format!("Location: {}/", other.origin());
    let listed = HttpServer::serve(move |request| match request.path.as_str() {
        "/moved" => response(302, &[&elsewhere], ""),
        path => response(200, &[], format!("{} {path}", request.method)),
    });
    let (origin, port) = (listed.origin(), listed.address.port());
    let run =
        fleet.node().command(&["--policy", &write_probe(&fleet, "probe", &format!("grants.http = ['{origin}']"))]);
    let node = ListeningNode::from_run(&fleet, run.env("http_proxy", other.origin()).env("HTTP_PROXY", other.origin()));
    for url in [other.origin(), format!("https://127.0.0.1:{port}"), format!("http://localhost:{port}")] {
        node.fails(&format!("http GET {url}/"), "HttpRequestDenied");
    }
    node.fails(&format!("http GET {origin}@{}/", other.address), "HttpRequestDenied");
    node.fails(&format!("http CONNECT {origin}/"), "HttpRequestDenied");
    assert!(node.ask("early", &format!("http GET {origin}/")).contains("HttpRequestDenied"));
    node.fails(&format!("tcp {port}"), "access-denied");
    node.fails("udp", "access-denied");
    node.fails("lookup", "permanent-resolver-failure");
    node.listener.wait_log_count("was denied a socket: sockets are denied, so use the grant `http`", 3);
    assert_eq!(listed.connections(), 0);
    node.listener.wait_log(&format!("policy probe was denied HTTP to {}", other.origin()));

    assert_eq!(node.order(&format!("http GET {origin}/a?b")), "0,200 8 GET /a?b");
    assert_eq!(node.order(&format!("http GET {origin}/moved")), "0,302 0 ");
    assert_eq!(other.connections(), 0);
}

#[test]
fn bodies_stream_both_ways_past_the_memory_limit() {
    let fleet = Fleet::new();
    let server = HttpServer::serve(|request| response(200, &[], &request.body));
    let node = ListeningNode::with_probe(
        &fleet,
        &format!("grants.http = ['{}']\nlimits = {{ memory = '4MiB', time = '100s' }}", server.origin()),
    );
    assert!(node.order(&format!("http PUT {}/ 16777216", server.origin())).starts_with("0,200 16777216 u"));
}

#[test]
fn a_stalled_peer_meets_the_time_limit_and_is_hung_up_on() {
    let fleet = Fleet::new();
    let hung_up = fleet.path("hung-up");
    let server = HttpServer::raw(move |mut stream| {
        if Request::read(&mut stream)?.path == "/body" {
            stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf")?;
        }
        let _ = stream.read_to_end(&mut Vec::new());
        std::fs::write(&hung_up, "yes\n")
    });
    let node = ListeningNode::with_probe(&fleet, &format!("grants.http = ['{}']\nlimits.time = '2s'", server.origin()));
    for path in ["head", "body"] {
        node.fails(&format!("http GET {}/{path}", server.origin()), "went over its time limit of 2s");
        fleet.wait_file("hung-up");
        std::fs::remove_file(fleet.path("hung-up")).unwrap();
    }
}

#[test]
fn tls_checks_the_authority_and_the_name() {
    let fleet = Fleet::new();
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(certified.signing_key.serialize_der());
    #[allow(deprecated, reason = "the provider that the product is built with")]
    let config = ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config = Arc::new(config.with_single_cert(vec![certified.cert.der().clone()], key.into()).unwrap());
    let server = HttpServer::raw(move |stream| {
        let mut stream = StreamOwned::new(ServerConnection::new(config.clone()).map_err(io::Error::other)?, stream);
        Request::read(&mut stream)?;
        stream.write_all(&response(200, &[], "private")).and_then(|()| stream.flush())
    });
    let [named, misnamed] = ["127.0.0.1", "localhost"].map(|host| format!("https://{host}:{}", server.address.port()));
    let manifest = write_probe(&fleet, "probe", &format!("grants.http = ['{named}', '{misnamed}']"));
    ListeningNode::start(&fleet, &["--policy", &manifest]).fails(&format!("http GET {named}/"), "TlsCertificateError");

    let run = fleet.node().command(&["--policy", &manifest]);
    let trusting =
        ListeningNode::from_run(&fleet, run.env("SSL_CERT_FILE", fleet.write("ca.pem", certified.cert.pem())));
    assert_eq!(trusting.order(&format!("http GET {named}/")), "0,200 7 private");
    trusting.fails(&format!("http GET {misnamed}/"), "TlsCertificateError");
}
