//! What only Python has: its libraries, and the slips of its authors.

use std::path::Path;

use super::passes;

pub fn lint(folder: &Path) {
    passes(folder, "ruff", "check --no-cache");
    passes(folder, "ruff", "format --no-cache --check");
    passes(folder, "mypy", "--cache-dir=/dev/null");
}
