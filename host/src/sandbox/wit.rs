//! The interfaces between the host and a policy, and the linkers that they are added to.

use wasmtime::component::Linker;

pub use self::remaphore::policy::types::{Error as PolicyError, Verdict};

pub const WIT_VERSION: &str = "1.0.0";
/// The version that Wasmtime defines its WASI under.
pub const WASI: &str = "0.2.12";

wasmtime::component::bindgen!({
    path: "assets/wit",
    world: "policy",
    imports: {
        "remaphore:policy/state": async,
        "remaphore:policy/commands": async,
        "remaphore:policy/messages": async,
    },
    exports: { default: async },
});

/// What only the stock policies import.
pub mod stock {
    wasmtime::component::bindgen!({ path: "assets/wit/stock", world: "stock", imports: { "remaphore:stock/files": async } });
}

pub struct Linkers<T: 'static> {
    pub components: Linker<T>,
    pub modules: wasmtime::Linker<T>,
}
