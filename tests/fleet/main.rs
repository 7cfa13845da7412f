//! Running a real fleet: asking it, setting it up, finding faults, and real servers that fail.

mod asking;
mod brokers;
mod careful;
mod confirming;
mod diagnosis;
mod logins;
#[path = "../compat/operator.rs"]
mod operator;
mod output;
mod rolling;
mod setup;
mod tls;
mod topologies;
