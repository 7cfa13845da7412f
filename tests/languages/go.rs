//! What only Go has: its libraries, and the slips of its authors.

use std::path::Path;

use super::passes;

pub fn lint(folder: &Path) {
    passes(folder, "go", "vet");
    assert_eq!(passes(folder, "gofmt", "-d .").out(), "");
}
