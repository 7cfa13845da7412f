//! What a policy's build changes in Go's standard library, through `-overlay`. Go's own files stay as they are.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::project::folders::write;
use crate::terminal::{OrExit, Outcome};

const ROUND_TRIP: &str = include_str!("../../../assets/entry/go/roundtrip.go");

const NO_TLS: &str = r#"if true { return errors.New("the host does a policy's TLS: use net/http") };"#;

/// A file, some text in it, and what to put after that. Each is about a call that is of no use without sockets or
/// fails anyway, so a Go that lacks the text still builds.
const INSERTIONS: [(&str, &str, &str); 5] = [
    // With these two, the linker leaves out a quarter of a module that imports net/http.
    ("crypto/tls/conn.go", "func (c *Conn) handshakeContext(ctx context.Context) (ret error) {", NO_TLS),
    ("crypto/tls/conn.go", "func (c *Conn) handleRenegotiation() error {", NO_TLS),
    (
        "net/dial.go",
        "func (d *Dialer) DialContext(ctx context.Context, network, address string) (Conn, error) {",
        r#"if true { return nil, &OpError{Op: "dial", Net: network, Err: &AddrError{Addr: address, Err: "sockets are denied: use net/http and the grant `http`"}} };"#,
    ),
    (
        "os/exec/exec.go",
        "func (c *Cmd) Start() error {",
        r#"if true { return &Error{c.Path, errors.New("a policy cannot start a program: use remaphore/commands and the grant `commands`")} };"#,
    ),
    ("syscall/tables_wasip1.go", "\"Bad file number", " (is the path in a folder that `read` or `write` grants?)"),
];

/// Writes the overlay for the Go in `root`, and gives the file that describes it.
pub fn overlay(root: &Path, scratch: &Path) -> Outcome<PathBuf> {
    let source = root.join("src");
    let mut texts = BTreeMap::from([("net/http/roundtrip.go", ROUND_TRIP.to_owned())]);
    for (file, before, added) in INSERTIONS {
        if let Some(text) = texts.remove(file).or_else(|| fs::read_to_string(source.join(file)).ok()) {
            texts.insert(file, text.replacen(before, &format!("{before}{added}"), 1));
        }
    }
    let mut replaced = BTreeMap::new();
    for (file, text) in texts {
        let ours = scratch.join("overlay").join(file);
        write(&ours, text)?;
        replaced.insert(source.join(file), ours);
    }
    let description = scratch.join("overlay.json");
    write(&description, serde_json::to_vec(&BTreeMap::from([("Replace", replaced)])).or_failure()?)?;
    Ok(description)
}
