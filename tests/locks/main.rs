//! The semaphore: `remaphorectl lock`, and a manifest's `lock`.

mod acquiring;
mod bad_input;
mod frozen;
mod junk;
mod leases;
mod manifests;
mod policies;
mod queue;
mod rights;
mod running;
mod servers;
mod site;
mod terminal;
