//! The three listeners: what each runs, which messages it gets, and how its acts are known.

use harness::Fleet;

use crate::kept::listener::KeptListener;
use crate::kept::message;

/// A listener that works on one message at a time waits for the disk for each, so it gets only one in so many.
const SERIAL_SHARE: usize = 5;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Concurrent,
    Serial,
    Script,
}

pub fn pattern(serial: usize) -> &'static str {
    if Role::Serial.gets(serial) { "**" } else { "net.web1" }
}

impl Role {
    /// In the order of the fleet's nodes.
    pub const ALL: [Self; 3] = [Self::Concurrent, Self::Serial, Self::Script];

    pub fn title(self) -> &'static str {
        match self {
            Self::Concurrent => "A policy, 16 at once",
            Self::Serial => "A policy, one at a time",
            Self::Script => "A script",
        }
    }

    pub fn concurrency(self) -> usize {
        if self == Self::Concurrent { 16 } else { 1 }
    }

    pub fn gets(self, serial: usize) -> bool {
        self == Self::Concurrent || serial.is_multiple_of(SERIAL_SHARE)
    }

    pub fn start(self, fleet: &Fleet) -> KeptListener {
        let node = &fleet.nodes[self as usize];
        let state = fleet.path(&format!("{}.state", node.destination));
        if self == Self::Script {
            return KeptListener::start(node, &state, &[&fleet.script("echo \"$REMAPHORE_UUID\" >> ran")]);
        }
        let manifest = format!("module = 'builtin:echo'\nlimits.concurrency = {}\n", self.concurrency());
        let manifest = fleet.write(&format!("echo{}.toml", self.concurrency()), manifest);
        KeptListener::start(node, &state, &["--policy", &manifest])
    }

    /// The script keeps its own record. A policy's act is the line that `--json` prints as it is called.
    pub fn acts(self, fleet: &Fleet, listener: &KeptListener) -> Vec<usize> {
        match self {
            Self::Script => fleet.ran().iter().map(|id| message::serial(id)).collect(),
            _ => listener.said().begun.clone(),
        }
    }
}
