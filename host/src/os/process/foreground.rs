//! Running a command in a group of its own, as if it stood in our place: it gets our input and output, our terminal,
//! and the signals that we get.

use std::fs::File;
use std::future::poll_fn;
use std::io::{self, IsTerminal};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::task::Poll;
use std::time::Duration;

use libc::{SIGCHLD, SIGCONT, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU, pid_t};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcsetattr};
use tokio::signal::unix;
use tokio::time::{Instant, sleep, timeout};

use crate::os::signals::{Signal, catch, is_ignored};

const PASSED_ON: [Signal; 9] =
    [libc::SIGHUP, SIGINT, SIGQUIT, SIGTERM, libc::SIGUSR1, libc::SIGUSR2, libc::SIGALRM, libc::SIGWINCH, SIGTSTP];
/// Those of the group that are not our children tell us nothing when they end.
const LOOK_EVERY: Duration = Duration::from_millis(5);
/// No shell continues a job so soon.
const NO_STOP: Duration = Duration::from_micros(200);
/// Keeps a command that stops again and again from making us spin.
const AFTER_STOP: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
pub enum Ended {
    Status(u8),
    By(Signal),
}

pub struct Foreground {
    signals: Vec<(Signal, unix::Signal)>,
    terminal: Option<File>,
    /// The terminal's modes before the command had it.
    modes: Option<Termios>,
    /// The command's id, and its group's.
    group: pid_t,
    ended: Option<Ended>,
    /// Whether the command is to have the terminal while we are in the foreground.
    wants_terminal: bool,
    /// Whether the terminal has sent the signal that ended the command to its group alone.
    had_terminal: bool,
    last_passed: Option<Signal>,
}

impl Foreground {
    /// From here on, signals wait for the command or for [`Self::interruption`]. Those that are ignored stay so.
    pub fn prepare() -> io::Result<Self> {
        // Ctrl-Z must still stop us while there is no command.
        let caught = PASSED_ON.into_iter().filter(|&signal| signal != SIGTSTP && !is_ignored(signal));
        let signals = caught.chain([SIGCHLD]).map(catch).collect::<io::Result<_>>()?;
        // Orphans of the group become our children, so that none lingers as a zombie.
        rustix::process::set_child_subreaper(Some(rustix::process::getpid()))?;
        // In a pipeline, a pager needs the terminal. The command then gets it only once it reads from it.
        let wants_terminal = io::stdin().is_terminal() && io::stdout().is_terminal();
        let terminal = File::open("/dev/tty").ok();
        Ok(Self {
            signals,
            terminal,
            modes: None,
            group: 0,
            ended: None,
            wants_terminal,
            had_terminal: false,
            last_passed: None,
        })
    }

    /// Before the command starts: a signal that would have ended it.
    pub async fn interruption(&mut self) -> Signal {
        loop {
            match self.next_signal().await {
                SIGCHLD | libc::SIGWINCH => {}
                signal => return signal,
            }
        }
    }

    pub fn start(&mut self, command: &mut Command) -> io::Result<()> {
        self.signals.extend((!is_ignored(SIGTSTP)).then(|| catch(SIGTSTP)).transpose()?);
        let terminal = self.terminal_of(own_group()).filter(|_| self.wants_terminal);
        self.modes = self.terminal_of(own_group()).and(self.terminal.as_ref()).and_then(|it| tcgetattr(it).ok());
        // SAFETY: it makes only system calls.
        unsafe {
            command.process_group(0).pre_exec(move || {
                // In case the watchdog is killed together with us.
                libc::prctl(libc::PR_SET_PDEATHSIG, SIGKILL as libc::c_ulong);
                terminal.inspect(|&terminal| give(terminal, libc::getpid()));
                Ok(())
            })
        };
        let started = command.spawn().inspect_err(|_| _ = terminal.inspect(|&terminal| give(terminal, own_group())))?;
        self.group = started.id().cast_signed();
        Ok(())
    }

    /// Passes signals on, until the command itself has ended.
    pub async fn wait(&mut self) -> Ended {
        loop {
            if let Some(stop) = self.reap() {
                self.follow_stop(stop).await;
            }
            if let Some(ended) = self.ended {
                return ended;
            }
            let signal = self.next_signal().await;
            if signal != SIGCHLD {
                self.last_passed = Some(signal);
                self.signal(signal);
            }
        }
    }

    /// Ends what is left of the group: it is asked first, and killed after `grace`. False if some of it is still there
    /// after `patience` more.
    pub async fn end(&mut self, grace: Duration, patience: Duration) -> bool {
        let mut is_gone = self.is_gone();
        for (signals, limit) in [(&[SIGTERM, SIGCONT][..], grace), (&[SIGKILL], patience)] {
            if !is_gone {
                signals.iter().for_each(|&signal| self.signal(signal));
                let gone = async {
                    while !self.is_gone() {
                        let _ = timeout(LOOK_EVERY, self.next_signal()).await;
                    }
                };
                is_gone = timeout(limit, gone).await.is_ok();
            }
        }
        if let Some(terminal) = self.terminal_of(self.group) {
            self.had_terminal = true;
            give(terminal, own_group());
            // As a shell does for a job that had no time to tidy up.
            if let (Some(Ended::By(_)), Some(terminal), Some(modes)) = (self.ended, &self.terminal, &self.modes) {
                let _ = tcsetattr(terminal, OptionalActions::Now, modes);
            }
        }
        is_gone
    }

    /// Ctrl-C must also stop a script that runs us, though only the command's group had the terminal.
    pub fn share_interruption(&self, signal: Signal) {
        if self.had_terminal && matches!(signal, SIGINT | SIGQUIT) && self.last_passed != Some(signal) {
            // SAFETY: it touches no memory.
            unsafe { libc::kill(0, signal) };
        }
    }

    async fn next_signal(&mut self) -> Signal {
        poll_fn(|context| {
            let mut streams = self.signals.iter_mut();
            let ready = streams.find_map(|(signal, stream)| stream.poll_recv(context).is_ready().then_some(*signal));
            ready.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    fn signal(&self, signal: Signal) {
        // SAFETY: neither call touches our memory. The second is for a command that has left its group.
        unsafe {
            if (libc::kill(-self.group, signal) != 0 || signal == SIGKILL) && self.ended.is_none() {
                libc::kill(self.group, signal);
            }
        }
    }

    fn is_gone(&mut self) -> bool {
        self.reap();
        let group = rustix::process::Pid::from_raw(self.group);
        self.ended.is_some()
            && group.is_none_or(|it| rustix::process::test_kill_process_group(it) == Err(rustix::io::Errno::SRCH))
    }

    /// Collects every child that has ended. Gives the signal that has stopped the command, if one has.
    fn reap(&mut self) -> Option<Signal> {
        let (mut status, mut stop) = (0, None);
        // SAFETY: it only writes to `status`.
        while let child @ 1.. = unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG | libc::WUNTRACED) } {
            match () {
                () if child != self.group => {}
                () if libc::WIFSTOPPED(status) => stop = Some(libc::WSTOPSIG(status)),
                () if libc::WIFSIGNALED(status) => self.ended = Some(Ended::By(libc::WTERMSIG(status))),
                () => self.ended = Some(Ended::Status(libc::WEXITSTATUS(status) as u8)),
            }
        }
        stop
    }

    /// Stops with the command, so that the shell sees it, and goes on with it.
    async fn follow_stop(&mut self, stop: Signal) {
        if !matches!(stop, SIGTSTP | SIGTTIN | SIGTTOU) {
            return;
        }
        self.wants_terminal |= stop != SIGTSTP;
        if stop == SIGTSTP || self.terminal_of(own_group()).is_none() {
            let had_terminal = self.terminal_of(self.group).inspect(|&terminal| give(terminal, own_group())).is_some();
            let before = Instant::now();
            // SAFETY: all zeros is a valid `sigaction`, and stands for the default. The old one is put back.
            unsafe {
                let (default, mut old) = (std::mem::zeroed(), std::mem::zeroed());
                libc::sigaction(stop, &default, &mut old);
                libc::kill(if had_terminal || stop != SIGTSTP { 0 } else { libc::getpid() }, stop);
                libc::sigaction(stop, &old, std::ptr::null_mut());
            }
            // Our group is an orphan, which cannot stop, so nobody will ever give the command the terminal.
            if stop != SIGTSTP && before.elapsed() < NO_STOP {
                self.signal(libc::SIGHUP);
            }
            sleep(AFTER_STOP).await;
        }
        self.terminal_of(own_group()).filter(|_| self.wants_terminal).inspect(|&terminal| give(terminal, self.group));
        self.signal(SIGCONT);
    }

    /// The terminal, if that group is in its foreground.
    fn terminal_of(&self, group: pid_t) -> Option<RawFd> {
        // SAFETY: it touches no memory.
        self.terminal.as_ref().map(File::as_raw_fd).filter(|&terminal| unsafe { libc::tcgetpgrp(terminal) } == group)
    }
}

fn own_group() -> pid_t {
    rustix::process::getpgrp().as_raw_pid()
}

/// It makes only system calls. From the background, this would stop the caller, unless SIGTTOU is blocked.
fn give(terminal: RawFd, group: pid_t) {
    // SAFETY: all zeros is a valid, empty set of signals, and the old mask is put back.
    unsafe {
        let (mut blocked, mut old) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigaddset(&mut blocked, SIGTTOU);
        libc::sigprocmask(libc::SIG_BLOCK, &blocked, &mut old);
        libc::tcsetpgrp(terminal, group);
        libc::sigprocmask(libc::SIG_SETMASK, &old, std::ptr::null_mut());
    }
}
