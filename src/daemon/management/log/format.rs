//! The forms of the log: lines on standard error, entries in the journal's native protocol, and syslog's records.

use std::fmt;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;

use tracing::Level;
use tracing::field::{Field, Visit};

use super::{LogTarget, Syslog};

const JOURNAL_SOCKET: &str = "/run/systemd/journal/socket";

pub(super) struct Entry {
    level: Level,
    time: jiff::Timestamp,
    message: String,
    fields: Vec<(&'static str, String)>,
}

impl Entry {
    pub fn new(level: Level, message: String) -> Self {
        Self {
            level,
            time: jiff::Timestamp::now(),
            message,
            fields: Vec::new(),
        }
    }

    /// About the memory that it takes.
    pub fn size(&self) -> usize {
        let fields: usize = self.fields.iter().map(|field| size_of_val(field) + field.1.len()).sum();
        size_of::<Self>() + self.message.len() + fields
    }

    /// The message already says what the fields do.
    fn line(&self) -> String {
        format!("{:.6} {:>5} {}\n", self.time, self.level, self.message)
    }

    fn journal_datagram(&self) -> Vec<u8> {
        let mut datagram = Vec::new();
        append_journal_field(&mut datagram, "priority", &severity(self.level).to_string());
        append_journal_field(&mut datagram, "syslog_identifier", "mcastd");
        append_journal_field(&mut datagram, "message", &self.message);
        for (name, value) in &self.fields {
            append_journal_field(&mut datagram, name, value);
        }
        datagram
    }
}

/// RFC 5424 section 6.2.1.
pub(super) fn severity(level: Level) -> u8 {
    match level {
        Level::ERROR => 3,
        Level::WARN => 4,
        Level::INFO => 6,
        _ => 7,
    }
}

/// In the form with a length, in which a value may hold anything.
fn append_journal_field(datagram: &mut Vec<u8>, name: &str, value: &str) {
    datagram.extend(name.to_ascii_uppercase().bytes());
    datagram.push(b'\n');
    datagram.extend((value.len() as u64).to_le_bytes());
    datagram.extend(value.bytes());
    datagram.push(b'\n');
}

impl Visit for Entry {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            name => self.fields.push((name, format!("{value:?}"))),
        }
    }
}

pub(super) enum Destination {
    StandardError,
    Journal(UnixDatagram),
    BareStandardError,
    Syslog(Syslog),
    SyslogAndStandardError(Syslog),
}

impl Destination {
    pub fn of(target: LogTarget) -> Self {
        match target {
            LogTarget::StandardError => Self::behind_standard_error(),
            LogTarget::BareStandardError => Self::BareStandardError,
            LogTarget::Syslog(syslog) => Self::Syslog(syslog),
            LogTarget::SyslogAndStandardError(syslog) => Self::SyslogAndStandardError(syslog),
        }
    }

    fn behind_standard_error() -> Self {
        let stderr = nix::sys::stat::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
        let leads_to_journal = stderr.is_ok_and(|stderr| std::env::var("JOURNAL_STREAM") == Ok(stderr));
        if leads_to_journal && let Ok(socket) = UnixDatagram::unbound() {
            return Self::Journal(socket);
        }
        Self::StandardError
    }

    /// Waits for as long as the reader does.
    pub fn write(&self, entry: &Entry) -> io::Result<()> {
        let print = |line: String| io::stderr().write_all(line.as_bytes());
        let send = |syslog: &Syslog| syslog.send(severity(entry.level), &entry.message, None);
        match self {
            Self::StandardError => print(entry.line()),
            Self::Journal(socket) => match socket.send_to(&entry.journal_datagram(), JOURNAL_SOCKET) {
                Ok(_) => Ok(()),
                Err(_) => print(entry.line()),
            },
            Self::BareStandardError => print(format!("{}\n", entry.message)),
            Self::Syslog(syslog) => send(syslog),
            Self::SyslogAndStandardError(syslog) => {
                let printed = print(syslog.tagged(&entry.message) + "\n");
                send(syslog).or(printed)
            }
        }
    }
}
