//! A managed fleet: one folder, signed revisions in JetStream, joining, deploying, and a broker that lies.

mod accepting;
mod acme;
mod ceiling;
mod choosing;
mod crashes;
mod deploying;
mod folder;
mod frozen;
mod hostile;
mod joining;
mod keeping;
mod rights;
mod signing;
mod storage;
mod store;
mod subjects;
mod tools;
mod trust;
mod whole_way;
