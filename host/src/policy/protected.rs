//! The paths that no folder grant may reach.

use std::path::{Component, Path, PathBuf};

use crate::config::Config;
use crate::process;

/// As many as Linux follows.
const MAX_LINKS: usize = 40;

#[derive(Default)]
pub struct Protected(Vec<Entry>);

struct Entry {
    what: &'static str,
    trail: Trail,
    is_secret: bool,
}

/// Where a path leads, and every folder and link on the way. Whoever can replace one of those can
/// make the path lead elsewhere.
struct Trail {
    steps: Vec<PathBuf>,
    links: Vec<PathBuf>,
    end: PathBuf,
}

impl Trail {
    fn of(path: &Path) -> Self {
        let mut trail = Self { steps: Vec::new(), links: Vec::new(), end: PathBuf::new() };
        trail.follow(&std::path::absolute(path).unwrap_or_else(|_| path.to_owned()));
        trail
    }

    fn follow(&mut self, path: &Path) {
        for part in path.components() {
            if part == Component::ParentDir {
                self.end.pop();
            } else if part != Component::CurDir {
                self.end.push(part);
                self.steps.push(self.end.clone());
                if let Some(target) = self.end.read_link().ok().filter(|_| self.links.len() < MAX_LINKS) {
                    self.links.push(self.end.clone());
                    self.end.pop();
                    self.follow(&target);
                }
            }
        }
    }
}

fn is_below(path: &Path, folder: &Path) -> bool {
    path != folder && path.starts_with(folder)
}

impl Protected {
    pub fn for_config(config: &Config) -> Self {
        let (mut protected, connection) = (Self::default(), &config.connection);
        protected.hide("the config", Some(&config.path));
        protected.hide("the credentials", connection.credentials.as_deref());
        protected.hide("the TLS key", connection.tls_client.as_ref().map(|(_, key)| key.as_path()));
        protected.freeze("the TLS certificate", connection.tls_client.as_ref().map(|(cert, _)| cert.as_path()));
        protected.freeze("the TLS authority", connection.tls_ca.as_deref());
        protected
    }

    /// No policy may read or change it.
    pub fn hide(&mut self, what: &'static str, path: Option<&Path>) {
        self.0.extend(path.map(|path| Entry { what, trail: Trail::of(path), is_secret: true }));
    }

    /// No policy may change it.
    pub fn freeze(&mut self, what: &'static str, path: Option<&Path>) {
        self.0.extend(path.map(|path| Entry { what, trail: Trail::of(path), is_secret: false }));
    }

    /// No policy may change the program, nor the one that its `#!` line names.
    pub fn freeze_program(&mut self, what: &'static str, path: &Path) {
        self.freeze(what, Some(path));
        self.freeze("the interpreter of a script", process::interpreter(path).as_deref());
    }

    /// Checks a granted folder. `real` is where it is, and `writable` holds all that any policy may write.
    pub(super) fn admit(
        &self,
        written: &Path,
        real: &Path,
        is_writable: bool,
        writable: &[&Path],
    ) -> Result<(), String> {
        let pid = real.strip_prefix("/proc").ok().map(|rest| rest.iter().next());
        if real == Path::new("/dev")
            || pid.is_some_and(|pid| pid.is_none_or(|pid| pid.as_encoded_bytes().iter().all(u8::is_ascii_digit)))
        {
            return Err("it would expose the listener's own memory, and so its keys".into());
        }
        for Entry { what, trail, is_secret } in &self.0 {
            let (holds, path) = (trail.end.starts_with(real), trail.end.display());
            if holds && *is_secret {
                return Err(format!("it would expose {what}, {path}"));
            }
            if is_writable && (holds || trail.steps.iter().any(|step| is_below(step, real))) {
                return Err(format!("it would let the policy change {what}, {path}"));
            }
        }
        match Trail::of(written).links.iter().find(|link| writable.iter().any(|folder| is_below(link, folder))) {
            Some(link) => Err(format!("it passes through the link {}, which a policy may rewrite", link.display())),
            None => Ok(()),
        }
    }
}
