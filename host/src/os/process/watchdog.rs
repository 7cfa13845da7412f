//! A process that kills the commands of a lock's holder when the lease runs out, or when the holder dies.
//!
//! It is a process of its own, in a session of its own, so it works also while the holder is frozen. It is forked from
//! one that may have threads, so it allocates nothing, and makes only system calls.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Context;
use libc::{c_int, pid_t};

use crate::os::clock;
use crate::protocol::lock::Lease;

/// The groups that it watches at a time. Past that, a new one takes the place of the last.
const MAX_GROUPS: usize = 256;
/// Where the kernel cannot close a range of descriptors.
const MAX_DESCRIPTOR: c_int = 65_536;

/// What it is told: one of these, and two numbers.
type Order = [u64; 3];
/// When to ask the groups to end, and when to kill them.
const DEADLINES: u64 = 1;
const WATCH: u64 = 2;
const QUIT: u64 = 3;

/// When it is dropped, it leaves the groups alone.
pub struct Watchdog {
    orders: OwnedFd,
    pid: pid_t,
    /// From then on, no command starts.
    end_at: AtomicU64,
}

impl Watchdog {
    pub fn start() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        rustix::io::ioctl_fionbio(&writer, true)?;
        // SAFETY: the timer's descriptor is new, so nothing else owns it. `watch` is safe after a fork, and never returns.
        unsafe {
            let timer = OwnedFd::from_raw_fd(check(libc::timerfd_create(libc::CLOCK_BOOTTIME, libc::TFD_CLOEXEC))?);
            match check(libc::fork())? {
                0 => watch(reader.as_raw_fd(), timer.as_raw_fd()),
                pid => Ok(Self { orders: writer.into(), pid, end_at: AtomicU64::new(0) }),
            }
        }
    }

    /// The lease must be counted by [`clock::since_boot_ns`].
    pub fn follow(&self, lease: Lease) -> anyhow::Result<()> {
        self.end_at.store(lease.end_at(), Relaxed);
        tell(self.orders.as_raw_fd(), [DEADLINES, lease.end_at(), lease.kill_at()]).context("the watchdog is gone")
    }

    /// For a holder that has itself asked the groups to end. A second such signal makes many programs stop tidying up.
    pub fn only_kill(&self, lease: Lease) {
        let _ = tell(self.orders.as_raw_fd(), [DEADLINES, lease.kill_at(), lease.kill_at()]);
    }

    /// The command must lead a group, and start while this watchdog is there, after [`Self::follow`]. It reports itself
    /// before it runs, so that there is no moment in which the holder could die or freeze and leave it unwatched.
    pub fn cover(&self, command: &mut std::process::Command) {
        let (orders, end_at) = (self.orders.as_raw_fd(), self.end_at.load(Relaxed));
        // SAFETY: it makes only system calls.
        unsafe {
            command.pre_exec(move || {
                tell(orders, [WATCH, libc::getpid() as u64, 0])?;
                if clock::since_boot_ns() >= end_at {
                    libc::kill(libc::getpid(), libc::SIGKILL);
                }
                Ok(())
            })
        };
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let (_, pid) = (tell(self.orders.as_raw_fd(), [QUIT, 0, 0]), self.pid);
        // SAFETY: it only reaps a child of ours.
        let _ = std::thread::Builder::new().spawn(move || unsafe { libc::waitpid(pid, std::ptr::null_mut(), 0) });
    }
}

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// So small a write to a pipe is whole or nothing.
fn tell(orders: RawFd, order: Order) -> io::Result<()> {
    // SAFETY: the pointer and the size are those of `order`.
    check(unsafe { libc::write(orders, order.as_ptr().cast(), size_of::<Order>()) } as c_int).map(drop)
}

/// # Safety
///
/// Only for the child of a fork, whose descriptors it closes.
unsafe fn watch(orders: RawFd, timer: RawFd) -> ! {
    // SAFETY: all zeros is valid for each of these structures, and every pointer is to one on this stack.
    unsafe {
        let mut all: libc::sigset_t = std::mem::zeroed();
        libc::sigfillset(&mut all);
        libc::sigprocmask(libc::SIG_SETMASK, &all, std::ptr::null_mut());
        libc::setsid();
        // So that `killall remaphorectl` leaves it to do its work.
        libc::prctl(libc::PR_SET_NAME, c"lock-watchdog".as_ptr());
        let (low, high) = (orders.min(timer), orders.max(timer));
        for (first, last) in [(0, low - 1), (low + 1, high - 1), (high + 1, c_int::MAX)] {
            if first <= last && libc::syscall(libc::SYS_close_range, first, last, 0) != 0 {
                (first..=last.min(MAX_DESCRIPTOR)).for_each(|descriptor| _ = libc::close(descriptor));
            }
        }
        let (mut groups, mut end_at, mut kill_at, mut is_ending) = ([0; MAX_GROUPS], u64::MAX, u64::MAX, false);
        loop {
            let due = if is_ending { kill_at } else { end_at };
            let mut setting: libc::itimerspec = std::mem::zeroed();
            if due != u64::MAX {
                setting.it_value.tv_sec = (due / 1_000_000_000) as _;
                setting.it_value.tv_nsec = (due % 1_000_000_000) as _;
            }
            libc::timerfd_settime(timer, libc::TFD_TIMER_ABSTIME, &setting, std::ptr::null_mut());
            let mut ready = [orders, timer].map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 });
            libc::poll(ready.as_mut_ptr(), 2, -1);
            // An id that is gone may be given to a stranger.
            for group in groups.iter_mut().filter(|group| **group != 0) {
                *group *= pid_t::from(libc::kill(-*group, 0) == 0 || libc::kill(*group, 0) == 0);
            }
            if ready[0].revents != 0 {
                let mut order: Order = [0; 3];
                libc::read(orders, order.as_mut_ptr().cast(), size_of::<Order>());
                match order {
                    [DEADLINES, ..] if is_ending => {}
                    [DEADLINES, end, kill] => (end_at, kill_at) = (end, kill),
                    [WATCH, group, _] => {
                        groups[groups.iter().position(|group| *group == 0).unwrap_or(MAX_GROUPS - 1)] = group as pid_t;
                    }
                    [QUIT, ..] => libc::_exit(0),
                    // The holder is dead.
                    _ => break,
                }
            } else if clock::since_boot_ns() >= kill_at {
                break;
            } else if !is_ending && clock::since_boot_ns() >= end_at {
                is_ending = true;
                signal(&groups, libc::SIGTERM);
                signal(&groups, libc::SIGCONT);
            }
        }
        signal(&groups, libc::SIGKILL);
        libc::_exit(0)
    }
}

fn signal(groups: &[pid_t], signal: c_int) {
    for &group in groups.iter().filter(|group| **group > 1) {
        // SAFETY: neither call touches our memory. The second is for a command that does not lead its group yet, or has left it.
        unsafe {
            if libc::kill(-group, signal) != 0 || signal == libc::SIGKILL {
                libc::kill(group, signal);
            }
        }
    }
}
