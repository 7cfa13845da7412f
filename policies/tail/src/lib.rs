//! `builtin:tail` answers with the last lines of a log. The sender picks among the files of the settings.

mod last_lines;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;

use remaphore_sdk::{Message, Policy, Reply, Result, Verdict};

/// The most that `max_bytes` may be: far more than a server carries by default, and far less than the memory.
const MOST_BYTES: usize = 16 << 20;

#[derive(serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Tail {
    verb: String,
    /// The name that a sender uses, and the path that it stands for.
    files: BTreeMap<String, String>,
    lines: usize,
    max_lines: usize,
    max_bytes: usize,
}

impl Default for Tail {
    fn default() -> Self {
        Self { verb: "tail".into(), files: BTreeMap::new(), lines: 10, max_lines: 1000, max_bytes: 256 << 10 }
    }
}

fn is_number(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_digit())
}

impl Tail {
    /// The path and the number of lines that the payload `[NAME] [LINES]` asks for.
    fn request(&self, message: &Message) -> Result<(&str, usize)> {
        let usage = || {
            let names: Vec<_> = self.files.keys().map(String::as_str).collect();
            format!("send NAME [LINES], where NAME is one of: {}", names.join(", "))
        };
        let mut words = message.text()?.split_ascii_whitespace().peekable();
        let path = match words.next_if(|word| !is_number(word)) {
            Some(name) => self.files.get(name),
            None => self.files.values().next().filter(|_| self.files.len() == 1),
        };
        let (Some(path), lines, None) = (path, words.next(), words.next()) else {
            return Err(usage().into());
        };
        match lines.map_or(Ok(self.lines), str::parse) {
            Ok(lines) if (1..=self.max_lines).contains(&lines) => Ok((path, lines)),
            _ => Err(format!("LINES must be a number from 1 to {}", self.max_lines).into()),
        }
    }

    fn read(&self, path: &str, lines: usize) -> io::Result<Vec<u8>> {
        let path = stock_host::follow_links(path.as_ref(), "read")?;
        // Opening a pipe would wait for a writer.
        if !fs::metadata(&path)?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        last_lines::read(File::open(path)?, lines, self.max_bytes)
    }
}

impl Policy for Tail {
    fn check(&self) -> Result<()> {
        if self.verb.is_empty() || self.verb.contains(',') {
            return Err("verb cannot be empty or hold a comma".into());
        }
        if self.files.is_empty() {
            return Err("files is empty: add a line such as files.app = \"/var/log/app/app.log\"".into());
        }
        for (name, path) in &self.files {
            if is_number(name) || name.contains(char::is_whitespace) {
                return Err(format!("files: the name {name:?} must be one word, and not a number").into());
            }
            if !path.starts_with('/') {
                return Err(format!("files.{name} must be an absolute path, inside a folder of grants.read").into());
            }
        }
        if !(1..=self.max_lines).contains(&self.lines) {
            return Err(format!("lines is {}, and must be from 1 to max_lines ({})", self.lines, self.max_lines).into());
        }
        if !(1..=MOST_BYTES).contains(&self.max_bytes) {
            return Err(format!("max_bytes must be from 1 to {MOST_BYTES}").into());
        }
        Ok(())
    }

    fn matches(&mut self, message: &Message) -> Result<Verdict> {
        if message.verb() != self.verb {
            return Ok(Verdict::Skip);
        }
        Ok(self.request(message).map_or_else(|mistake| Verdict::Refuse(mistake.to_string()), |_| Verdict::Accept))
    }

    fn handle(&mut self, message: &Message) -> Result<Reply> {
        let (path, lines) = self.request(message)?;
        let text = self.read(path, lines).map_err(|error| match error.kind() {
            // To a guest, a file outside its grants does not exist.
            io::ErrorKind::NotFound => format!("cannot read {path}: it is missing, or outside grants.read"),
            _ => format!("cannot read {path}: {error}"),
        })?;
        Ok(Reply::ok(text))
    }
}

remaphore_sdk::policy!(Tail);

#[cfg(test)]
mod tests {
    use remaphore_sdk::testing::{Answer, Host, Incoming};

    use super::*;

    /// Asks for `payload`, where the settings' `DIR` holds the file `log` with the lines 1 to 5.
    fn ask(settings: &str, payload: &str) -> Answer {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("log"), "1\n2\n3\n4\n5\n").unwrap();
        let settings =
            format!("lines = 2\nmax_lines = 4\n{}", settings.replace("DIR", folder.path().to_str().unwrap()));
        Host::new().settings(&settings).deliver::<Tail>(Incoming::new("tail").payload(payload))
    }

    const ONE: &str = "files.app = 'DIR/log'";
    const MANY: &str = "files = { app = 'DIR/log', dir = 'DIR', gone = 'DIR/gone' }";

    #[test]
    fn the_only_file_needs_no_name() {
        for (payload, lines) in [("", "4\n5\n"), ("app", "4\n5\n"), ("1", "5\n"), ("app 4", "2\n3\n4\n5\n")] {
            assert_eq!(ask(ONE, payload), Answer::Replied(Reply::ok(lines)), "{payload}");
        }
    }

    #[test]
    fn the_sender_picks_only_what_the_settings_allow() {
        for payload in ["", "3", "/etc/passwd", "../log", "app 1 2"] {
            let usage = "send NAME [LINES], where NAME is one of: app, dir, gone";
            assert_eq!(ask(MANY, payload), Answer::Refused(usage.into()), "{payload}");
        }
        for payload in ["app 0", "app 5", "app -1", "app all", "app 99999999999999999999999"] {
            assert_eq!(ask(MANY, payload), Answer::Refused("LINES must be a number from 1 to 4".into()), "{payload}");
        }
    }

    #[test]
    fn what_cannot_be_read_is_a_failure() {
        assert!(matches!(ask(MANY, "gone"), Answer::Failed(cause) if cause.contains("it is missing")));
        assert!(matches!(ask(MANY, "dir"), Answer::Failed(cause) if cause.contains("not a regular file")));
    }

    #[test]
    fn other_verbs_are_skipped() {
        assert_eq!(ask(&format!("verb = 'log'\n{ONE}"), ""), Answer::Skipped);
    }

    #[test]
    fn mistakes_in_the_settings_stop_the_start() {
        for (settings, cause) in [
            ("", "files is empty"),
            ("file = '/log'", "unknown field `file`"),
            ("files.a = 'log'", "absolute path"),
            ("files.7 = '/log'", "not a number"),
            ("files.a = '/log'\nverb = ''", "verb cannot be empty"),
            ("files.a = '/log'\nmax_lines = 5", "lines is 10"),
            ("files.a = '/log'\nmax_bytes = 0", "max_bytes must"),
        ] {
            let error = Host::new().settings(settings).check::<Tail>().unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
