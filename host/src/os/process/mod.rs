//! Running a script or a granted command: its own process group, bounded output, a sure end.

mod foreground;
mod orphans;
mod program;
mod watchdog;

use std::io;
use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;
use tokio::process::{Child, Command};

pub use self::foreground::{Ended, Foreground};
pub use self::orphans::reap_orphans;
use self::orphans::{AwaitedChild, spawn_claimed};
pub use self::program::{candidates, check_executable, find, first_usable, flaw, interpreter};
pub use self::watchdog::Watchdog;
use super::signals::HAS_TERMINAL;
use crate::protocol::CappedOutput;

/// The time between TERM and KILL.
pub const GRACE: Duration = Duration::from_secs(2);
/// How long a group that must be gone is waited for, after KILL.
const PATIENCE: Duration = Duration::from_secs(15);
const CHUNK: usize = 64 << 10;

pub struct FinishedProcess<Why> {
    /// None if a signal ended it.
    pub code: Option<i32>,
    pub output: CappedOutput,
    /// What `stop` gave, if that is what ended it.
    pub stopped: Option<Why>,
}

pub struct RunningProcess {
    child: Child,
    claim: AwaitedChild,
    group: Option<Pid>,
    pipe: Option<pipe::Receiver>,
    keep: usize,
    /// Whether what it leaves in the background ends with it.
    pub ends_group: bool,
}

/// Starts `command` with an empty stdin. The first `keep` bytes of its stdout and stderr are kept.
pub fn start(mut command: Command, keep: Option<usize>) -> io::Result<RunningProcess> {
    command.stdin(Stdio::null());
    if *HAS_TERMINAL {
        // In a background group of our terminal, a password prompt would be stopped for ever. With no
        // terminal it fails. This costs a real fork, so it is not done needlessly.
        // SAFETY: `setsid` is safe between fork and exec.
        unsafe { command.pre_exec(|| Ok(rustix::process::setsid().map(drop)?)) };
    } else {
        command.process_group(0);
    }
    let mut pipe = None;
    if keep.is_some() {
        let (reader, writer) = io::pipe()?;
        command.stdout(writer.try_clone()?).stderr(writer);
        pipe = Some(pipe::Receiver::from_owned_fd(reader.into())?);
    } else {
        command.stdout(Stdio::null()).stderr(Stdio::null());
    }
    let (child, claim) = spawn_claimed(&mut command)?;
    let group = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
    Ok(RunningProcess { child, claim, group, pipe, keep: keep.unwrap_or(0), ends_group: false })
}

impl RunningProcess {
    /// Waits for the process itself, and by default not for what it left in the background. If `stop` comes first,
    /// the whole group is ended.
    pub async fn finish<Why>(self, stop: impl Future<Output = Why>) -> FinishedProcess<Why> {
        let Self { mut child, claim: _claim, group, mut pipe, keep, ends_group } = self;
        let mut output = CappedOutput::default();
        let mut chunk = Vec::with_capacity(if pipe.is_some() { CHUNK } else { 0 });
        let wait = async {
            tokio::select! {
                biased;
                status = child.wait() => {
                    if ends_group {
                        end(&mut child, group).await;
                    }
                    (status.ok().and_then(|status| status.code()), None)
                }
                why = stop => {
                    end(&mut child, group).await;
                    (None, Some(why))
                }
            }
        };
        let read = async {
            while let Some(reader) = &mut pipe {
                chunk.clear();
                match reader.read_buf(&mut chunk).await {
                    Ok(1..) => output.push(&chunk, keep),
                    _ => pipe = None,
                }
            }
            std::future::pending().await
        };
        let (code, stopped) = tokio::select! { biased; ended = wait => ended, never = read => never };
        if ends_group {
            let _ = tokio::time::timeout(PATIENCE, until_gone(group)).await;
        }
        if let Some(pipe) = pipe.and_then(|pipe| pipe.into_nonblocking_fd().ok()) {
            take_rest(pipe, &mut output, keep);
        }
        FinishedProcess { code, output, stopped }
    }
}

/// Also those that are stuck in the kernel, or that we may not signal.
async fn until_gone(group: Option<Pid>) {
    while group.is_some_and(|group| test_kill_process_group(group) != Err(rustix::io::Errno::SRCH)) {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

async fn end(child: &mut Child, group: Option<Pid>) {
    let Some(group) = group else { return };
    let _ = kill_process_group(group, Signal::TERM);
    let _ = kill_process_group(group, Signal::CONT);
    let gone = async {
        let _ = child.wait().await;
        // The others in the group are not our children, so there is nothing to wait on.
        while test_kill_process_group(group).is_ok() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    if tokio::time::timeout(GRACE, gone).await.is_err() {
        let _ = kill_process_group(group, Signal::KILL);
        // Also by its own id, in case it has left the group.
        let _ = child.kill().await;
    }
}

/// Takes what the process wrote before it ended, and no more, however fast others write.
fn take_rest(pipe: OwnedFd, output: &mut CappedOutput, keep: usize) {
    let waiting = rustix::io::ioctl_fionread(&pipe).unwrap_or(0) as usize;
    let mut rest = vec![0; waiting];
    let read = rustix::io::read(&pipe, &mut rest[..]).unwrap_or(0);
    output.push(&rest[..read], keep);
    if rustix::io::read(&pipe, &mut [0; 1]) == Ok(0) {
        return;
    }
    // A background child still holds the pipe, and would die of SIGPIPE on its next write if we
    // closed it. `cat` takes the pipe over, outlives us if need be, and ends with the last writer.
    if rustix::io::ioctl_fionbio(&pipe, false).is_ok() {
        let mut drain = Command::new("/bin/cat");
        drain.env_clear().current_dir("/").process_group(0).stdin(pipe).stdout(Stdio::null()).stderr(Stdio::null());
        if let Err(error) = drain.spawn() {
            tracing::warn!("cannot start /bin/cat to take a background process's output: {error}");
        }
    }
}
