//! The soak's messages, the policies that take them, and the replies that they must get.

use harness::{Folder, Message, paths};

use crate::requests::payload;

/// Reloads switch between two spellings of one limit, so a reply shows which manifest was in force.
pub const TIME_LIMITS: [&str; 2] = ["300ms", "0.3s"];
const MEMORY_LIMIT: &str = "8MiB";
/// The verb of messages that are no part of the load.
pub const GREETING: &str = "greeting";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MessageKind {
    Echo,
    Count,
    Trap,
    Grow,
    Spin,
    Sleep,
}

impl MessageKind {
    pub fn of(serial: usize) -> Self {
        match serial {
            _ if serial % 10_000 == 101 => Self::Spin,
            _ if serial % 10_000 == 503 => Self::Sleep,
            _ if serial % 2_000 == 307 => Self::Grow,
            _ if serial % 100 == 50 => Self::Trap,
            _ if serial % 20 == 19 => Self::Count,
            _ => Self::Echo,
        }
    }

    pub fn outcome(self) -> &'static str {
        match self {
            Self::Echo => "echoed",
            Self::Count => "counted in the policy's state",
            Self::Trap => "trapped",
            Self::Grow => "ended by the memory limit",
            Self::Spin => "ended by the time limit, spinning",
            Self::Sleep => "ended by the time limit, asleep",
        }
    }
}

/// Its id is its serial number, which is how the listener's `--json` output names it.
pub fn message(serial: usize) -> Message {
    let (verb, order) = match MessageKind::of(serial) {
        MessageKind::Echo => ("plain", format!("echo {}", payload(serial))),
        MessageKind::Count => return count().id((serial as u64).to_be_bytes()),
        MessageKind::Trap => ("plain", "trap".into()),
        MessageKind::Grow => ("plain", "grow".into()),
        MessageKind::Spin => ("hasty", "spin".into()),
        MessageKind::Sleep => ("hasty", "sleep 60000".into()),
    };
    Message::new(verb).id((serial as u64).to_be_bytes()).payload(order).asking()
}

pub fn count() -> Message {
    Message::new("stateful").payload("count soak").asking()
}

/// The number in a reply to [`count`].
pub fn counted(reply: &str) -> Option<usize> {
    reply.strip_prefix("0,")?.parse().ok()
}

pub fn is_right(serial: usize, reply: &str, time_limits: &[&str]) -> bool {
    let failed =
        |policy: &str, cause: &str| reply.starts_with(&format!("-1,policy {policy}: ")) && reply.contains(cause);
    match MessageKind::of(serial) {
        MessageKind::Echo => reply.strip_prefix("0,") == Some(&payload(serial)),
        MessageKind::Count => counted(reply).is_some(),
        MessageKind::Trap => failed("plain", "unreachable"),
        MessageKind::Grow => failed("plain", &format!("memory limit of {MEMORY_LIMIT}")),
        MessageKind::Spin | MessageKind::Sleep => {
            time_limits.iter().any(|limit| failed("hasty", &format!("time limit of {limit}")))
        }
    }
}

/// Writes the folder of manifests, and gives its path.
pub fn write_policies(folder: &Folder, time_limit: &str) -> String {
    let probe = format!("module = {:?}", paths::guest("probe"));
    for (name, rest) in [
        (GREETING, "module = 'builtin:echo'".into()),
        ("plain", format!("{probe}\nlimits.memory = '{MEMORY_LIMIT}'")),
        ("stateful", format!("{probe}\ngrants.state = true")),
        ("hasty", format!("{probe}\nlimits.time = '{time_limit}'")),
    ] {
        folder.write(&format!("policies/{name}.toml"), format!("verbs = ['{name}']\n{rest}\n"));
    }
    folder.path("policies")
}
