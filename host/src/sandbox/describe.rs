//! What kind of policy a `.wasm` file is, and what it needs, found without compiling it.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail, ensure};
use wasmparser::{Parser, Payload};

use super::wit::WIT_VERSION;

const WIT_PREFIX: &str = "remaphore:policy/";
pub const WASI_VERSION: &str = "0.2";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ProgramKind {
    Policy,
    CliComponent,
    Preview1,
}

pub struct WasmInfo {
    pub kind: ProgramKind,
    /// The newest version of our WIT that it names.
    pub wit: Option<semver::Version>,
    /// Interfaces of a component; `module::function` of a module.
    pub imports: BTreeSet<String>,
    is_for_later_wasi: bool,
}

/// Reads the outermost imports and exports, without compiling anything.
pub fn describe(wasm: &[u8]) -> Result<WasmInfo> {
    ensure!(wasm.starts_with(b"\0asm"), "it is not WebAssembly");
    let (imports, exports) = outer_names(wasm).context("it is damaged or cut short")?;
    let exports_any = |prefix: &str| exports.iter().any(|name| name.starts_with(prefix));
    let kind = match Parser::is_component(wasm) {
        true if exports_any(&format!("{WIT_PREFIX}handler@")) => ProgramKind::Policy,
        true if exports_any("wasi:cli/run@") => ProgramKind::CliComponent,
        true => bail!("it exports neither {WIT_PREFIX}handler nor wasi:cli/run, so it is no policy"),
        false if exports_any(WIT_PREFIX) => {
            bail!("it is a core module built from the WIT, and not yet a component: use `remaphorectl policy build`")
        }
        false if exports.contains("_start") => ProgramKind::Preview1,
        false => bail!("it is a core module with no `_start`, so it is no WASI command"),
    };
    let ours = imports.iter().chain(&exports).filter(|name| name.starts_with(WIT_PREFIX));
    let wit = ours.filter_map(|name| name.rsplit_once('@')?.1.parse().ok()).max();
    let is_for_later_wasi = imports.iter().chain(&exports).any(|name| {
        let version = name.strip_prefix("wasi:").and_then(|name| name.rsplit_once('@')?.1.parse().ok());
        version.is_some_and(|version: semver::Version| (version.major, version.minor) > (0, 2))
    });
    Ok(WasmInfo { kind, wit, imports, is_for_later_wasi })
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

impl WasmInfo {
    /// Whether it lacks the import that this grant is for.
    pub fn cannot_use(&self, grant: &str) -> bool {
        let interface = match grant {
            "state" => "remaphore:policy/state@",
            "commands" => "remaphore:policy/commands@",
            "send" => "remaphore:policy/messages@",
            "http" => "wasi:http/outgoing-handler@",
            _ => return false,
        };
        !self.imports.iter().any(|name| name.starts_with(interface))
    }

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
