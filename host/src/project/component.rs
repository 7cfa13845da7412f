//! Wrapping a WASI preview 1 module that has our exports as a component.

use anyhow::Context;
use wasi_preview1_component_adapter_provider::{
    WASI_SNAPSHOT_PREVIEW1_ADAPTER_NAME as ADAPTER_NAME, WASI_SNAPSHOT_PREVIEW1_REACTOR_ADAPTER as ADAPTER,
};
use wit_component::ComponentEncoder;

use crate::terminal::{OrExit, Outcome, log};

pub fn wrap(module: &[u8]) -> Outcome<Vec<u8>> {
    log::note("Making the component\n");
    let encode = || ComponentEncoder::default().validate(true).module(module)?.adapter(ADAPTER_NAME, ADAPTER)?.encode();
    encode().context("the compiled code does not fit the policy interface").or_usage()
}
