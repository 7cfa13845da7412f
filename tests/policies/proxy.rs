//! The grant `http` against a real web server, and `--http-proxy` against a real proxy.

use harness::web::Daemon;
use harness::{Fleet, Port, wait_until};

use crate::{ListeningNode, write_probe};

#[test]
fn no_spelling_of_a_granted_origin_reaches_another_site_on_its_server() {
    let nginx = Daemon::nginx(
        "server { listen LISTEN; server_name 127.0.0.1; return 200 public; }
         server { listen LISTEN default_server; server_name admin.internal; return 200 secret; }",
    );
    let (fleet, port) = (Fleet::new(), nginx.port.number);
    let node = ListeningNode::with_probe(&fleet, &format!("grants.http = ['{}']", nginx.origin()));
    for login in ["admin.internal:80@", "admin.internal@", "@"] {
        node.fails(&format!("http GET http://{login}127.0.0.1:{port}/"), "HttpRequestDenied");
    }
    node.listener.wait_log("with a login in the URL");
    assert_eq!(nginx.log(), "");
    for host in ["127.0.0.1", "127.1", "0x7f.0.0.1", "2130706433"] {
        assert_eq!(node.order(&format!("http GET http://{host}:{port}/")), "0,200 6 public", "{host}");
    }
}

/// nginx with and without TLS, and a manifest that grants both.
fn sites(fleet: &Fleet) -> ([Daemon; 2], [String; 2], String) {
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (cert, key) =
        (fleet.write("ca.pem", certified.cert.pem()), fleet.write("site.key", certified.signing_key.serialize_pem()));
    let answer = "return 200 \"[$http_proxy_authorization]$request_uri\";";
    let sites = [
        Daemon::nginx(&format!("server {{ listen LISTEN; {answer} }}")),
        Daemon::nginx(&format!(
            "server {{ listen LISTEN ssl; ssl_certificate {cert}; ssl_certificate_key {key}; {answer} }}"
        )),
    ];
    let origins = [sites[0].origin(), sites[1].origin().replace("http", "https")];
    let manifest = write_probe(fleet, "probe", &format!("grants.http = {origins:?}"));
    (sites, origins, manifest)
}

fn listen_through_proxy<'a>(fleet: &'a Fleet, manifest: &str, proxy: &str, no_proxy: &str) -> ListeningNode<'a> {
    let run = fleet.node().command(&["--policy", manifest, "--http-proxy", proxy]);
    ListeningNode::from_run(fleet, run.env("SSL_CERT_FILE", fleet.path("ca.pem")).env("no_proxy", no_proxy))
}

#[test]
fn granted_requests_go_through_the_proxy_whose_login_goes_no_further() {
    let (fleet, proxy) = (Fleet::new(), Daemon::tinyproxy("BasicAuth alice hunter2"));
    let (sites, origins, manifest) = sites(&fleet);
    let node = listen_through_proxy(&fleet, &manifest, &format!("http://alice:hunter2@{}", proxy.port), "example.com");
    for url in [proxy.origin(), format!("http://localhost:{}", sites[0].port.number)] {
        node.fails(&format!("http GET {url}/"), "HttpRequestDenied");
    }
    for method in ["connect", "TRACE"] {
        node.fails(&format!("http {method} {}/", origins[0]), "HttpRequestDenied");
    }
    for origin in &origins {
        assert_eq!(node.order(&format!("http GET {origin}/a?b")), "0,200 6 []/a?b");
    }
    for line in [format!("GET {}/a?b", origins[0]), format!("CONNECT {}", sites[1].port)] {
        wait_until(&line, || proxy.log().contains(&line));
    }
    assert_eq!(proxy.log().matches("Request (").count(), 2);
    node.listener.stop().never_shows("hunter2");
}

#[test]
fn no_proxy_names_the_hosts_that_are_reached_directly() {
    let (fleet, absent) = (Fleet::new(), Port::free());
    let (_sites, origins, manifest) = sites(&fleet);
    for no_proxy in ["example.com, 127.0.0.1", "127.0.0.0/8", "*"] {
        let node = listen_through_proxy(&fleet, &manifest, &absent.to_string(), no_proxy);
        origins.iter().for_each(|origin| assert_eq!(node.order(&format!("http GET {origin}/")), "0,200 3 []/"));
        assert!(!node.listener.log().contains("no_proxy"));
    }
    let run = fleet.node().command(&["--http-proxy", &absent.to_string()]).env("no_proxy", "");
    let log = run.env("NO_PROXY", "a:80, 127.*, 10.0.0.0/33, a b, .a, ::1").ready().log();
    assert_eq!(log.matches("matches nothing").count(), 4, "{log}");
}

#[test]
fn a_fault_of_the_proxy_is_named_as_its_own_and_nothing_goes_round_it() {
    let (fleet, proxy, absent) = (Fleet::new(), Daemon::tinyproxy("BasicAuth alice hunter2"), Port::free());
    let (sites, origins, manifest) = sites(&fleet);
    for (url, cause) in
        [(proxy.origin(), "answered 407"), (format!("http://{absent}"), "cannot be reached: Connection refused")]
    {
        let node = listen_through_proxy(&fleet, &manifest, &url, "");
        origins
            .iter()
            .for_each(|origin| node.fails(&format!("http GET {origin}/"), &format!("the proxy {url} {cause}")));
    }
    assert_eq!(sites.each_ref().map(Daemon::log), ["", ""]);
    for url in ["socks5://alice:hunter2@proxy", "http://alice:hunter2/x@proxy", "http://alice:hunter2@proxy/path"] {
        fleet
            .node()
            .command(&["--http-proxy", url])
            .run()
            .exits(2)
            .says("--http-proxy: write http://")
            .never_shows("hunter2");
    }
}
