//! The process around the daemon: what comes before its first thread, and after its last turn.

use std::process::ExitCode;

use mcastd_config::Escaped;

use super::background::{self, Side, WaitingCommand};
use super::pid_file::PidFile;
use super::user::User;
use crate::daemon::event_loop::Farewell;
use crate::daemon::kernel::process::{self, OnlyThread};
use crate::daemon::kernel::store::Store;
use crate::daemon::management::control::ControlSocket;
use crate::daemon::management::log;
use crate::daemon::{Daemon, Failure, Options};

/// With `background`, it returns twice: in the command once the daemon is ready, and in the daemon when that ends.
pub fn run(options: Options) -> Result<ExitCode, Failure> {
    let only_thread = OnlyThread::at_start();
    let store = Store::inherit();
    process::raise_descriptor_limit();
    options.manner.prepare(&options.config, &only_thread)?;

    let mut command = None;
    if options.background {
        match background::split(&only_thread)? {
            Side::Command(status) => return Ok(status),
            Side::Daemon(waiting) => command = Some(waiting),
        }
    }
    let (control, pid_file) = use_and_drop_privileges(&options, only_thread)?;
    let farewell = serve(options, store, control, command)?;
    drop(pid_file);
    if farewell == Farewell::Hangup {
        process::die_of_hangup()?;
    }
    Ok(ExitCode::SUCCESS)
}

fn use_and_drop_privileges(
    options: &Options,
    only_thread: OnlyThread,
) -> Result<(ControlSocket, Option<PidFile>), Failure> {
    let name = options.user.as_deref();
    let refusal = |error| Failure::User(Escaped(name.unwrap_or_default()).to_string(), error);
    let user = name.map(User::named).transpose().map_err(refusal)?;

    let mut control = ControlSocket::new(&options.socket, options.manner.is_stand_in());
    if let Some(user) = user {
        control.reserve_for(user)?;
    }
    let mut pid_file = None;
    if let Some(path) = &options.pid_file {
        pid_file = Some(PidFile::create(path).map_err(|error| Failure::PidFile(path.clone(), error))?);
    }
    if let Some(user) = user {
        user.assume(&only_thread).map_err(refusal)?;
    }
    Ok((control, pid_file))
}

fn serve(
    options: Options,
    store: Store,
    control: ControlSocket,
    command: Option<WaitingCommand>,
) -> Result<Farewell, Failure> {
    let _log = log::start(options.log)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let daemon = Daemon::start(options, store, control)?;
        if let Some(command) = command {
            command.release()?;
        }
        daemon.serve().await
    });
    // A probe for `doctor`, or the reading of a file, may still be running.
    runtime.shutdown_background();
    outcome
}
