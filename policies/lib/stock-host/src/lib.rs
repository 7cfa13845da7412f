//! The imports of `wit/stock/stock.wit`, which says what each does.

use std::io;
use std::path::{Component, Path, PathBuf};

pub use self::host::files::set_access;
pub use self::host::slots::check as check_slots;

#[cfg(target_family = "wasm")]
mod host {
    wit_bindgen::generate!({ path: "../../../wit/stock", world: "stock" });
    pub use self::remaphore::stock::{files, slots};
}

/// Unit tests have no manifest and no sandbox. `tests/stock/` tries these on a real listener.
#[cfg(not(target_family = "wasm"))]
mod host {
    pub mod slots {
        pub fn check(_: &str, _: &[(String, String)]) -> Result<(), String> {
            Ok(())
        }
    }

    pub mod files {
        pub fn read_link(path: &str) -> Option<String> {
            std::fs::read_link(path).ok()?.into_os_string().into_string().ok()
        }

        pub fn set_access(_: &str, _: &str, _: Option<u16>) -> Result<(), String> {
            Ok(())
        }
    }
}

/// As many as Linux follows.
const MAX_LINKS: usize = 40;

/// Where `path` leads. WASI follows no link to an absolute path, even if that is granted.
/// `grant` is the manifest's key that an error suggests.
pub fn follow_links(path: &Path, grant: &str) -> io::Result<PathBuf> {
    if !path.metadata().is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied) {
        return Ok(path.to_owned());
    }
    let (mut end, mut links) = (PathBuf::new(), Vec::new());
    walk(path, &mut end, &mut links);
    let Some(link) = links.last().map(|link| link.display()).filter(|_| !end.exists()) else {
        return Ok(end);
    };
    // To a guest, what is outside its grants does not exist, and neither does any folder above it.
    let (is_granted, end) = (end.ancestors().any(|above| above != "/" && above.exists()), end.display());
    Err(io::Error::other(match () {
        () if links.len() == MAX_LINKS => format!("the link {link} leads round in a circle"),
        () if is_granted => format!("the link {link} leads to {end}, which is missing"),
        () => format!("the link {link} leads to {end}: add its folder to grants.{grant}"),
    }))
}

fn walk(path: &Path, end: &mut PathBuf, links: &mut Vec<PathBuf>) {
    for part in path.components() {
        if part == Component::ParentDir {
            end.pop();
        } else if part != Component::CurDir {
            end.push(part);
            if let Some(target) = host::files::read_link(&end.to_string_lossy()).filter(|_| links.len() < MAX_LINKS) {
                links.push(end.clone());
                end.pop();
                walk(target.as_ref(), end, links);
            }
        }
    }
}
