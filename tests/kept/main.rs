//! Kept messages and jobs: `--keep`, `--since`, `--detach` and `remaphorectl job`.

mod bad_input;
mod cancelling;
mod choosing;
mod frozen;
mod handlers;
mod hostile;
mod jobs;
mod members;
mod order;
mod restarts;
mod retrying;
mod rights;
mod site;
mod tools;
mod waiting;
mod whole_way;
