//! The system's log, behind `/dev/log`.

use std::io;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};

const SOCKET: &str = "/dev/log";

/// With the numbers of RFC 5424 section 6.2.1.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Facility {
    User = 1,
    Daemon = 3,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Syslog {
    pub ident: &'static str,
    pub facility: Facility,
}

impl Syslog {
    pub(super) fn tagged(self, message: &str) -> String {
        format!("{}[{}]: {message}", self.ident, std::process::id())
    }

    /// Each message has its own connection, so a syslogd may start late or again. It adds the time itself.
    pub(super) fn send(self, severity: u8, message: &str, patience: Option<Duration>) -> io::Result<()> {
        let priority = self.facility as u8 * 8 + severity;
        let record = format!("<{priority}>{}", self.tagged(message));
        match deliver(Type::DGRAM, &record, patience) {
            // syslog-ng may listen on a stream, in which a NUL ends each record.
            Err(error) if error.raw_os_error() == Some(libc::EPROTOTYPE) => {
                deliver(Type::STREAM, &format!("{record}\0"), patience)
            }
            outcome => outcome,
        }
    }
}

fn deliver(kind: Type, record: &str, patience: Option<Duration>) -> io::Result<()> {
    let mut socket = Socket::new(Domain::UNIX, kind, None)?;
    socket.set_write_timeout(patience)?;
    socket.connect(&SockAddr::unix(SOCKET)?)?;
    io::Write::write_all(&mut socket, record.as_bytes())
}
