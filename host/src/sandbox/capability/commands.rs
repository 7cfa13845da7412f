//! The grant `commands`: a fixed argv with checked slots, no shell, and only the variables that it lists.
//! It runs outside the sandbox, one at a time, and only during `handle`.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use regex_lite::{Captures, Regex};
use tokio::process::Command;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use wasmtime::StoreContextMut;
use wasmtime::component::WasmList;

use super::files::ProtectedPaths;
use crate::manifest::{GrantedCommand, Grants, SLOT};
use crate::os::process::{self, FinishedProcess};
use crate::protocol::{CappedOutput, reply};
use crate::sandbox::arguments;
use crate::sandbox::call::{CurrentCall, quoted};
use crate::sandbox::log::Remedy;
use crate::sandbox::wit::remaphore::policy::commands::Outcome;
use crate::sandbox::wit::{Linkers, PolicyError, WIT_VERSION};
use crate::text::Placed;

const MAX_OUTPUT: usize = 1 << 20;
const MAX_VALUE: usize = 64 << 10;

pub trait CommandInterceptor: Send + Sync {
    /// A result to use in place of running a granted command. With None it really runs.
    fn stand_in(&self, name: &str, argv: &[String]) -> Option<Result<(i32, CappedOutput), String>>;
    /// Is given each command that really runs, before it starts. True if its background children must end with it.
    fn prepare(&self, _: &mut std::process::Command) -> bool {
        false
    }
}

pub struct CommandsGrant(BTreeMap<String, Placed<GrantedCommand>>);

impl CommandsGrant {
    /// No policy may change a granted program, nor what its PATH leads to.
    pub fn load(grants: &Grants, protected: &mut ProtectedPaths) -> Arc<Self> {
        for (command, _) in grants.commands.values() {
            protected.freeze_program("a granted command", command.argv[0].as_ref());
            for folder in command.env.iter().filter(|(name, _)| name == "PATH").flat_map(|(_, list)| list.split(':')) {
                protected.freeze("the programs on a granted command's PATH", Some(&Path::new("/").join(folder)));
            }
        }
        Arc::new(Self(grants.commands.clone()))
    }

    pub fn warn_of_flaws(&self) {
        for (command, place) in self.0.values() {
            if let Some(flaw) = process::flaw(command.argv[0].as_ref()) {
                tracing::warn!("{place}: {} cannot run as things are: {flaw}", command.argv[0]);
            }
        }
    }

    pub fn prepare(
        self: &Arc<Self>,
        call: CurrentCall,
        interceptor: Option<Arc<dyn CommandInterceptor>>,
    ) -> CommandsAccess {
        CommandsAccess { grant: self.clone(), call, interceptor, running: None }
    }
}

/// By hand, and not from the WIT, so that the length of the list is checked before it is copied.
pub fn link<T: Send>(linkers: &mut Linkers<T>, access: fn(&mut T) -> &mut CommandsAccess) -> wasmtime::Result<()> {
    type Arguments = (String, WasmList<(String, String)>);
    linkers.components.instance(&format!("remaphore:policy/commands@{WIT_VERSION}"))?.func_wrap_async(
        "run",
        move |mut store: StoreContextMut<'_, T>, (name, slots): Arguments| {
            Box::new(async move {
                let slots = arguments::take(&mut store, &slots)?;
                Ok((access(store.data_mut()).run(&name, &slots).await,))
            })
        },
    )?;
    linkers.components.instance("remaphore:stock/slots@1.0.0")?.func_wrap(
        "check",
        move |mut store: StoreContextMut<'_, T>, (name, slots): Arguments| {
            let slots = arguments::take(&mut store, &slots)?;
            let cause = |(PolicyError::Denied(cause)
                         | PolicyError::Invalid(cause)
                         | PolicyError::Limit(cause)
                         | PolicyError::Other(cause))| cause;
            Ok((access(store.data_mut()).argv(&name, &slots).map(drop).map_err(cause),))
        },
    )
}

/// The lines of a new command that takes these very values. Only the admin knows the program.
fn unknown_command(slots: &[(String, String)]) -> String {
    let slots: BTreeMap<_, _> = slots
        .iter()
        .take(16)
        .filter(|(slot, _)| slot.len() <= 64 && SLOT.replace(&format!("{{{slot}}}"), "").is_empty())
        .map(|(slot, value)| (slot, value))
        .collect();
    let words: String = slots.keys().map(|slot| format!(", \"{{{slot}}}\"")).collect();
    let pattern = |(slot, value): (_, &&String)| {
        format!("\nargs.{slot} = {}", quoted(&regex_lite::escape(&format!("{value:.300}"))))
    };
    format!("argv = [\"/path/to/program\"{words}]{}", slots.iter().map(pattern).collect::<String>())
}

pub struct CommandsAccess {
    grant: Arc<CommandsGrant>,
    call: CurrentCall,
    interceptor: Option<Arc<dyn CommandInterceptor>>,
    /// A task of its own watches the process, so that it is ended even when the policy's call is dropped.
    running: Option<(JoinHandle<FinishedProcess<()>>, DropGuard)>,
}

impl CommandsAccess {
    async fn run(&mut self, name: &str, slots: &[(String, String)]) -> Result<Outcome, PolicyError> {
        self.call.allow_effect(|| format!("the command `{name:.64}`"))?;
        let argv = self.argv(name, slots)?;
        let ran = match self.interceptor.as_ref().and_then(|interceptor| interceptor.stand_in(name, &argv)) {
            Some(ran) => ran,
            None => self.spawn(name, &argv).await,
        };
        let (status, output) = ran.map_err(PolicyError::Other)?;
        Ok(Outcome { status, output_bytes: output.total, output: output.kept })
    }

    /// The granted argv with its slots filled. A value is never searched for slots itself.
    fn argv(&self, name: &str, slots: &[(String, String)]) -> Result<Vec<String>, PolicyError> {
        let is_bare_key =
            !name.is_empty() && name.chars().all(|char| char.is_ascii_alphanumeric() || matches!(char, '-' | '_'));
        let table = format!(
            "[grants.commands.{}]",
            if is_bare_key { format!("{name:.64}") } else { quoted(&format!("{name:.64}")) }
        );
        let deny = |for_log, what, line| {
            let remedy = Some(Remedy { table: table.clone(), line });
            Err(PolicyError::Denied(self.call.log.deny_discreetly(for_log, what, remedy)))
        };
        let Some((command, _)) = self.grant.0.get(name) else {
            let what = format!("the command `{name:.64}`");
            return deny(format!("{what}; to allow it, add {table}"), what, unknown_command(slots));
        };
        let invalid = |cause| Err(PolicyError::Invalid(format!("the command `{name}`: {cause}")));
        let values: BTreeMap<&str, &str> = slots.iter().map(|(slot, value)| (slot.as_str(), value.as_str())).collect();
        let wanted: Vec<_> = command.slots.keys().map(String::as_str).collect();
        if values.len() != slots.len() || !values.keys().eq(&wanted) {
            return invalid(format!("give each of its slots once, and no other: [{}]", wanted.join(", ")));
        }
        for ((slot, value), (pattern, anchored)) in values.iter().zip(command.slots.values()) {
            if value.len() > MAX_VALUE || value.contains('\0') {
                return invalid(format!("the value of `{slot}` holds a NUL byte or more than {MAX_VALUE} bytes"));
            }
            if !anchored.is_match(value) {
                let wider = quoted(&format!("{pattern}|{}", regex_lite::escape(value)));
                let place = format!("for `{slot}` of the command `{name}`");
                return deny(
                    format!("a value {place}; to allow it, widen args.{slot} under {table}"),
                    format!("the value {} {place}", quoted(&format!("{value:.300}"))),
                    format!("args.{slot} = {wider}"),
                );
            }
        }
        let fits = |patterns: &Vec<Regex>| patterns.iter().zip(values.values()).all(|(it, value)| it.is_match(value));
        if command.ceiling.as_ref().is_some_and(|commands| !commands.iter().any(fits)) {
            let what = format!("these values for the command `{name}`, which this node's ceiling does not allow");
            return Err(self.call.deny(what, None));
        }
        let fill = |word: &String| SLOT.replace_all(word, |slot: &Captures<'_>| values[&slot[1]]).into_owned();
        Ok(command.argv.iter().map(fill).collect())
    }

    async fn spawn(&mut self, name: &str, argv: &[String]) -> Result<(i32, CappedOutput), String> {
        let mut command = Command::new(&argv[0]);
        command.args(&argv[1..]).env_clear().current_dir("/").envs(self.grant.0[name].0.env.clone());
        let ends_group = self.interceptor.as_ref().is_some_and(|it| it.prepare(command.as_std_mut()));
        let mut running =
            process::start(command, Some(MAX_OUTPUT)).map_err(|error| format!("cannot start {}: {error}", argv[0]))?;
        running.ends_group = ends_group;
        let stop = CancellationToken::new();
        let task = tokio::spawn(running.finish(stop.clone().cancelled_owned()));
        let finished = (&mut self.running.insert((task, stop.drop_guard())).0).await;
        self.running = None;
        let finished = finished.map_err(|error| error.to_string())?;
        Ok((finished.code.unwrap_or(reply::FAILED), finished.output))
    }

    /// Ends the command that a cut-short call left running, and waits until it is gone.
    pub async fn end_running(&mut self) {
        if let Some((task, stop)) = self.running.take() {
            drop(stop);
            let _ = task.await;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::manifest::Manifest;

    /// The argv of a command whose two slots take `a|b+` and anything, or the error.
    fn argv(slots: &[(&str, &str)]) -> Result<Vec<String>, String> {
        let text = "module = 'p.wasm'\n[grants.commands.c]\nargv = ['/bin/c', '-u{unit}', '{rest}']\n\
                    args = { unit = 'a|b+', rest = '(?s).*' }";
        let grants = Manifest::parse("p.toml".as_ref(), text.as_bytes()).unwrap().grants;
        let access = CommandsGrant::load(&grants, &mut ProtectedPaths::default()).prepare(CurrentCall::default(), None);
        let slots: Vec<_> = slots.iter().map(|(slot, value)| ((*slot).into(), (*value).into())).collect();
        access.argv("c", &slots).map_err(|error| error.to_string())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_slot_takes_only_a_value_that_matches_whole(value in r"[ab]{0,3}|[ab\n {}]{0,4}") {
            let argv = argv(&[("unit", &value), ("rest", "{unit}")]);
            if value == "a" || (!value.is_empty() && value.chars().all(|char| char == 'b')) {
                prop_assert_eq!(argv.unwrap(), ["/bin/c", &format!("-u{value}"), "{unit}"]);
            } else {
                prop_assert!(argv.unwrap_err().contains("denied the value"));
            }
        }
    }

    #[test]
    fn each_slot_is_given_once_and_within_bounds() {
        let (longest, unit) = ("x".repeat(65_536), ("unit", "a"));
        assert_eq!(argv(&[unit, ("rest", &longest)]).unwrap()[2], longest);
        for (slots, cause) in [
            (&[unit][..], "each of its slots once"),
            (&[unit, ("other", "")], "each of its slots once"),
            (&[unit, ("rest", ""), unit], "each of its slots once"),
            (&[unit, ("rest", "\0")], "a NUL byte or more than 65536 bytes"),
            (&[unit, ("rest", &format!("{longest}x"))], "a NUL byte or more than 65536 bytes"),
        ] {
            assert!(argv(slots).unwrap_err().contains(cause), "{cause}");
        }
    }
}
