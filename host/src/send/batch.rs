//! The flags of a rolling run.

use std::str::FromStr;
use std::time::Duration;

pub struct Batch {
    pub size: BatchSize,
    pub max_failures: usize,
    pub wait: Duration,
}

#[derive(Clone, Copy)]
pub enum BatchSize {
    Nodes(usize),
    Percent(usize),
}

impl BatchSize {
    /// A share is rounded down, but never to nothing.
    pub(super) fn of(self, nodes: usize) -> usize {
        match self {
            Self::Nodes(size) => size,
            Self::Percent(percent) => (nodes * percent / 100).max(1),
        }
    }
}

impl FromStr for BatchSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text.strip_suffix('%').map(str::parse), text.parse()) {
            (Some(Ok(percent @ 1..=100)), _) => Ok(Self::Percent(percent)),
            (None, Ok(nodes @ 1..)) => Ok(Self::Nodes(nodes)),
            _ => Err("write a number of nodes from 1, or a share from 1% to 100%"),
        }
    }
}
