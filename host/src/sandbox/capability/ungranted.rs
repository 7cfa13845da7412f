//! What every policy has with no grant: its message, its settings, facts about the node, the log, clocks and
//! randomness. No policy has sockets.

use std::sync::Arc;

use wasmtime::component::{HasSelf, Resource};
use wasmtime_wasi::WasiCtxBuilder;
use wasmtime_wasi::p2::bindings::sockets::ip_name_lookup::ResolveAddressStream;
use wasmtime_wasi::p2::bindings::sockets::network::{ErrorCode, IpAddressFamily, Network};
use wasmtime_wasi::p2::{TcpSocket, UdpSocket};

use crate::os::facts;
use crate::protocol::Verified;
use crate::sandbox::log::InstanceLog;
use crate::sandbox::wit::remaphore::policy::node::{LoadAverage, MemorySize};
use crate::sandbox::wit::remaphore::policy::types::{HostMessage, Message};
use crate::sandbox::wit::remaphore::policy::{log, node, settings, types};
use crate::sandbox::wit::{Linkers, WASI};

/// Making random bytes cannot be interrupted, so one call may ask for only so many.
const MAX_RANDOM_BYTES: u64 = 1 << 20;

/// A message, and the node that it came to.
pub trait IncomingMessage: Send + Sync {
    fn verified(&self) -> &Verified;
    fn destination(&self) -> &str;
    /// None under `-d`.
    fn matched_destination(&self) -> Option<&str>;
}

pub struct UngrantedAccess {
    /// None while the settings are checked.
    pub message: Option<Arc<dyn IncomingMessage>>,
    /// As JSON.
    pub settings: Arc<str>,
    pub log: InstanceLog,
}

pub fn link<T>(linkers: &mut Linkers<T>, access: fn(&mut T) -> &mut UngrantedAccess) -> wasmtime::Result<()> {
    types::add_to_linker::<_, HasSelf<_>>(&mut linkers.components, access)?;
    settings::add_to_linker::<_, HasSelf<_>>(&mut linkers.components, access)?;
    node::add_to_linker::<_, HasSelf<_>>(&mut linkers.components, access)?;
    log::add_to_linker::<_, HasSelf<_>>(&mut linkers.components, access)?;
    deny_sockets(linkers, access)
}

/// Each way to a socket begins with one of these calls. WASI's own would refuse too, but in silence.
fn deny_sockets<T>(linkers: &mut Linkers<T>, access: fn(&mut T) -> &mut UngrantedAccess) -> wasmtime::Result<()> {
    fn deny<Made>(access: &UngrantedAccess, code: ErrorCode) -> wasmtime::Result<(Result<Resource<Made>, ErrorCode>,)> {
        access
            .log
            .deny("a socket: sockets are denied, so use the grant `http` with a client for wasi:http".into(), None);
        Ok((Err(code),))
    }
    let linker = &mut linkers.components;
    linker
        .instance(&format!("wasi:sockets/tcp-create-socket@{WASI}"))?
        .func_wrap("create-tcp-socket", move |mut store, _: (IpAddressFamily,)| {
            deny::<TcpSocket>(access(store.data_mut()), ErrorCode::AccessDenied)
        })?;
    linker
        .instance(&format!("wasi:sockets/udp-create-socket@{WASI}"))?
        .func_wrap("create-udp-socket", move |mut store, _: (IpAddressFamily,)| {
            deny::<UdpSocket>(access(store.data_mut()), ErrorCode::AccessDenied)
        })?;
    linker.instance(&format!("wasi:sockets/ip-name-lookup@{WASI}"))?.func_wrap(
        "resolve-addresses",
        move |mut store, _: (Resource<Network>, String)| {
            deny::<ResolveAddressStream>(access(store.data_mut()), ErrorCode::PermanentResolverFailure)
        },
    )
}

impl UngrantedAccess {
    pub fn prepare(&self, wasi: &mut WasiCtxBuilder) {
        wasi.stdout(self.log.clone()).stderr(self.log.clone()).max_random_size(MAX_RANDOM_BYTES);
        wasi.allow_tcp(false).allow_udp(false).allow_ip_name_lookup(false);
    }

    /// A WASI command gets the message as a script does.
    pub fn prepare_command(&self, wasi: &mut WasiCtxBuilder, name: &str) -> Result<(), String> {
        let Some(message) = &self.message else { return Ok(()) };
        let text = |bytes: &[u8]| {
            let text = std::str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
            text.map(String::from)
                .ok_or("the payload or the verb holds a NUL byte or is not UTF-8, so it cannot be a WASI argument")
        };
        let body = message.verified().body();
        wasi.arg(name).arg(text(body.verb.as_bytes())?).arg(text(body.payload)?);
        for (name, value) in message.verified().variables(message.matched_destination()) {
            wasi.env(name, text(&value)?);
        }
        if &*self.settings != "{}" {
            wasi.env("REMAPHORE_SETTINGS", &*self.settings);
        }
        Ok(())
    }

    /// An instance has one message, so its handle needs no lookup. With no message, it got no handle.
    fn read<T: Default>(&self, field: impl FnOnce(&Verified) -> T) -> T {
        self.message.as_ref().map(|message| field(message.verified())).unwrap_or_default()
    }
}

impl types::Host for UngrantedAccess {}

impl HostMessage for UngrantedAccess {
    fn sender_key(&mut self, _: Resource<Message>) -> String {
        self.read(|message| message.peer().key.to_string())
    }

    fn sender_destination(&mut self, _: Resource<Message>) -> String {
        self.read(|message| message.peer().destination.clone())
    }

    fn pattern(&mut self, _: Resource<Message>) -> String {
        self.read(|message| message.body().pattern.into())
    }

    fn verb(&mut self, _: Resource<Message>) -> String {
        self.read(|message| message.body().verb.into())
    }

    fn id(&mut self, _: Resource<Message>) -> Vec<u8> {
        self.read(|message| message.body().id.as_bytes().into())
    }

    fn time_ns(&mut self, _: Resource<Message>) -> u64 {
        self.read(|message| message.body().time_ns)
    }

    fn payload(&mut self, _: Resource<Message>) -> Vec<u8> {
        self.read(|message| message.body().payload.into())
    }

    fn wants_reply(&mut self, _: Resource<Message>) -> bool {
        self.read(|message| message.body().wants_reply)
    }

    fn drop(&mut self, _: Resource<Message>) -> wasmtime::Result<()> {
        Ok(())
    }
}

impl settings::Host for UngrantedAccess {
    fn json(&mut self) -> String {
        self.settings.to_string()
    }
}

impl log::Host for UngrantedAccess {
    fn write(&mut self, level: log::Level, line: String) {
        let level = match level {
            log::Level::Debug => tracing::Level::DEBUG,
            log::Level::Info => tracing::Level::INFO,
            log::Level::Warn => tracing::Level::WARN,
            log::Level::Error => tracing::Level::ERROR,
        };
        self.log.log(level, line.as_bytes());
    }
}

impl node::Host for UngrantedAccess {
    fn destination(&mut self) -> String {
        self.message.as_ref().map(|message| message.destination().to_owned()).unwrap_or_default()
    }

    fn hostname(&mut self) -> String {
        facts::hostname()
    }

    fn os(&mut self) -> String {
        facts::os()
    }

    fn kernel(&mut self) -> String {
        facts::kernel()
    }

    fn uptime_seconds(&mut self) -> u64 {
        facts::uptime_seconds()
    }

    fn load(&mut self) -> LoadAverage {
        let [one, five, fifteen] = facts::load();
        LoadAverage { one, five, fifteen }
    }

    fn memory(&mut self) -> MemorySize {
        let [total_bytes, available_bytes] = facts::memory();
        MemorySize { total_bytes, available_bytes }
    }
}
