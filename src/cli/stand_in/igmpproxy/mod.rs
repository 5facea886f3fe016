//! In the place of igmpproxy.

mod arguments;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use mcastd_config::{Config, Diagnostic, LoadError};
use nix::unistd::Uid;

use self::arguments::{Arguments, Request, USAGE};
use super::{Error, complain, print_usage, report_failure};
use crate::cli::arguments::DEFAULT_SOCKET;
use crate::cli::import;
use crate::daemon::{self, ConfigFile, Manner};

pub const NAME: &str = "igmpproxy";

/// Its status for every failure past the command line.
const FAILED: u8 = 255;

pub fn main(words: impl Iterator<Item = OsString>) -> ExitCode {
    let arguments = match arguments::parse(words) {
        Ok(Request::Run(arguments)) => arguments,
        Ok(Request::Help) => {
            print_usage(USAGE);
            return ExitCode::SUCCESS;
        }
        Err(misuse) => {
            complain(NAME, misuse);
            return ExitCode::FAILURE;
        }
    };
    if !Uid::effective().is_root() {
        complain(NAME, "only root can start it");
        return ExitCode::FAILURE;
    }
    let log = arguments.log;
    run(arguments).unwrap_or_else(|error| {
        report_failure(NAME, log, &error);
        ExitCode::from(FAILED)
    })
}

fn run(arguments: Arguments) -> Result<ExitCode, Error> {
    let (config, user) = load(&arguments.file)?;
    let first_user = user.clone();
    let file = ConfigFile {
        path: arguments.file,
        edits_path: None,
        read: Arc::new(move |path| load_again(path, first_user.as_deref())),
    };
    Ok(daemon::run(daemon::Options {
        config,
        file: Some(file),
        socket: DEFAULT_SOCKET.into(),
        log: arguments.log,
        manner: Manner::Igmpproxy,
        background: arguments.background,
        pid_file: None,
        user,
    })?)
}

/// Returns the file's `user` too.
fn load(path: &Path) -> Result<(Config, Option<String>), LoadError> {
    let refusal = |fault| LoadError {
        file: path.display().to_string(),
        faults: vec![fault],
    };
    let text = mcastd_config::read_text(path)?;
    let (config, user) = import::igmpproxy_to_run(&text, &import::labels_of_this_machine()).map_err(refusal)?;
    if config.proxies.iter().all(|proxy| proxy.interfaces.is_empty()) {
        return Err(refusal(Diagnostic::new(None, "no `phyint` is `upstream`")));
    }
    Ok((config, user))
}

fn load_again(path: &Path, first_user: Option<&str>) -> Result<Config, LoadError> {
    let (mut config, user) = load(path)?;
    if user.as_deref() != first_user {
        let warning = Diagnostic::new(None, "a change of `user` takes a restart");
        config.warnings.push(warning);
    }
    Ok(config)
}
