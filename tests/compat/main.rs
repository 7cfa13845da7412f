//! Compatibility with the original: what both programs promise, and where ours differs on purpose.

mod accounts;
mod choosing;
mod contract;
mod differences;
mod kept;
mod operator;
mod usage;
mod vectors;
