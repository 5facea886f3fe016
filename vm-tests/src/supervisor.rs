//! A stand-in for systemd: notifications, a runtime directory and a descriptor store.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use command_fds::{CommandFdExt, FdMapping};

use crate::syscall;
use crate::wait::Repeater;

const SOCKET_NAME: &str = "notify";
const FIRST_PASSED_DESCRIPTOR: i32 = 3;

/// Dropping it closes the stored descriptors, as `systemctl stop` does.
pub struct Supervisor {
    directory: PathBuf,
    inbox: Arc<Mutex<Inbox>>,
    /// Keeps the socket's short queue from blocking the service while nobody asks.
    _reader: Repeater,
}

struct Inbox {
    socket: UnixDatagram,
    notifications: Vec<String>,
    store: Vec<(String, OwnedFd)>,
}

impl Inbox {
    fn catch_up(&mut self) {
        while let Ok((text, descriptors)) = syscall::receive_with_descriptors(&self.socket) {
            let says = |assignment| text.lines().any(|line| line == assignment);
            let name = text
                .lines()
                .find_map(|line| line.strip_prefix("FDNAME="))
                .unwrap_or("stored");
            if says("FDSTOREREMOVE=1") {
                self.store.retain(|(kept, _)| kept != name);
            } else if says("FDSTORE=1") {
                for descriptor in descriptors {
                    self.keep(name, descriptor);
                }
            }
            self.notifications.extend(text.lines().map(str::to_owned));
        }
    }

    /// Like systemd, it stores a file only once.
    fn keep(&mut self, name: &str, descriptor: OwnedFd) {
        let is_stored = self
            .store
            .iter()
            .any(|(_, kept)| syscall::is_same_file(kept, &descriptor));
        if !is_stored {
            self.store.push((name.to_owned(), descriptor));
        }
    }

    fn passed_descriptors(&self) -> Vec<FdMapping> {
        let mut mappings = Vec::new();
        for ((_, kept), child_fd) in self.store.iter().zip(FIRST_PASSED_DESCRIPTOR..) {
            let parent_fd = kept.try_clone().unwrap();
            mappings.push(FdMapping { parent_fd, child_fd });
        }
        mappings
    }
}

impl Supervisor {
    pub(crate) fn new(directory: &Path) -> Self {
        let socket = UnixDatagram::bind(directory.join(SOCKET_NAME)).unwrap();
        socket.set_nonblocking(true).unwrap();
        let inbox = Arc::new(Mutex::new(Inbox {
            socket,
            notifications: Vec::new(),
            store: Vec::new(),
        }));
        let shared = inbox.clone();
        let reader = Repeater::start(Duration::from_millis(100), move || shared.lock().unwrap().catch_up());
        Self {
            directory: directory.to_owned(),
            inbox,
            _reader: reader,
        }
    }

    fn inbox(&self) -> MutexGuard<'_, Inbox> {
        let mut inbox = self.inbox.lock().unwrap();
        inbox.catch_up();
        inbox
    }

    /// Whether the latest process has sent this assignment, such as `READY=1`.
    pub fn has_heard(&self, assignment: &str) -> bool {
        self.inbox().notifications.iter().any(|line| line == assignment)
    }

    pub fn stored_names(&self) -> Vec<String> {
        self.inbox().store.iter().map(|(name, _)| name.clone()).collect()
    }

    /// What `systemctl stop` does once the process has ended.
    pub fn close_store(&self) {
        self.inbox().store.clear();
    }

    /// The command for the service's next process, which inherits the stored descriptors.
    pub(crate) fn command(&self, program: &OsStr) -> Command {
        let names = self.stored_names();
        let mut inbox = self.inbox();
        inbox.notifications.clear();
        let mut command = Command::new(if names.is_empty() { program } else { OsStr::new("sh") });
        command
            .env("NOTIFY_SOCKET", self.directory.join(SOCKET_NAME))
            .env("RUNTIME_DIRECTORY", &self.directory);
        if !names.is_empty() {
            // Only the new process knows its own id.
            command.args(["-c", r#"LISTEN_PID=$$ exec "$0" "$@""#]).arg(program);
            command
                .env("LISTEN_FDS", names.len().to_string())
                .env("LISTEN_FDNAMES", names.join(":"));
            command.fd_mappings(inbox.passed_descriptors()).unwrap();
        }
        command
    }
}

#[cfg(test)]
mod tests {
    use std::io::{IoSlice, Write, pipe};
    use std::os::fd::{AsRawFd, RawFd};

    use nix::sys::socket::{ControlMessage, MsgFlags, UnixAddr, sendmsg};

    use super::*;

    fn notify(directory: &Path, text: &str, descriptor: RawFd) {
        let socket = UnixDatagram::unbound().unwrap();
        let target = UnixAddr::new(&directory.join(SOCKET_NAME)).unwrap();
        let text = [IoSlice::new(text.as_bytes())];
        let rights = [ControlMessage::ScmRights(&[descriptor])];
        sendmsg(socket.as_raw_fd(), &text, &rights, MsgFlags::empty(), Some(&target)).unwrap();
    }

    #[test]
    fn the_next_process_inherits_what_was_stored_and_not_removed() {
        let directory = tempfile::tempdir().unwrap();
        let supervisor = Supervisor::new(directory.path());
        let (reader, mut writer) = pipe().unwrap();
        notify(directory.path(), "FDSTORE=1\nFDNAME=removed", writer.as_raw_fd());
        notify(directory.path(), "FDSTORE=1\nFDNAME=kept", reader.as_raw_fd());
        notify(directory.path(), "FDSTOREREMOVE=1\nFDNAME=removed", writer.as_raw_fd());
        writeln!(writer, "inherited").unwrap();

        let script = r#"read -r word <&3; echo "$word $LISTEN_FDS $LISTEN_FDNAMES $((LISTEN_PID - $$))""#;
        let output = supervisor.command("sh".as_ref()).args(["-c", script]).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), "inherited 1 kept 0\n");
    }
}
