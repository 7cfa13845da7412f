//! A managed fleet: one folder, signed revisions in JetStream, joining, deploying, and a broker that lies.

mod accepting;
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
mod subjects;
mod tools;
mod trust;
mod whole_way;
