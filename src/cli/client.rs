//! The command line's end of the control socket.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;

use crate::state::snapshot::Ask;
use crate::state::{Answer, Request};

const PATIENCE: Duration = Duration::from_secs(25);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no daemon answers on {0}; start it, or name its socket with --socket")]
    NotRunning(PathBuf),
    #[error("only root and the service's group may use {0}; use sudo, or join the group mcastd")]
    Forbidden(PathBuf),
    #[error("the daemon does not answer: {0}")]
    Broken(#[from] io::Error),
    #[error("the daemon's answer is unreadable ({0}); if it is of another version, restart it")]
    Unreadable(#[from] serde_json::Error),
    #[error("the events have ended: the daemon has stopped, or this reader was too slow")]
    EventsEnded,
    #[error("{0}")]
    Refused(String),
}

pub struct Client(BufReader<UnixStream>);

impl Client {
    pub fn connect(path: &Path) -> Result<Self, Error> {
        let stream = UnixStream::connect(path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => Error::NotRunning(path.to_owned()),
            io::ErrorKind::PermissionDenied => Error::Forbidden(path.to_owned()),
            _ => Error::Broken(error),
        })?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn follow_events(mut self) -> Result<Events, Error> {
        self.ask::<()>(&Request::Monitor)?;
        self.0.get_ref().set_read_timeout(None)?;
        Ok(Events(self.0))
    }
}

pub struct Events(BufReader<UnixStream>);

impl Events {
    pub fn next(&mut self) -> Result<serde_json::Value, Error> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        if !line.ends_with('\n') {
            return Err(Error::EventsEnded);
        }
        Ok(line.parse()?)
    }

    /// Whether [`Events::next`] may have to wait.
    pub fn is_idle(&self) -> bool {
        !self.0.buffer().contains(&b'\n')
    }
}

impl Ask for Client {
    type Error = Error;

    fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T, Error> {
        let mut line = serde_json::to_vec(request)?;
        line.push(b'\n');
        self.0.get_mut().write_all(&line)?;

        line.clear();
        let length = self.0.read_until(b'\n', &mut line)?;
        if length == 0 {
            return Err(Error::Broken(io::ErrorKind::UnexpectedEof.into()));
        }
        let answer: Answer<T> = serde_json::from_slice(&line)?;
        answer.map_err(Error::Refused)
    }
}
