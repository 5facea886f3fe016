//! Going into the background, while the command that was started waits for the outcome.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::process::ExitCode;

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, dup2_stderr, dup2_stdin, dup2_stdout, setsid};

use crate::daemon::Failure;
use crate::daemon::kernel::process::OnlyThread;

pub enum Side {
    /// The daemon is ready, or has said why not.
    Command(ExitCode),
    Daemon(WaitingCommand),
}

/// Until it is released, the daemon shares its standard error.
pub struct WaitingCommand {
    pipe: PipeWriter,
    null: File,
}

/// Returns in both processes.
pub fn split(only_thread: &OnlyThread) -> Result<Side, Failure> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    let (reader, pipe) = io::pipe()?;
    match only_thread.fork()? {
        ForkResult::Parent { child } => {
            drop(pipe);
            Ok(Side::Command(await_outcome(reader, child)?))
        }
        ForkResult::Child => {
            setsid().map_err(io::Error::from)?;
            Ok(Side::Daemon(WaitingCommand { pipe, null }))
        }
    }
}

fn await_outcome(mut pipe: PipeReader, daemon: Pid) -> Result<ExitCode, Failure> {
    if pipe.read_exact(&mut [0]).is_ok() {
        return Ok(ExitCode::SUCCESS);
    }
    match waitpid(daemon, None) {
        Ok(WaitStatus::Exited(_, status @ 1..)) => Ok(ExitCode::from(status as u8)),
        _ => Err(Failure::NeverReady),
    }
}

impl WaitingCommand {
    /// Lets go of its streams first, since whoever reads them waits for their end.
    pub fn release(mut self) -> io::Result<()> {
        dup2_stdin(&self.null)?;
        dup2_stdout(&self.null)?;
        dup2_stderr(&self.null)?;
        // The command may have been interrupted.
        let _ = self.pipe.write_all(&[0]);
        Ok(())
    }
}
