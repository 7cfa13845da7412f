//! The stock policies: components inside the binary. `cargo xtask stock` rebuilds them.

use std::sync::LazyLock;

use crate::text::suggest;

pub const PREFIX: &str = "builtin:";

pub struct StockPolicy {
    pub name: &'static str,
    pub about: &'static str,
    pub wasm: LazyLock<Vec<u8>>,
}

macro_rules! stock {
    ($name:literal, $about:literal) => {
        StockPolicy {
            name: $name,
            about: $about,
            wasm: LazyLock::new(|| unpack(include_bytes!(concat!(env!("OUT_DIR"), "/", $name, ".wasm")))),
        }
    };
}

fn unpack(compressed: &[u8]) -> Vec<u8> {
    miniz_oxide::inflate::decompress_to_vec(compressed).expect("build.rs has compressed it")
}

pub static ALL: [StockPolicy; 6] = [
    stock!("echo", "accepts every message, and answers with its payload"),
    stock!("facts", "answers the verb `facts` with the host's name, OS, kernel, uptime, load and memory"),
    stock!("fetch", "downloads a URL into a granted folder, and checks its SHA-256"),
    stock!("quorum", "a guard: accepts once enough different peers have sent the same message"),
    stock!("run", "maps verbs to granted commands, with the payload filling their slots"),
    stock!("tail", "answers with the last lines of a granted log"),
];

pub fn find(name: &str) -> Result<&'static StockPolicy, String> {
    ALL.iter().find(|stock| stock.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
        let names = ALL.each_ref().map(|stock| stock.name);
        format!("there is no stock policy `{name}` (there are {}){}", names.join(", "), suggest::hint(name, &names))
    })
}
