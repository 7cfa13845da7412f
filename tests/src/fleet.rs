//! A server, a folder, an admin and nodes that trust each other: what most tests start from.

use std::ops::Deref;
use std::path::PathBuf;

use crate::{Config, Finished, Folder, Key, Message, Process, Run, Server, Tap, WAIT_LIMIT, creds_file, paths};

/// One host: a config file, and the program that runs with it.
pub struct Node {
    pub destination: String,
    pub key: Key,
    pub config: Config,
    pub config_path: String,
    pub program: PathBuf,
    dir: PathBuf,
}

impl Node {
    /// Changes the config, and replaces its file atomically.
    pub fn edit(&mut self, change: impl FnOnce(&mut Config) -> &mut Config) {
        change(&mut self.config);
        crate::run::between_forks(|| {
            let draft = tempfile::NamedTempFile::new_in(&self.dir).unwrap();
            std::fs::write(&draft, self.config.to_string()).unwrap();
            draft.persist(&self.config_path).unwrap();
        });
    }

    /// `remaphore -c CONFIG ARGS`, in the fleet's folder.
    pub fn command(&self, args: &[&str]) -> Run {
        Run::new(&self.program).dir(&self.dir).args(&["-c", &self.config_path]).args(args)
    }

    /// Starts a listener, and waits for its `Ready`.
    #[track_caller]
    pub fn listen(&self, args: &[&str]) -> Process {
        self.command(args).ready()
    }

    /// `-r`, with a long `-t` unless `args` has one.
    pub fn asking(&self, args: &[&str]) -> Run {
        self.command(&["-r", "-t", &format!("{}s", WAIT_LIMIT.as_secs() - 10)]).args(args)
    }

    #[track_caller]
    pub fn ask(&self, args: &[&str]) -> Finished {
        self.asking(args).run()
    }

    /// `-s`, which must succeed.
    #[track_caller]
    pub fn send(&self, args: &[&str]) {
        self.command(&["-s"]).args(args).run().exits(0);
    }

    /// `remaphorectl ARGS -c CONFIG`.
    pub fn ctl(&self, args: &[&str]) -> Run {
        Run::new(paths::remaphorectl()).dir(&self.dir).args(args).args(&["-c", &self.config_path])
    }
}

/// The admin is `ops.admin`, and the nodes are `net.web1`, `net.web2` and so on. The admin lists every
/// node as a peer, each node lists the admin, and all verbs are allowed. It derefs to its [`Folder`].
pub struct Fleet {
    pub admin: Node,
    pub nodes: Vec<Node>,
    pub servers: Vec<Server>,
    folder: Folder,
}

impl Default for Fleet {
    fn default() -> Self {
        Self::new()
    }
}

impl Deref for Fleet {
    type Target = Folder;

    fn deref(&self) -> &Folder {
        &self.folder
    }
}

impl Fleet {
    /// With one node.
    pub fn new() -> Self {
        Self::of(1)
    }

    pub fn of(nodes: usize) -> Self {
        Self::on(vec![Server::start()], nodes)
    }

    pub fn on(servers: Vec<Server>, nodes: usize) -> Self {
        let folder = Folder::new();
        // The original insists on a file. A server with no accounts ignores what is in it.
        let credentials = folder.write("unchecked.creds", creds_file("e30.e30.e30", &nkeys::KeyPair::new_user()));
        let host = |destination: String| {
            let (key, config_path) = (Key::generate(), folder.path(&format!("{destination}.conf")));
            let mut config = Config::default();
            for server in &servers {
                config.add("server", &server.url());
            }
            config
                .set("credentials", &credentials)
                .set("destination", &destination)
                .set("allow_skew", "10m")
                .identity(&key, "*");
            Node { destination, key, config, config_path, program: paths::remaphore(), dir: folder.dir().into() }
        };
        let mut admin = host("ops.admin".into());
        let mut nodes: Vec<Node> = (1..=nodes).map(|number| host(format!("net.web{number}"))).collect();
        for node in &mut nodes {
            node.edit(|config| config.peer(&admin.destination, &admin.key, "*"));
            admin.config.peer(&node.destination, &node.key, "*");
        }
        admin.edit(|config| config);
        Self { admin, nodes, servers, folder }
    }

    /// The admin runs [`paths::sender`] and the nodes run [`paths::listener`]: either may be the original.
    pub fn mixed(mut self) -> Self {
        self.admin.program = paths::sender();
        self.nodes.iter_mut().for_each(|node| node.program = paths::listener());
        self
    }

    /// Changes every config.
    pub fn edit_all(&mut self, change: impl Fn(&mut Config) -> &mut Config) {
        self.nodes.iter_mut().chain([&mut self.admin]).for_each(|node| node.edit(&change));
    }

    /// The first node.
    pub fn node(&self) -> &Node {
        &self.nodes[0]
    }

    /// A tap on the first server.
    pub fn tap(&self) -> Tap {
        Tap::connect(&self.servers[0])
    }

    /// The admin's signed `ping`, which asks for a reply.
    pub fn signed(&self, payload: impl AsRef<[u8]>) -> Vec<u8> {
        Message::new("ping").payload(payload).asking().sign(&self.admin.key)
    }

    /// The first node listens.
    #[track_caller]
    pub fn listen(&self, args: &[&str]) -> Process {
        self.node().listen(args)
    }

    /// Every node listens.
    pub fn listen_all(&self, args: &[&str]) -> Vec<Process> {
        self.nodes.iter().map(|node| node.listen(args)).collect()
    }

    /// The admin runs `-r`.
    #[track_caller]
    pub fn ask(&self, args: &[&str]) -> Finished {
        self.admin.ask(args)
    }

    /// The admin runs `-s`, which must succeed.
    #[track_caller]
    pub fn send(&self, args: &[&str]) {
        self.admin.send(args);
    }

    /// Runs `remaphorectl ARGS` with the first node's config. [`Folder::remaphorectl`] gives it none.
    #[track_caller]
    pub fn ctl(&self, args: &[&str]) -> Finished {
        self.node().ctl(args).run()
    }
}
