//! Running a real fleet: asking it, setting it up, finding faults, and real servers that fail.

mod asking;
mod brokers;
mod careful;
mod choosing;
mod confirming;
mod diagnosis;
mod grouping;
mod logins;
mod notices;
#[path = "../compat/operator.rs"]
mod operator;
mod output;
mod rolling;
mod setup;
mod tls;
mod topologies;
