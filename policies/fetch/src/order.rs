//! What a sender asks for, `URL NAME SHA256`, and which URLs and names are allowed.

use std::fmt;

use remaphore_sdk::Result;
use url::Position;

use crate::partial::RESERVED;

const MAX_NAME_BYTES: usize = 255;

pub struct Order<'a> {
    pub url: Url,
    pub name: &'a str,
    pub sha256: [u8; 32],
}

impl<'a> Order<'a> {
    pub fn parse(payload: &'a str) -> Result<Self> {
        let words: Vec<_> = payload.split_ascii_whitespace().take(4).collect();
        let [url, name, digest] = words[..] else {
            return Err("send three words: URL NAME SHA256".into());
        };
        let url = Url::new(url.parse().map_err(|error| format!("the URL is malformed: {error}"))?)?;
        if name == "." || name.contains("..") || name.contains('/') || name.contains(char::is_control) {
            return Err("NAME must be a plain file name, with no / or ..".into());
        }
        if name.starts_with(RESERVED) || name.len() > MAX_NAME_BYTES {
            return Err(format!("NAME cannot begin with {RESERVED} or exceed {MAX_NAME_BYTES} bytes").into());
        }
        let mut sha256 = [0; 32];
        hex::decode_to_slice(digest, &mut sha256).map_err(|_| "SHA256 must be 64 hex digits")?;
        Ok(Self { url, name, sha256 })
    }
}

/// An `http` or `https` URL with a host, and with no user or password.
#[derive(Clone)]
pub struct Url(url::Url);

impl Url {
    fn new(url: url::Url) -> Result<Self> {
        if !matches!(url.scheme(), "http" | "https") {
            return Err("the URL must begin with https:// or http://, and a host".into());
        }
        if !url.username().is_empty() || url.password().is_some() {
            return Err("the URL cannot hold a user or a password".into());
        }
        Ok(Self(url))
    }

    /// Where a redirect's `Location` leads. Bytes that are not UTF-8 go back to the server as they came.
    pub fn join(&self, location: &[u8]) -> Result<Self> {
        let mut text = String::new();
        for chunk in location.utf8_chunks() {
            text += chunk.valid();
            text.extend(chunk.invalid().iter().map(|byte| format!("%{byte:02X}")));
        }
        Self::new(self.0.join(&text)?)
    }

    pub fn is_https(&self) -> bool {
        self.0.scheme() == "https"
    }

    pub fn authority(&self) -> &str {
        self.0.authority()
    }

    pub fn path_and_query(&self) -> &str {
        &self.0[Position::BeforePath..Position::AfterQuery]
    }
}

// Leaves out the query, where a signed URL keeps its secret.
impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0[..Position::AfterPath])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mistake(url: &str, name: &str, digest: &str) -> String {
        Order::parse(&format!("{url} {name} {digest}")).err().map(|error| error.to_string()).unwrap_or_default()
    }

    #[test]
    fn only_plain_names_web_urls_and_whole_digests_pass() {
        let digest = "aB".repeat(32);
        assert_eq!(mistake("HTTPS://a.example:8443?q#f", "app-1.4.tar", &digest), "");
        for name in ["a/b", "/a", "..", "../a", ".", "a\0b", ".remaphore-fetch-part-1", &"x".repeat(256)] {
            assert!(mistake("http://a.example/", name, &digest).starts_with("NAME"), "{name}");
        }
        for url in [
            "file:///etc/passwd",
            "ftp://a.example/",
            "http://",
            "http://a.example:99999/",
            "a.example/b",
            "http://me:pw@a.example/",
        ] {
            assert!(mistake(url, "a", &digest).starts_with("the URL"), "{url}");
        }
        for digest in [&digest[2..], &"zz".repeat(32)] {
            assert_eq!(mistake("http://a.example/", "a", digest), "SHA256 must be 64 hex digits");
        }
        assert!(mistake("http://a.example/", "a b", &digest).starts_with("send three words"));
    }

    #[test]
    fn a_redirect_is_followed_as_a_browser_would() {
        let url = Url::new("http://a.example/old/file".parse().unwrap()).unwrap();
        for (location, path) in
            [(&b"/My App.tar"[..], "/My%20App.tar"), ("../é?a b".as_bytes(), "/%C3%A9?a%20b"), (b"\xe9", "/old/%E9")]
        {
            assert_eq!(url.join(location).unwrap().path_and_query(), path);
        }
    }

    #[test]
    fn the_query_is_sent_but_never_shown() {
        let url = Url::new("https://a.example?token=secret#part".parse().unwrap()).unwrap();
        assert_eq!((url.path_and_query(), url.to_string()), ("/?token=secret", "https://a.example/".into()));
    }
}
