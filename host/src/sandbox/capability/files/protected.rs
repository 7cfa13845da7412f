//! The paths that no folder grant may reach.

use std::path::{Component, Path, PathBuf};

use crate::config::Config;
use crate::os::{access, process};

/// As many as Linux follows.
const MAX_LINKS: usize = 40;

#[derive(Clone, Default)]
pub struct ProtectedPaths(Vec<ProtectedPath>);

#[derive(Clone)]
struct ProtectedPath {
    what: &'static str,
    resolved: ResolvedPath,
    is_secret: bool,
}

/// Where a path leads, and every folder and link on the way. Whoever can replace one of those can
/// make the path lead elsewhere.
#[derive(Clone)]
struct ResolvedPath {
    steps: Vec<PathBuf>,
    links: Vec<PathBuf>,
    end: PathBuf,
}

impl ResolvedPath {
    fn of(path: &Path) -> Self {
        let mut resolved = Self { steps: Vec::new(), links: Vec::new(), end: PathBuf::new() };
        resolved.follow(&std::path::absolute(path).unwrap_or_else(|_| path.to_owned()));
        resolved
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

impl ProtectedPaths {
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
        self.0.extend(path.map(|path| ProtectedPath { what, resolved: ResolvedPath::of(path), is_secret: true }));
    }

    /// No policy may change it.
    pub fn freeze(&mut self, what: &'static str, path: Option<&Path>) {
        self.0.extend(path.map(|path| ProtectedPath { what, resolved: ResolvedPath::of(path), is_secret: false }));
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
        if access::exposes_our_memory(real) {
            return Err("it would expose the listener's own memory, and so its keys".into());
        }
        for ProtectedPath { what, resolved, is_secret } in &self.0 {
            let (holds, path) = (resolved.end.starts_with(real), resolved.end.display());
            if holds && *is_secret {
                return Err(format!("it would expose {what}, {path}"));
            }
            if is_writable && (holds || resolved.steps.iter().any(|step| is_below(step, real))) {
                return Err(format!("it would let the policy change {what}, {path}"));
            }
        }
        match ResolvedPath::of(written).links.iter().find(|link| writable.iter().any(|folder| is_below(link, folder))) {
            Some(link) => Err(format!("it passes through the link {}, which a policy may rewrite", link.display())),
            None => Ok(()),
        }
    }
}
