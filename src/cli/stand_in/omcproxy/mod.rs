//! In the place of omcproxy.

mod arguments;
mod configuration;
mod scope;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::process::ExitCode;

use mcastd_config::Config;
use nix::unistd::Uid;

use self::arguments::{Arguments, Request, USAGE};
use super::{Error, complain, print_usage, report_failure};
use crate::cli::arguments::DEFAULT_SOCKET;
use crate::daemon::{self, Manner};

pub const NAME: &str = "omcproxy";

/// What errors call the configuration, in place of a file name.
const ORIGIN: &str = "the configuration from the command line";
const NOT_ROOT: u8 = 2;

pub fn main(words: impl Iterator<Item = OsString>) -> ExitCode {
    let arguments = match arguments::parse(words.map(|word| word.to_string_lossy().into_owned())) {
        Ok(Request::Run(arguments)) => arguments,
        Ok(Request::Help) => {
            print_usage(USAGE);
            return ExitCode::FAILURE;
        }
        Err(misuse) => {
            complain(NAME, misuse);
            return ExitCode::FAILURE;
        }
    };
    if !Uid::current().is_root() {
        complain(NAME, "only root can start it");
        return ExitCode::from(NOT_ROOT);
    }
    run(&arguments).unwrap_or_else(|error| {
        report_failure(NAME, arguments.log, &error);
        ExitCode::FAILURE
    })
}

fn run(arguments: &Arguments) -> Result<ExitCode, Error> {
    let config = Config::parse(ORIGIN, configuration::of(&arguments.proxies).to_string().as_bytes())?;
    Ok(daemon::run(daemon::Options {
        config,
        file: None,
        socket: DEFAULT_SOCKET.into(),
        log: arguments.log,
        manner: Manner::Omcproxy,
        background: false,
        pid_file: None,
        user: None,
    })?)
}
