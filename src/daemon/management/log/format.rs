//! The two forms of the log: lines on standard error, and entries in the journal's native protocol.

use std::fmt;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;

use tracing::Level;
use tracing::field::{Field, Visit};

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
        size_of::<Self>()
            + self.message.len()
            + self
                .fields
                .iter()
                .map(|field| size_of_val(field) + field.1.len())
                .sum::<usize>()
    }

    /// The message already says what the fields do.
    fn line(&self) -> String {
        format!("{:.6} {:>5} {}\n", self.time, self.level, self.message)
    }

    fn journal_datagram(&self) -> Vec<u8> {
        let priority = match self.level {
            Level::ERROR => "3",
            Level::WARN => "4",
            Level::INFO => "6",
            _ => "7",
        };
        let own = [
            ("priority", priority),
            ("syslog_identifier", "mcastd"),
            ("message", &self.message),
        ];
        let mut datagram = Vec::new();
        for (name, value) in own
            .into_iter()
            .chain(self.fields.iter().map(|(name, value)| (*name, value.as_str())))
        {
            // The form with a length, in which a value may hold anything.
            datagram.extend(name.to_ascii_uppercase().bytes());
            datagram.push(b'\n');
            datagram.extend((value.len() as u64).to_le_bytes());
            datagram.extend(value.bytes());
            datagram.push(b'\n');
        }
        datagram
    }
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
}

impl Destination {
    pub fn find() -> Self {
        let stderr = nix::sys::stat::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
        let leads_to_journal = stderr.is_ok_and(|stderr| std::env::var("JOURNAL_STREAM") == Ok(stderr));
        match leads_to_journal.then(UnixDatagram::unbound) {
            Some(Ok(socket)) => Self::Journal(socket),
            _ => Self::StandardError,
        }
    }

    /// Waits for as long as the reader does.
    pub fn write(&self, entry: &Entry) -> io::Result<()> {
        match self {
            Self::Journal(socket) if socket.send_to(&entry.journal_datagram(), JOURNAL_SOCKET).is_ok() => Ok(()),
            _ => io::stderr().write_all(entry.line().as_bytes()),
        }
    }
}
