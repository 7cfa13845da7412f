//! Reaping what scripts leave behind, where orphans become our children: as process 1 of a container.

use std::collections::BTreeSet;
use std::io;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use rustix::process::{Pid, WaitOptions, child_subreaper, getpid, waitpid};
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};

use crate::os::threads::lock;

static INHERITS_ORPHANS: LazyLock<bool> =
    LazyLock::new(|| getpid().is_init() || child_subreaper().is_ok_and(|set| set.is_some()));
/// The children whose exit status somebody waits for.
static CLAIMED: Mutex<BTreeSet<u32>> = Mutex::new(BTreeSet::new());

/// Keeps the reaper away from one child, until it is dropped.
pub struct AwaitedChild(Option<u32>);

impl Drop for AwaitedChild {
    fn drop(&mut self) {
        if let Some(id) = self.0 {
            lock(&CLAIMED).remove(&id);
        }
    }
}

pub fn spawn_claimed(command: &mut Command) -> io::Result<(Child, AwaitedChild)> {
    // Locked first, because the child may end at once.
    let claimed = INHERITS_ORPHANS.then(|| lock(&CLAIMED));
    let child = command.spawn()?;
    let claim = AwaitedChild(claimed.zip(child.id()).and_then(|(mut claimed, id)| claimed.insert(id).then_some(id)));
    Ok((child, claim))
}

/// Starts the reaper, if this process needs one.
pub fn reap_orphans() -> io::Result<()> {
    if *INHERITS_ORPHANS {
        let mut deaths = signal(SignalKind::child())?;
        tokio::spawn(async move {
            loop {
                while !reap_unclaimed() {
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
                deaths.recv().await;
            }
        });
    }
    Ok(())
}

/// False if a claimed zombie hides the others, until its owner has collected it.
fn reap_unclaimed() -> bool {
    let claimed = lock(&CLAIMED);
    while let Some(zombie) = first_zombie() {
        if claimed.contains(&zombie.as_raw_pid().cast_unsigned()) {
            return false;
        }
        let _ = waitpid(Some(zombie), WaitOptions::NOHANG);
    }
    true
}

fn first_zombie() -> Option<Pid> {
    // SAFETY: all zeros is a valid `siginfo_t`, whose id stays 0 unless `waitid` finds a child.
    Pid::from_raw(unsafe {
        let mut found: libc::siginfo_t = std::mem::zeroed();
        libc::waitid(libc::P_ALL, 0, &mut found, libc::WEXITED | libc::WNOHANG | libc::WNOWAIT);
        found.si_pid()
    })
}
