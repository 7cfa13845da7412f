//! A real web server and a real proxy, for the tests of the grant `http`.

use anyhow::{Result, ensure};

use super::Tools;
use super::debian::Apt;
use crate::program;

/// The one on PATH; else the system's `package`, which holds it as `path`.
pub fn install(tools: &Tools, name: &str, package: &str, path: &str) -> Result<()> {
    if tools.cached(name).is_none() && program::on_path(name).is_some() {
        return Ok(());
    }
    let folder = tools.package(name, |folder| {
        ensure!(Apt::is_present(), "there is no apt here: put {name} on PATH");
        let apt = Apt::update(folder)?;
        apt.unpack(&[package], folder)
    })?;
    tools.link(name, &folder.join(path))
}
