//! A real nats-server on a loopback port of its own.

use std::path::PathBuf;

use crate::{Folder, Port, Process, Run, Signal, Tap, paths, wait_until};

#[derive(Clone)]
pub struct ServerBuilder {
    tool: &'static str,
    config: String,
    room: Option<&'static str>,
}

impl ServerBuilder {
    /// Adds lines to the server's config file.
    pub fn config(mut self, text: &str) -> Self {
        self.config += &format!("{text}\n");
        self
    }

    /// nats-server 2.9, the oldest that we support.
    pub fn oldest(self) -> Self {
        Self { tool: "nats-server-2.9", ..self }
    }

    /// With JetStream, in a folder of its own.
    pub fn jetstream(self) -> Self {
        self.jetstream_within("8GB")
    }

    pub fn jetstream_within(self, room: &'static str) -> Self {
        Self { room: Some(room), ..self }
    }

    /// A server that has its port, and waits for [`Server::restart`].
    pub fn stopped(self) -> Server {
        let server = Server {
            program: paths::tool(self.tool),
            process: None,
            port: Port::free(),
            cluster: None,
            room: self.room,
            folder: Folder::new(),
        };
        server.configure(&self.config);
        server
    }

    pub fn start(self) -> Server {
        let mut server = self.stopped();
        server.restart();
        server
    }

    /// Three such servers, each of which already passes messages to the others.
    pub fn cluster(self) -> Vec<Server> {
        let ports = [(); 3].map(|()| Port::free());
        let routes = ports.each_ref().map(|port| format!("\"nats://{port}\"")).join(", ");
        let start = |port: Port| {
            let cluster = format!("cluster {{ name: test, listen: \"{port}\", routes: [{routes}] }}");
            let mut server = Server { cluster: Some((port, cluster)), ..self.clone().stopped() };
            server.configure(&self.config);
            server.restart();
            server
        };
        let servers = Vec::from(ports.map(start));
        Server::settle(&servers);
        if self.room.is_some() {
            wait_for_placement(&servers[0]);
        }
        servers
    }
}

/// A new cluster can place three copies only once its leader has heard from every server.
fn wait_for_placement(server: &Server) {
    let (tap, stream) = (Tap::connect(server), r#"{"name": "settle", "num_replicas": 3}"#);
    for (call, body) in [("CREATE", stream), ("DELETE", "")] {
        wait_until("the cluster's JetStream", || {
            let answer = tap.call(&format!("$JS.API.STREAM.{call}.settle"), body);
            // 10059: an earlier try has deleted it.
            answer.is_some_and(|answer| answer["error"].is_null() || answer["error"]["err_code"] == 10059)
        });
    }
}

/// Killed on drop.
pub struct Server {
    program: PathBuf,
    process: Option<Process>,
    port: Port,
    /// Its port for routes, and the config that makes it a member.
    cluster: Option<(Port, String)>,
    /// JetStream's `max_file_store`.
    room: Option<&'static str>,
    folder: Folder,
}

impl Server {
    pub fn builder() -> ServerBuilder {
        ServerBuilder { tool: "nats-server", config: String::new(), room: None }
    }

    /// The current version, with no accounts.
    pub fn start() -> Self {
        Self::builder().start()
    }

    /// Three of the current version.
    pub fn cluster() -> Vec<Self> {
        Self::builder().cluster()
    }

    /// Waits until each of these members of a cluster knows of the others' present subscriptions.
    pub fn settle<'a>(servers: impl IntoIterator<Item = &'a Self>) {
        let taps: Vec<Tap> = servers.into_iter().map(Tap::connect).collect();
        let subject = format!("settle.{}", crate::now_ns());
        taps.iter().for_each(|tap| tap.subscribe(&subject));
        let hears_all =
            |tap: &Tap| (0..taps.len()).all(|index| tap.heard().iter().any(|heard| heard.bytes == [index as u8]));
        wait_until("the cluster's routes", || {
            taps.iter().enumerate().for_each(|(index, tap)| tap.publish(&subject, [index as u8]));
            taps.iter().all(hears_all)
        });
    }

    /// `127.0.0.1:PORT`
    pub fn address(&self) -> String {
        self.port.to_string()
    }

    pub fn url(&self) -> String {
        format!("nats://{}", self.port)
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("the server is down")
    }

    /// Replaces the extra config text, from the next start on.
    pub fn configure(&self, text: &str) {
        let cluster = self.cluster.as_ref().map_or("", |(_, config)| config);
        let jetstream = self.room.map_or(String::new(), |room| {
            let (name, store) = (self.name(), self.folder.path("store"));
            format!("server_name: {name}\njetstream {{ store_dir: \"{store}\", max_file_store: {room} }}")
        });
        self.folder.write("nats.conf", format!("listen: \"{}\"\n{cluster}\n{jetstream}\n{text}\n", self.port));
    }

    /// What JetStream calls it.
    pub fn name(&self) -> String {
        format!("n{}", self.port.number)
    }

    /// Starts it again with nothing stored.
    pub fn lose_store(&mut self) {
        self.kill();
        std::fs::remove_dir_all(self.folder.path("store")).unwrap();
        self.restart();
    }

    /// SIGKILL.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Starts it on the same port, after killing it if it runs.
    pub fn restart(&mut self) {
        self.kill();
        let process = Run::new(&self.program).args(&["-c", &self.folder.path("nats.conf")]).spawn();
        process.wait_log("Server is ready");
        if self.cluster.is_some() {
            process.wait_log("Listening for route connections");
        }
        self.process = Some(process);
    }

    /// Has it read its config again, and waits until it has.
    pub fn reload(&self) {
        let before = self.process().log().matches("Reloaded server configuration").count();
        self.process().signal(Signal::HUP);
        self.process().wait_log_count("Reloaded server configuration", before + 1);
    }

    /// SIGSTOP: its connections stay open, and silent.
    pub fn freeze(&self) {
        self.process().signal(Signal::STOP);
    }

    pub fn thaw(&self) {
        self.process().signal(Signal::CONT);
    }
}
