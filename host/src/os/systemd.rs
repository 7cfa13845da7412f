//! Telling systemd how the listener is, through `$NOTIFY_SOCKET`.

use sd_notify::NotifyState;

use crate::text::escape;

/// Also after a reload. `systemctl status` shows `status`.
pub fn ready(status: &str) {
    // A newline would start another assignment.
    tell(&[NotifyState::Ready, NotifyState::Status(&escape::line(format!("{status:.500}")))]);
}

pub fn reloading() {
    tell(&[NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect::<Vec<_>>());
}

pub fn stopping() {
    tell(&[NotifyState::Stopping]);
}

fn tell(states: &[NotifyState<'_>]) {
    let socket = std::env::var("NOTIFY_SOCKET").unwrap_or_default();
    let told = socket.strip_prefix('@').map_or_else(|| sd_notify::notify(states), |name| tell_abstract(name, states));
    if let Err(error) = told {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// The protocol allows an abstract socket, and `sd_notify` takes only a path.
fn tell_abstract(name: &str, states: &[NotifyState<'_>]) -> std::io::Result<()> {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};

    let text: String = states.iter().map(|state| format!("{state}\n")).collect();
    UnixDatagram::unbound()?.send_to_addr(text.as_bytes(), &SocketAddr::from_abstract_name(name)?).map(drop)
}
