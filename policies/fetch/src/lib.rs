//! `builtin:fetch` downloads a file into a granted folder, and gives it its name once its SHA-256 is right.

mod download;
mod http;
mod order;
mod partial;

use std::path::PathBuf;
use std::time::Duration;

use remaphore_sdk::{Message, Policy, Reply, Result, Verdict};

use crate::order::Order;

#[derive(serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Fetch {
    verb: String,
    folder: PathBuf,
    max_bytes: u64,
    /// For a file that replaces none.
    mode: Option<Mode>,
    #[serde(with = "humantime_serde")]
    stall_timeout: Duration,
}

/// Octal digits in quotes. As a number, `644` and `0o644` would both look right, and mean different things.
#[derive(Clone, Copy)]
struct Mode(u16);

impl<'de> serde::Deserialize<'de> for Mode {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let digits = String::deserialize(from).unwrap_or_default();
        let bits = u16::from_str_radix(digits.trim_start_matches("0o"), 8)
            .ok()
            .filter(|bits| digits.len() >= 3 && *bits <= 0o777);
        bits.map(Self)
            .ok_or_else(|| serde::de::Error::custom("write octal digits in quotes, up to 0777, such as \"0644\""))
    }
}

impl Default for Fetch {
    fn default() -> Self {
        Self {
            verb: "fetch".into(),
            folder: PathBuf::new(),
            max_bytes: u64::MAX,
            mode: None,
            stall_timeout: Duration::from_secs(30),
        }
    }
}

impl Policy for Fetch {
    fn check(&self) -> Result<()> {
        let mistake = if self.verb.is_empty() || self.verb.contains(',') {
            "verb cannot be empty or hold a comma"
        } else if !self.folder.has_root() {
            "folder must be an absolute path inside grants.write, such as \"/srv/drop\""
        } else if self.max_bytes == 0 {
            "max_bytes must be more than 0"
        } else if self.stall_timeout.is_zero() {
            "stall_timeout must be longer than 0, such as \"30s\""
        } else {
            return Ok(());
        };
        Err(mistake.into())
    }

    fn matches(&mut self, message: &Message) -> Result<Verdict> {
        if message.verb() != self.verb {
            return Ok(Verdict::Skip);
        }
        Ok(match message.text().and_then(Order::parse) {
            Ok(_) => Verdict::Accept,
            Err(mistake) => Verdict::Refuse(mistake.to_string()),
        })
    }

    fn handle(&mut self, message: &Message) -> Result<Reply> {
        let order = Order::parse(message.text()?)?;
        let (path, folder) = (self.folder.join(order.name), stock_host::follow_links(&self.folder, "write")?);
        let (mode, get) = (self.mode.map(|Mode(bits)| bits), |url: &_| http::get(url, self.stall_timeout));
        Ok(Reply::ok(match download::run(&order, &folder, self.max_bytes, mode, get)? {
            (bytes, true) => format!("fetched {} ({bytes} bytes)", path.display()),
            (bytes, false) => format!("kept {} ({bytes} bytes): it already has that SHA-256", path.display()),
        }))
    }
}

remaphore_sdk::policy!(Fetch);

#[cfg(test)]
mod tests {
    use remaphore_sdk::testing::{Answer, Host, Incoming};

    use super::*;

    #[test]
    fn it_skips_other_verbs_and_refuses_a_wrong_payload() {
        let host = Host::new().settings("folder = '/srv/drop'\nverb = 'get'");
        assert_eq!(host.deliver::<Fetch>(Incoming::new("fetch")), Answer::Skipped);
        assert_eq!(
            host.deliver::<Fetch>(Incoming::new("get")),
            Answer::Refused("send three words: URL NAME SHA256".into())
        );
    }

    #[test]
    fn mistakes_in_the_settings_stop_the_start() {
        for (settings, cause) in [
            ("", "folder must be"),
            ("folder = 'drop'", "folder must be"),
            ("dir = '/drop'", "unknown field `dir`"),
            ("folder = '/drop'\nverb = 'a,b'", "comma"),
            ("folder = '/drop'\nmax_bytes = 0", "max_bytes must"),
            ("folder = '/drop'\nmode = 644", "mode: write octal digits in quotes"),
            ("folder = '/drop'\nmode = '4755'", "mode: write octal digits in quotes"),
            ("folder = '/drop'\nmode = 'rw-'", "mode: write octal digits in quotes"),
            ("folder = '/drop'\nstall_timeout = '0s'", "stall_timeout must"),
        ] {
            let error = Host::new().settings(settings).check::<Fetch>().unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
