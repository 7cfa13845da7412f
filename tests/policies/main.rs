//! Policies in the sandbox of a real listener: verdicts, manifests, grants, limits and the tools around them.
//!
//! Most tests load `tests/guests/probe`, which does what its payload says.

mod busy;
mod cache;
mod commands;
mod files;
mod guards;
mod host_calls;
mod http;
mod limits;
mod listings;
mod manifests;
mod messages;
mod proxy;
mod state;
mod tools;
mod verdicts;
mod wasi_commands;

use harness::{Fleet, Folder, Message, Process, Run, Tap, paths};

/// Writes `NAME.toml` for the probe, and gives its path.
fn write_probe(folder: &Folder, name: &str, rest: &str) -> String {
    folder.write(&format!("{name}.toml"), format!("module = '{}'\n{rest}\n", paths::guest("probe")))
}

/// Writes a module or component from its text, and gives its path.
fn assemble(folder: &Folder, name: &str, text: &str) -> String {
    folder.write(name, wat::parse_str(text).unwrap())
}

/// A listener, and the admin's line to it.
struct ListeningNode<'a> {
    fleet: &'a Fleet,
    listener: Process,
    tap: Tap,
}

impl<'a> ListeningNode<'a> {
    #[track_caller]
    fn start(fleet: &'a Fleet, args: &[&str]) -> Self {
        Self::from_run(fleet, fleet.node().command(args))
    }

    #[track_caller]
    fn from_run(fleet: &'a Fleet, run: Run) -> Self {
        Self { fleet, listener: run.ready(), tap: fleet.tap() }
    }

    /// With one probe, which has this manifest.
    #[track_caller]
    fn with_probe(fleet: &'a Fleet, manifest: &str) -> Self {
        Self::start(fleet, &["--policy", &write_probe(fleet, "probe", manifest)])
    }

    /// Sends a request, and gives it to [`Self::reply`].
    fn post(&self, verb: &str, payload: &str) -> Vec<u8> {
        let request = Message::new(verb).payload(payload).asking().sign(&self.fleet.admin.key);
        self.tap.post(&request);
        request
    }

    /// `STATUS,OUTPUT`
    #[track_caller]
    fn reply(&self, request: &[u8]) -> String {
        self.tap.reply_to(request).text()
    }

    #[track_caller]
    fn ask(&self, verb: &str, payload: &str) -> String {
        self.reply(&self.post(verb, payload))
    }

    #[track_caller]
    fn order(&self, payload: &str) -> String {
        self.ask("go", payload)
    }

    /// The order ends in the status -1, for a cause that holds `cause`.
    #[track_caller]
    fn fails(&self, payload: &str, cause: &str) {
        assert!(!cause.is_empty(), "name the cause, or a mistyped order would pass too");
        let reply = self.order(payload);
        assert!(
            reply.starts_with("-1,") && reply.contains(cause),
            "`{payload}` should fail with {cause:?}: {reply:.500}"
        );
    }
}
