//! What only JavaScript and TypeScript has: its libraries, and the slips of its authors.

use std::path::Path;

use super::passes;

pub fn lint(folder: &Path) {
    passes(folder, "oxlint", "--deny-warnings policy.js bindings/entry.js");
    passes(folder, "tsc", "--project jsconfig.json");
}
