//! Orders that reach for the network: `http METHOD URL [BYTES]`, and raw sockets.

use remaphore_sdk::Result;
use wasip2::http::outgoing_handler;
use wasip2::http::types::{Fields, Method, OutgoingBody, OutgoingRequest, Scheme};
use wasip2::sockets::network::{IpAddressFamily::Ipv4, IpSocketAddress, Ipv4SocketAddress};
use wasip2::sockets::{instance_network, ip_name_lookup, tcp_create_socket, udp_create_socket};

pub fn obey(name: &str, words: &[&str]) -> Result<String> {
    let network = instance_network::instance_network();
    let loopback = |port| IpSocketAddress::Ipv4(Ipv4SocketAddress { port, address: (127, 0, 0, 1) });
    match (name, words) {
        ("http", ["hoard", what]) => loop {
            hoard(what)?;
        },
        ("http", ["list", call]) => {
            let (count, timer) = (10_000, wasip2::clocks::monotonic_clock::subscribe_duration(0));
            match *call {
                "set" => Fields::new().set("x-many", &vec![Vec::new(); count])?,
                "from-list" => _ = Fields::from_list(&vec![("x-many".into(), Vec::new()); count])?,
                "poll" => _ = wasip2::io::poll::poll(&vec![&timer; count]),
                _ => _ = remaphore_sdk::commands::run(call, &vec![("", ""); count])?,
            }
        }
        ("http", [method, url]) => return request(method, url, 0),
        ("http", [method, url, bytes]) => return request(method, url, bytes.parse()?),
        ("tcp", [port]) => {
            let socket = tcp_create_socket::create_tcp_socket(Ipv4)?;
            socket.start_connect(&network, loopback(port.parse()?))?;
            socket.subscribe().block();
            socket.finish_connect()?;
        }
        ("udp", _) => udp_create_socket::create_udp_socket(Ipv4)?.start_bind(&network, loopback(0))?,
        ("lookup", _) => _ = ip_name_lookup::resolve_addresses(&network, "localhost")?,
        _ => return Err("wrong words for this order".into()),
    }
    Ok("done".into())
}

/// Has the host keep one more of `what`: `headers`, `room` for them, `paths`, `bodies`, or connections to that address.
fn hoard(what: &str) -> Result<()> {
    let long = "x".repeat(60_000);
    let headers = Fields::new();
    if what == "headers" {
        headers.append("x-long", long.as_bytes())?;
    }
    if what == "room" {
        headers.set("x-many", &vec![Vec::new(); 3000]).and(headers.delete("x-many"))?;
    }
    let request = OutgoingRequest::new(headers);
    match what {
        "headers" | "room" => {}
        "paths" => request.set_path_with_query(Some(&format!("/{long}"))).map_err(|()| "no path")?,
        "bodies" => std::mem::forget(request.body()),
        address => {
            request
                .set_scheme(Some(&Scheme::Http))
                .and(request.set_authority(Some(address)))
                .map_err(|()| "no address")?;
            request.set_path_with_query(Some("/")).map_err(|()| "no path")?;
            std::mem::forget(outgoing_handler::handle(request, None)?);
            return Ok(());
        }
    }
    std::mem::forget(request);
    Ok(())
}

/// Streams `bytes` up, and the answer down. Gives the status, the size, and how the body begins.
fn request(method: &str, url: &str, bytes: usize) -> Result<String> {
    let (scheme, rest) = url.split_once("://").ok_or("no scheme")?;
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let request = OutgoingRequest::new(Fields::new());
    request
        .set_method(&Method::Other(method.into()))
        .and(request.set_scheme(Some(if scheme == "https" { &Scheme::Https } else { &Scheme::Http })))
        .and(request.set_authority(Some(authority)))
        .and(request.set_path_with_query(Some(path)))
        .map_err(|()| "not a request")?;
    let body = request.body().map_err(|()| "no body")?;
    let pending = outgoing_handler::handle(request, None)?;
    let upload = body.write().map_err(|()| "no stream")?;
    for _ in 0..bytes / 4096 {
        upload.blocking_write_and_flush(&[b'u'; 4096])?;
    }
    drop(upload);
    OutgoingBody::finish(body, None)?;
    pending.subscribe().block();
    let response = pending.get().and_then(Result::ok).ok_or("no response")??;
    let body = response.consume().map_err(|()| "no body")?;
    let (download, mut size, mut start) = (body.stream().map_err(|()| "no stream")?, 0, None);
    while let Ok(piece) = download.blocking_read(1 << 16) {
        size += piece.len();
        start = start.or(Some(piece).filter(|piece| !piece.is_empty()));
    }
    Ok(format!("{} {size} {:.20}", response.status(), String::from_utf8_lossy(&start.unwrap_or_default())))
}
