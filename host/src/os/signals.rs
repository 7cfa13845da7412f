//! The signals that end or reload a process.

use std::future::poll_fn;
use std::io;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicI32, AtomicU32, Ordering::Relaxed};
use std::task::Poll;

use tokio::signal::unix::{self, SignalKind};

pub type Signal = libc::c_int;
pub const SIGPIPE: Signal = libc::SIGPIPE;

/// Whether this process has a controlling terminal.
pub static HAS_TERMINAL: LazyLock<bool> = LazyLock::new(|| std::fs::File::open("/dev/tty").is_ok());

/// How long an orderly end may take. A write to a pipe that nobody reads would put it off for ever.
static SECONDS_TO_END: AtomicU32 = AtomicU32::new(10);
/// The first signal that asked for the end.
static ENDING: AtomicI32 = AtomicI32::new(0);

pub enum CaughtSignal {
    End(Signal),
    Reload,
}

pub struct Signals {
    streams: Vec<(Signal, unix::Signal)>,
    hangup_reloads: bool,
}

impl Signals {
    /// Catches SIGTERM, SIGINT and SIGQUIT.
    pub fn ending() -> io::Result<Self> {
        // A shell starts its background jobs with the last two ignored, and so they stay.
        let wanted = [libc::SIGTERM, libc::SIGINT, libc::SIGQUIT]
            .into_iter()
            .filter(|&signal| signal == libc::SIGTERM || !is_ignored(signal));
        Ok(Self { streams: wanted.map(catch_end).collect::<io::Result<_>>()?, hangup_reloads: false })
    }

    /// Also catches SIGHUP, which reloads unless it can mean that our terminal has gone.
    pub fn with_hangup() -> io::Result<Self> {
        let mut signals = Self::ending()?;
        signals.hangup_reloads = is_ignored(libc::SIGHUP) || !*HAS_TERMINAL;
        signals.streams.push(if signals.hangup_reloads { catch(libc::SIGHUP) } else { catch_end(libc::SIGHUP) }?);
        Ok(signals)
    }

    pub async fn next(&mut self) -> CaughtSignal {
        poll_fn(|context| {
            for (signal, stream) in &mut self.streams {
                if stream.poll_recv(context).is_ready() {
                    let reloads = *signal == libc::SIGHUP && self.hangup_reloads;
                    return Poll::Ready(if reloads { CaughtSignal::Reload } else { CaughtSignal::End(*signal) });
                }
            }
            Poll::Pending
        })
        .await
    }
}

pub(super) fn catch(signal: Signal) -> io::Result<(Signal, unix::Signal)> {
    Ok((signal, unix::signal(SignalKind::from_raw(signal))?))
}

fn catch_end(signal: Signal) -> io::Result<(Signal, unix::Signal)> {
    extern "C" fn start_countdown(signal: Signal) {
        if ENDING.compare_exchange(0, signal, Relaxed, Relaxed).is_ok() {
            // SAFETY: both calls are safe in a handler, and so are those of `give_up`.
            unsafe {
                libc::signal(libc::SIGALRM, give_up as *const () as libc::sighandler_t);
                libc::alarm(SECONDS_TO_END.load(Relaxed));
            }
        }
    }
    extern "C" fn give_up(_: Signal) {
        // SAFETY: it ends the process, and runs none of our code.
        unsafe { libc::_exit(die_by(ENDING.load(Relaxed)).into()) }
    }
    // SAFETY: see the handler. Tokio's own, which replaces it, goes on calling it.
    unsafe { libc::signal(signal, start_countdown as *const () as libc::sighandler_t) };
    catch(signal)
}

/// Lets an orderly end take this much longer.
pub fn allow_for_ending(time: std::time::Duration) {
    SECONDS_TO_END.fetch_add(time.as_secs_f64().ceil().min(1e9) as u32, Relaxed);
}

/// Makes a write past `ulimit -f` an error, as on a full disk, and not the end of the process.
pub fn survive_file_size_limit() -> io::Result<()> {
    // Caught, and not ignored, so that scripts do not inherit it. The handler outlives its stream.
    catch(libc::SIGXFSZ).map(drop)
}

pub(super) fn is_ignored(signal: Signal) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and a null new action only reads the current one.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut current) == 0 && current.sa_sigaction == libc::SIG_IGN
    }
}

/// Ends the process by `signal`, so that a shell or systemd sees what happened. Process 1 of a
/// container cannot die so, and gets the status that a shell would report.
pub fn die_by(signal: Signal) -> u8 {
    // SAFETY: none of these calls touches our memory.
    unsafe {
        // A core file would hold private keys.
        libc::prctl(libc::PR_SET_DUMPABLE, 0_usize);
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
    128 + signal as u8
}
