//! The service manager's notification socket, as sd_notify(3) describes it. The crates for it lack abstract addresses.

use std::env;
use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use nix::sys::socket::{ControlMessage, MsgFlags, UnixAddr, sendmsg};

/// For what must not be lost, while the manager's queue is full.
const PATIENCE: Duration = Duration::from_secs(1);

pub fn has_manager() -> bool {
    env::var_os("NOTIFY_SOCKET").is_some()
}

/// The time within which the manager wants to hear from this process.
pub fn watchdog_timeout() -> Option<Duration> {
    let is_ours = env::var("WATCHDOG_PID").map_or(true, |process| process.parse() == Ok(std::process::id()));
    let microseconds = env::var("WATCHDOG_USEC").ok()?.parse().ok()?;
    (is_ours && microseconds > 0).then(|| Duration::from_micros(microseconds))
}

/// Does nothing without a manager.
pub fn send(state: &str, descriptor: Option<BorrowedFd<'_>>) -> io::Result<()> {
    send_with(state, descriptor, MsgFlags::empty())
}

/// For what is said again anyway. Never waits.
pub fn try_send(state: &str) -> io::Result<()> {
    send_with(state, None, MsgFlags::MSG_DONTWAIT)
}

fn send_with(state: &str, descriptor: Option<BorrowedFd<'_>>, flags: MsgFlags) -> io::Result<()> {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else {
        return Ok(());
    };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => UnixAddr::new_abstract(name)?,
        None => UnixAddr::new(name.as_os_str())?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(PATIENCE))?;
    let descriptors = descriptor.map(|descriptor| [descriptor.as_raw_fd()]);
    let rights = descriptors
        .as_ref()
        .map(|descriptors| ControlMessage::ScmRights(descriptors));
    let text = format!("{state}\n");
    sendmsg(
        socket.as_raw_fd(),
        &[IoSlice::new(text.as_bytes())],
        rights.as_slice(),
        flags,
        Some(&address),
    )?;
    Ok(())
}
