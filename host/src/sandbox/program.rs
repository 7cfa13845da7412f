//! A `.wasm` file: what kind of policy it is, what it needs, and its compiled and linked form.

use std::collections::BTreeSet;

use anyhow::{Context, Result, anyhow, bail, ensure};
use wasmparser::{Parser, Payload};
use wasmtime::component::Component;
use wasmtime::{Engine, InstancePre, Module};
use wasmtime_wasi::p2::bindings::CommandPre;

use super::cache::{Cache, Compiled};
use super::checkpoints;
use super::host::{Host, Linkers};
use super::wit::PolicyPre;

pub const WIT_VERSION: &str = "1.0.0";
const WIT_PREFIX: &str = "remaphore:policy/";
const WASI_VERSION: &str = "0.2";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Policy,
    CliComponent,
    Preview1,
}

pub struct Description {
    pub kind: Kind,
    /// The newest version of our WIT that it names.
    pub wit: Option<semver::Version>,
    /// Interfaces of a component; `module::function` of a module.
    pub imports: BTreeSet<String>,
    is_for_later_wasi: bool,
}

/// Reads the outermost imports and exports, without compiling anything.
pub fn describe(wasm: &[u8]) -> Result<Description> {
    ensure!(wasm.starts_with(b"\0asm"), "it is not WebAssembly");
    let (imports, exports) = outer_names(wasm).context("it is damaged or cut short")?;
    let exports_any = |prefix: &str| exports.iter().any(|name| name.starts_with(prefix));
    let kind = match Parser::is_component(wasm) {
        true if exports_any(&format!("{WIT_PREFIX}handler@")) => Kind::Policy,
        true if exports_any("wasi:cli/run@") => Kind::CliComponent,
        true => bail!("it exports neither {WIT_PREFIX}handler nor wasi:cli/run, so it is no policy"),
        false if exports_any(WIT_PREFIX) => {
            bail!("it is a core module built from the WIT, and not yet a component: use `remaphorectl policy build`")
        }
        false if exports.contains("_start") => Kind::Preview1,
        false => bail!("it is a core module with no `_start`, so it is no WASI command"),
    };
    let ours = imports.iter().chain(&exports).filter(|name| name.starts_with(WIT_PREFIX));
    let wit = ours.filter_map(|name| name.rsplit_once('@')?.1.parse().ok()).max();
    let is_for_later_wasi = imports.iter().chain(&exports).any(|name| {
        let version = name.strip_prefix("wasi:").and_then(|name| name.rsplit_once('@')?.1.parse().ok());
        version.is_some_and(|version: semver::Version| (version.major, version.minor) > (0, 2))
    });
    Ok(Description { kind, wit, imports, is_for_later_wasi })
}

fn outer_names(wasm: &[u8]) -> Result<(BTreeSet<String>, BTreeSet<String>)> {
    let (mut imports, mut exports, mut depth) = (BTreeSet::new(), BTreeSet::new(), 0);
    for payload in Parser::new(0).parse_all(wasm) {
        match payload? {
            Payload::Version { .. } => depth += 1,
            Payload::End(_) => depth -= 1,
            _ if depth > 1 => {}
            Payload::ImportSection(section) => {
                for import in section.into_imports() {
                    imports.insert(import.map(|import| format!("{}::{}", import.module, import.name))?);
                }
            }
            Payload::ExportSection(section) => {
                for export in section {
                    exports.insert(export?.name.to_owned());
                }
            }
            Payload::ComponentImportSection(section) => {
                for import in section {
                    imports.insert(import?.name.name.to_owned());
                }
            }
            Payload::ComponentExportSection(section) => {
                for export in section {
                    exports.insert(export?.name.name.to_owned());
                }
            }
            _ => {}
        }
    }
    Ok((imports, exports))
}

impl Description {
    pub fn check_version(&self) -> Result<()> {
        ensure!(
            !self.is_for_later_wasi,
            "it is built for WASI 0.3 or later, which this remaphore, with preview 1 and WASI {WASI_VERSION}, does not have: \
             build it for one of those, as with the target wasm32-wasip2"
        );
        let ours: semver::Version = WIT_VERSION.parse()?;
        match &self.wit {
            Some(needed) if *needed > ours || needed.major != ours.major => {
                bail!(
                    "it needs remaphore:policy@{needed}, and this remaphore has remaphore:policy@{ours}: upgrade remaphore, or rebuild the policy"
                )
            }
            _ => Ok(()),
        }
    }
}

pub enum Program {
    Policy(PolicyPre<Host>),
    CliComponent(CommandPre<Host>),
    Preview1(InstancePre<Host>),
}

impl Program {
    pub(super) fn new(engine: &Engine, linkers: &Linkers, cache: &Cache, wasm: &[u8], sha256: &str) -> Result<Self> {
        let description = describe(wasm)?;
        description.check_version()?;
        let unlinkable = |error: wasmtime::Error| {
            anyhow!(
                "it needs what this remaphore, with remaphore:policy@{WIT_VERSION} and WASI {WASI_VERSION}, does not have: {error:#}"
            )
        };
        if description.kind == Kind::Preview1 {
            // SAFETY: the cache hands out only what `precompile_module` made for this user.
            let module = cache.get(
                sha256,
                || compile(engine, wasm, Engine::precompile_module),
                |compiled| unsafe {
                    Ok(match compiled {
                        Compiled::File(path) => Module::deserialize_file(engine, path)?,
                        Compiled::Bytes(bytes) => Module::deserialize(engine, bytes)?,
                    })
                },
            )?;
            return Ok(Self::Preview1(linkers.modules.instantiate_pre(&module).map_err(unlinkable)?));
        }
        // SAFETY: the cache hands out only what `precompile_component` made for this user.
        let component = cache.get(
            sha256,
            || compile(engine, wasm, Engine::precompile_component),
            |compiled| unsafe {
                Ok(match compiled {
                    Compiled::File(path) => Component::deserialize_file(engine, path)?,
                    Compiled::Bytes(bytes) => Component::deserialize(engine, bytes)?,
                })
            },
        )?;
        let linked = linkers.components.instantiate_pre(&component).map_err(unlinkable)?;
        match description.kind {
            Kind::Policy => PolicyPre::new(linked).map(Self::Policy),
            _ => CommandPre::new(linked).map(Self::CliComponent),
        }
        .map_err(unlinkable)
    }
}

/// On threads and an engine of its own, which end with it: an engine keeps its compiler's buffers.
fn compile(like: &Engine, wasm: &[u8], precompile: fn(&Engine, &[u8]) -> wasmtime::Result<Vec<u8>>) -> Result<Vec<u8>> {
    if wasm.len() > 2 << 20 {
        tracing::info!(
            "compiling {} MB of WebAssembly; the next start takes it from the cache",
            wasm.len() / 1_000_000
        );
    }
    crate::memory::hoard_little();
    let engine = Engine::new(like.config())?;
    let checked = checkpoints::add(wasm);
    let compiled = rayon::ThreadPoolBuilder::new().build_scoped(
        |thread| thread.run(),
        |pool| pool.install(|| precompile(&engine, checked.as_deref().unwrap_or(wasm))),
    )?;
    // Where both fail, the compiler knows better what is wrong.
    let compiled = compiled.map_err(|error| match format!("{error:#}") {
        cause if cause.contains("legacy_exceptions") || cause.contains("legacy exception") => anyhow!(
            "it uses the legacy form of exceptions: build it with `-mllvm -wasm-use-legacy-eh=false`, \
             or convert it with `wasm-opt --translate-to-exnref`"
        ),
        cause => anyhow!("it does not compile: {cause}"),
    })?;
    checked.map(|_| compiled).context("its time cannot be limited")
}
