//! mcastd in the place of another program, when it is started under that one's name.

mod igmpproxy;
mod omcproxy;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use mcastd_config::LoadError;

use crate::daemon::{self, LogSettings};

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Config(#[from] LoadError),
    #[error(transparent)]
    Daemon(#[from] daemon::Failure),
}

/// `None` under any other name.
pub fn run_if_named() -> Option<ExitCode> {
    let mut words = std::env::args_os();
    let program = words.next()?;
    match Path::new(&program).file_name()?.to_str()? {
        igmpproxy::NAME => Some(igmpproxy::main(words)),
        omcproxy::NAME => Some(omcproxy::main(words)),
        _ => None,
    }
}

fn print_usage(usage: &str) {
    let _ = writeln!(io::stderr(), "{usage}\nThis is mcastd {}.", env!("CARGO_PKG_VERSION"));
}

fn complain(name: &str, reason: impl Display) {
    // There is nowhere left to report a failure of this.
    let _ = writeln!(io::stderr(), "{name}: {reason}");
}

/// A person reads standard error, and a firmware's web page reads syslog.
fn report_failure(name: &str, log: LogSettings, error: &Error) {
    complain(name, error);
    log.copy_failure_to_syslog(&error.to_string());
}
