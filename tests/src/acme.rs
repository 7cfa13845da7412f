//! The managed fleet that tests start from. A command line is one text, which is split at its spaces.

use std::ops::Deref;

use crate::store::Store;
use crate::{Finished, Folder, Gate, Key, Message, Process, Run, Server, Tap, paths, wait_for, wait_until};

pub const ALICE: &str = "acme.admin.alice";
pub const BOB: &str = "acme.admin.bob";
pub const WEB1: &str = "acme.web.web1";
pub const WEB2: &str = "acme.web.web2";
pub const ECHO: &str = "module = 'builtin:echo'\nverbs = ['echo']\n";

/// One machine. Its folder holds `node.conf`, its `XDG_STATE_HOME` and, for a signer, `fleet.toml`.
pub struct Host {
    pub name: String,
    folder: Folder,
}

impl Deref for Host {
    type Target = Folder;

    fn deref(&self) -> &Folder {
        &self.folder
    }
}

impl Host {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), folder: Folder::new() }
    }

    fn with_config(&self, run: Run, line: &str) -> Run {
        let run = run.env("XDG_STATE_HOME", self.path("state")).args(&["-c", &self.path("node.conf")]);
        run.args(&Vec::from_iter(line.split_whitespace()))
    }

    pub fn command(&self, line: &str) -> Run {
        self.with_config(self.remaphore(&[]), line)
    }

    pub fn ctl_command(&self, line: &str) -> Run {
        self.with_config(self.remaphorectl(&[]), line)
    }

    #[track_caller]
    pub fn ctl(&self, line: &str) -> Finished {
        self.ctl_command(line).run()
    }

    #[track_caller]
    pub fn join(&self, token: &str, flags: &str) -> Finished {
        self.ctl(&format!("join {token} --destination {} {flags}", self.name))
    }

    #[track_caller]
    pub fn listen(&self, flags: &str) -> Listener {
        Listener { name: self.name.clone(), process: self.command(&format!("--metrics 127.0.0.1:0 {flags}")).ready() }
    }

    #[track_caller]
    pub fn ask(&self, line: &str) -> Finished {
        self.command(&format!("-r -t 100s {line}")).run()
    }

    #[track_caller]
    pub fn invite(&self, flags: &str) -> String {
        self.ctl(&format!("fleet invite {flags}")).exits(0).out().trim_end().into()
    }

    /// `fleet apply`, which waits for every node.
    #[track_caller]
    pub fn apply(&self) -> Finished {
        self.ctl("fleet apply -t 100s")
    }

    /// `fleet apply`, which waits for nobody and must succeed.
    #[track_caller]
    pub fn publish(&self) -> Finished {
        self.ctl("fleet apply -t 0s").exits(0)
    }

    pub fn key(&self) -> Key {
        let config = self.read("node.conf");
        let mut lines = config.split("[ Identities ]").nth(1).unwrap().lines();
        let identity = lines.find(|line| !line.trim().is_empty() && !line.starts_with('#')).unwrap();
        Key::from_private(identity.split_whitespace().nth(1).unwrap())
    }

    #[track_caller]
    pub fn replace(&self, file: &str, old: &str, new: &str) {
        let text = self.read(file);
        assert!(text.contains(old), "{file} has no {old:?}:\n{text}");
        self.write(file, text.replacen(old, new, 1));
    }

    /// Adds tables to `fleet.toml`.
    pub fn append(&self, text: &str) {
        self.write("fleet.toml", format!("{}\n{text}\n", self.read("fleet.toml")));
    }

    /// Replaces a key of `fleet.toml` that stands above the tables, on one line.
    pub fn set(&self, key: &str, value: &str) {
        let text = self.read("fleet.toml");
        let others: String = text.split_inclusive('\n').filter(|line| !line.starts_with(&format!("{key} ="))).collect();
        self.write("fleet.toml", format!("{key} = {value}\n{others}"));
    }

    /// Adds a member that does not listen, and has no machine.
    pub fn add_member(&self, name: &str) -> Key {
        let key = Key::generate();
        self.append(&format!("[members.'{name}']\nkey = '{}'\nlistens = false", key.public));
        key
    }

    /// Writes `policies/NAME.toml`, and deploys it to the web nodes.
    pub fn deploy(&self, name: &str, manifest: &str) {
        self.write(&format!("policies/{name}.toml"), manifest);
        self.append(&format!("[[deploy]]\npolicy = 'policies/{name}.toml'\nto = 'acme.web.*'"));
    }

    /// Puts `tests/guests/probe` beside the manifests, and gives one for it.
    pub fn probe(&self, rest: &str) -> String {
        if !self.has("policies/probe.wasm") {
            self.write("policies/probe.wasm", std::fs::read(paths::guest("probe")).unwrap());
        }
        format!("module = 'probe.wasm'\n{rest}\n")
    }

    /// The folder in which it keeps the fleet's revision, from its own folder.
    pub fn kept(&self) -> String {
        let mut folders = std::fs::read_dir(self.path("state/remaphore/fleet")).unwrap();
        format!("state/remaphore/fleet/{}", folders.next().unwrap().unwrap().file_name().display())
    }
}

pub struct Listener {
    name: String,
    process: Process,
}

impl Deref for Listener {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl Listener {
    pub fn revision(&self) -> u64 {
        self.metric("remaphore_fleet_revision")
    }

    #[track_caller]
    pub fn reaches(&self, number: u64) {
        wait_until(&format!("revision {number} on {}", self.name), || self.revision() == number);
    }
}

/// It derefs to Alice, who founded it, and who may say anything to anyone.
pub struct Acme {
    pub alice: Host,
    pub servers: Vec<Server>,
}

impl Deref for Acme {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.alice
    }
}

impl Default for Acme {
    fn default() -> Self {
        Self::new()
    }
}

impl Acme {
    /// At revision 1.
    pub fn new() -> Self {
        Self::on(vec![Server::builder().jetstream().start()])
    }

    pub fn on(servers: Vec<Server>) -> Self {
        let (alice, flags) = (Host::new(ALICE), servers.iter().map(|server| format!(" --server {}", server.url())));
        let init = format!("fleet init acme --destination {ALICE}{}", flags.collect::<String>());
        alice.ctl(&init).exits(0).says("Founded the fleet acme");
        Self { alice, servers }
    }

    /// At revision 2, where every admin may say anything, with the member web1.
    pub fn with_node() -> (Self, Host) {
        let acme = Self::new();
        acme.trust_admins();
        let node = acme.admit(WEB1, "");
        acme.publish();
        (acme, node)
    }

    /// At revision 2, with a member for each name and its labels, such as `role=web,site=fra`.
    pub fn with_nodes<const N: usize>(nodes: [(&str, &str); N]) -> (Self, [Host; N]) {
        let acme = Self::new();
        let hosts = nodes.map(|(name, labels)| acme.admit(name, &format!("--label {labels}")));
        acme.publish();
        (acme, hosts)
    }

    pub fn trust_admins(&self) {
        self.replace("fleet.toml", &format!("from = \"{ALICE}\""), "from = \"acme.admin.*\"");
    }

    /// Invites, joins and accepts, and does not apply.
    #[track_caller]
    pub fn admit(&self, name: &str, flags: &str) -> Host {
        let host = Host::new(name);
        host.join(&self.invite(""), flags).exits(0);
        self.ctl(&format!("fleet accept {name}")).exits(0);
        host
    }

    /// Publishes one revision that makes Bob a signer beside Alice, and gives him the folder.
    pub fn add_bob(&self) -> Host {
        let bob = self.admit(BOB, "--no-listen");
        self.set("signers", &format!("['{ALICE}', '{BOB}']"));
        self.publish();
        bob.ctl("fleet pull").exits(0);
        bob
    }

    pub fn tap(&self) -> Tap {
        Tap::connect(&self.servers[0])
    }

    /// It hears the messages to all nodes, and those to each member.
    pub fn tap_on_requests(&self) -> Tap {
        let tap = self.tap();
        ["remaphore.all", "remaphore.all.>"].iter().for_each(|subject| tap.subscribe(subject));
        tap
    }

    pub fn store(&self) -> Store {
        Store::on(&self.servers[0])
    }

    /// From now on, the host reaches the server through this gate.
    pub fn gate_for(&self, host: &Host) -> Gate {
        let gate = Gate::to(&self.servers[0]);
        host.replace("node.conf", &self.servers[0].address(), &gate.address());
        gate
    }

    /// The reply to a message from `key`, or why the listener dropped it: `unknown_key` or `verb`.
    #[track_caller]
    pub fn outcome(&self, listener: &Listener, key: &Key, verb: &str, payload: &str) -> String {
        let dropped = |reason| listener.metric(&format!("remaphore_dropped_total{{reason=\"{reason}\"}}"));
        let (tap, before) = (self.tap(), ["unknown_key", "verb"].map(|reason| (reason, dropped(reason))));
        tap.post(&Message::new(verb).to(&listener.name).payload(payload).asking().sign(key));
        wait_for(&format!("the outcome of `{verb} {payload}`"), || {
            let reason = || before.iter().find(|(reason, count)| dropped(reason) > *count).map(|it| it.0.into());
            tap.take().first().map(|reply| reply.message().text()).or_else(reason)
        })
    }

    /// The outcome of a ping: `NO_DATA` if the key may send one.
    #[track_caller]
    pub fn ping(&self, listener: &Listener, key: &Key) -> String {
        self.outcome(listener, key, "ping", "")
    }

    /// The outcome of Alice's message.
    #[track_caller]
    pub fn order(&self, listener: &Listener, verb: &str, payload: &str) -> String {
        self.outcome(listener, &self.key(), verb, payload)
    }
}
