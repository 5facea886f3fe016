//! The control socket's place in the file system.

use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::sys::stat::{Mode, umask};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;

use crate::daemon::life_cycle::user::User;

/// Never waits, not even for a daemon that has stopped accepting.
fn connect(path: &Path) -> io::Result<()> {
    Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?.connect(&SockAddr::unix(path)?)
}

pub fn is_answered(path: &Path) -> bool {
    match connect(path) {
        Ok(()) => true,
        Err(error) => error.kind() == io::ErrorKind::WouldBlock,
    }
}

/// The path is removed when this is dropped.
pub struct SocketFile {
    path: PathBuf,
    inode: u64,
    socket: Socket,
}

impl SocketFile {
    /// Replaces what a dead daemon has left. `owner` gets the socket, and its folder if that is new.
    pub fn bind(path: &Path, owner: Option<User>) -> io::Result<Self> {
        let folder = path.parent().unwrap_or(path);
        if !folder.as_os_str().is_empty() && !folder.exists() {
            fs::create_dir_all(folder)?;
            if let Some(owner) = owner {
                owner.give(folder)?;
            }
        }
        if fs::symlink_metadata(path).is_ok_and(|stale| stale.file_type().is_socket()) && !is_answered(path) {
            fs::remove_file(path)?;
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        let address = SockAddr::unix(path)?;
        // It is born with mode 0660. A later chmod could be led astray by the folder's owner, with a link.
        let usual_mask = umask(Mode::from_bits_truncate(0o117));
        let outcome = socket.bind(&address);
        umask(usual_mask);
        outcome?;
        let file = Self {
            path: path.to_owned(),
            inode: fs::symlink_metadata(path)?.ino(),
            socket,
        };
        if let Some(owner) = owner {
            owner.give(path)?;
        }
        Ok(file)
    }

    pub fn listen(&self) -> io::Result<UnixListener> {
        self.socket.listen(128)?;
        UnixListener::from_std(OwnedFd::from(self.socket.try_clone()?).into())
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // After a change of user we may be unable to remove it, and it then has to look dead at once.
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
        // Another daemon may have put its own there.
        if fs::symlink_metadata(&self.path).is_ok_and(|present| present.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
