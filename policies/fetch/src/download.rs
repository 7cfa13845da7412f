//! One download from start to end: redirects, the streamed hash, and the file's final name.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use remaphore_sdk::Result;
use sha2::{Digest, Sha256};

use crate::order::{Order, Url};
use crate::partial::{self, Partial};

const MAX_REDIRECTS: usize = 10;

pub struct Response<B> {
    pub status: u16,
    pub location: Option<Vec<u8>>,
    pub length: Option<u64>,
    pub body: B,
}

/// The file's size, if it is already there with the right digest.
fn present(order: &Order, folder: &Path, max_bytes: u64) -> Option<u64> {
    let path = folder.join(order.name);
    let size = path.symlink_metadata().ok().filter(|file| file.is_file() && file.len() <= max_bytes)?.len();
    let (mut file, mut hash, mut piece) = (File::open(path).ok()?, Sha256::new(), vec![0; 1 << 16]);
    while let read @ 1.. = file.read(&mut piece).ok()? {
        hash.update(&piece[..read]);
    }
    (<[u8; 32]>::from(hash.finalize()) == order.sha256).then_some(size)
}

/// The file's size, and whether it had to be downloaded. After an error the folder holds nothing new.
pub fn run<B: Iterator<Item = Result<Vec<u8>>>>(
    order: &Order,
    folder: &Path,
    max_bytes: u64,
    mode: Option<u16>,
    get: impl Fn(&Url) -> Result<Response<B>>,
) -> Result<(u64, bool)> {
    let disk = |error: std::io::Error| match error.kind() {
        // To a guest, a folder outside its grants does not exist.
        std::io::ErrorKind::NotFound => {
            format!("cannot write in {}: it is missing, or outside grants.write", folder.display())
        }
        _ => format!("cannot write {}: {error}", folder.join(order.name).display()),
    };
    // First, since what was left may have filled the disk.
    partial::clear_leftovers(folder).map_err(disk)?;
    if let Some(bytes) = present(order, folder, max_bytes) {
        return Ok((bytes, false));
    }

    let (url, response) = follow(&order.url, get)?;
    let too_large = || format!("{url} is larger than max_bytes ({max_bytes})");
    if response.length.is_some_and(|length| length > max_bytes) {
        return Err(too_large().into());
    }
    let mut file = Partial::create(folder, order.name, mode).map_err(disk)?;
    let (mut hash, mut bytes) = (Sha256::new(), 0);
    for piece in response.body {
        let piece = piece.map_err(|error| format!("{url} ended after {bytes} bytes: {error}"))?;
        bytes += piece.len() as u64;
        if bytes > max_bytes {
            return Err(too_large().into());
        }
        hash.update(&piece);
        file.append(&piece).map_err(disk)?;
    }
    let sha256: [u8; 32] = hash.finalize().into();
    if sha256 != order.sha256 {
        return Err(format!("{url} has the SHA-256 {}, not {}", hex::encode(sha256), hex::encode(order.sha256)).into());
    }
    file.publish().map_err(disk)?;
    Ok((bytes, true))
}

/// Each step is a request of its own, so the host checks each against the grant.
fn follow<B>(first: &Url, get: impl Fn(&Url) -> Result<Response<B>>) -> Result<(Url, Response<B>)> {
    let mut url = first.clone();
    for _ in 0..=MAX_REDIRECTS {
        let response = get(&url).map_err(|error| format!("cannot get {url}: {error}"))?;
        url = match (response.status, &response.location) {
            (200, _) => return Ok((url, response)),
            (301..=303 | 307 | 308, Some(location)) => {
                url.join(location).map_err(|error| format!("cannot follow the redirect from {url}: {error}"))?
            }
            (status, _) => return Err(format!("{url} answered with the status {status}").into()),
        };
    }
    Err(format!("{first} redirects more than {MAX_REDIRECTS} times").into())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn server(url: &Url) -> Result<Response<std::vec::IntoIter<Result<Vec<u8>>>>> {
        let (status, location, pieces) = match url.to_string().trim_start_matches("http://a.example") {
            "/good" => (200, None, vec![Ok("ne".into()), Ok("w".into())]),
            "/wrong" => (200, None, vec![Ok("bad".into())]),
            "/large" => (200, None, vec![Ok("new".into()), Ok("er".into())]),
            "/broken" => (200, None, vec![Ok("ne".into()), Err("reset".into())]),
            "/old/moved" => (302, Some("../good"), vec![]),
            "/loop" => (307, Some("loop"), vec![]),
            "/local" => (301, Some("file:///etc/passwd"), vec![]),
            _ => (404, None, vec![]),
        };
        Ok(Response { status, location: location.map(Into::into), length: None, body: pieces.into_iter() })
    }

    /// Fetches `new` over a file that holds `old`. Returns the result, and what is then in each file.
    fn fetch(path: &str) -> (Result<(u64, bool), String>, Vec<String>) {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("app"), "old").unwrap();
        let payload = format!("http://a.example{path} app {}", hex::encode(Sha256::digest("new")));
        let result =
            run(&Order::parse(&payload).unwrap(), folder.path(), 4, None, server).map_err(|error| error.to_string());
        (result, fs::read_dir(&folder).unwrap().map(|file| fs::read_to_string(file.unwrap().path()).unwrap()).collect())
    }

    #[test]
    fn a_good_download_replaces_the_file() {
        assert_eq!(fetch("/good"), (Ok((3, true)), vec!["new".into()]));
        assert_eq!(fetch("/old/moved"), (Ok((3, true)), vec!["new".into()]));
    }

    #[test]
    fn a_failure_leaves_the_old_file_and_nothing_else() {
        for (path, cause) in [
            ("/wrong", "has the SHA-256"),
            ("/large", "larger than max_bytes (4)"),
            ("/broken", "ended after 2 bytes: reset"),
            ("/loop", "redirects more than 10 times"),
            ("/local", "cannot follow the redirect"),
            ("/missing", "status 404"),
        ] {
            let (result, files) = fetch(path);
            assert!(result.as_ref().is_err_and(|error| error.contains(cause)), "{result:?}");
            assert_eq!(files, ["old"]);
        }
    }
}
