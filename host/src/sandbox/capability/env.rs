//! The grant `env`: the listed variables of the listener, as they were at load, and no others.

use wasmtime_wasi::WasiCtxBuilder;

use crate::manifest::Grants;

pub struct EnvGrant(Vec<(String, String)>);

impl EnvGrant {
    pub fn load(grants: &Grants) -> Self {
        Self(grants.env.iter().filter_map(|name| Some((name.clone(), std::env::var(name).ok()?))).collect())
    }

    pub fn prepare(&self, wasi: &mut WasiCtxBuilder) {
        wasi.envs(&self.0);
    }
}
