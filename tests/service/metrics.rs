//! `--metrics`.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use harness::{Fleet, Key, Message, http, wait_until};

#[test]
fn it_counts_what_became_of_each_message_with_no_word_of_a_senders() {
    let mut fleet = Fleet::new();
    let policy = fleet.write("parrot.toml", "module = 'builtin:echo'\nverbs = ['ping']");
    let listener = fleet.listen(&["--metrics", "127.0.0.1:0", "--policy", &policy, &fleet.script("")]);
    let page = listener.metrics();
    assert!(page.contains("application/openmetrics-text") && page.ends_with("# EOF\n"), "{page}");
    assert!(page.contains("remaphore_dropped_total{reason=\"signature\"} 0\n"), "an alert needs the zero: {page}");

    let (tap, first) = (fleet.tap(), fleet.signed("chosen"));
    tap.request(&first);
    let elsewhere = Message::new("chosen").to("chosen").sign(&fleet.admin.key);
    for message in [first, "chosen".into(), Message::new("chosen").sign(&Key::generate()), elsewhere] {
        tap.publish("remaphore.all", message);
    }
    tap.request(&fleet.signed("chosen"));
    fleet.ask(&["-v", "chosen"]);
    listener.reload();
    fleet.servers[0].restart();
    wait_until("the lost connection", || listener.metric("remaphore_disconnects_total") == 1);

    let page = listener.metrics();
    for series in [
        r#"messages_total{handler="policy",policy="parrot",decision="accepted"} 2"#,
        r#"messages_total{handler="script",policy="",decision="accepted"} 1"#,
        r#"message_duration_seconds_count{handler="policy",policy="parrot"} 2"#,
        r#"message_duration_seconds_bucket{le="+Inf",handler="script",policy=""} 1"#,
        r#"dropped_total{reason="replay"} 1"#,
        r#"dropped_total{reason="malformed"} 1"#,
        r#"dropped_total{reason="unknown_key"} 1"#,
        r#"dropped_total{reason="filtered"} 1"#,
        r#"reloads_total{result="ok"} 1"#,
        r#"reloads_total{result="failed"} 0"#,
        "queued_messages 0",
    ] {
        assert!(page.contains(&format!("\nremaphore_{series}\n")), "no {series} in {page}");
    }
    assert!(!page.contains("chosen") && !page.contains("ops.admin"), "{page}");
}

#[test]
fn clients_that_stall_or_babble_hold_up_no_message_and_no_scrape() {
    let fleet = Fleet::new();
    let listener = fleet.listen(&["--metrics", "127.0.0.1:0"]);
    let line = listener.wait_log("metrics are at");
    let (address, before) = (line.split('/').nth(2).unwrap(), listener.usage().fds);
    assert!(http::get(address, "/other").starts_with("HTTP/1.1 404"));
    let mut clients: Vec<_> = (0..50).map(|_| TcpStream::connect(address).unwrap()).collect();
    clients[0].write_all(b"\xff\0 not HTTP\r\n\r\n").unwrap();
    assert_eq!(fleet.ask(&[]).out(), "net.web1,NO_DATA\n");
    assert!(listener.usage().fds <= before + 33);
    assert!(listener.metrics().starts_with("HTTP/1.1 200"));
}

#[test]
fn an_address_that_is_taken_stops_the_start() {
    let (fleet, taken) = (Fleet::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = taken.local_addr().unwrap().to_string();
    fleet.node().command(&["--metrics", &address]).run().exits(3).says(&format!("cannot serve metrics on {address}"));
}
