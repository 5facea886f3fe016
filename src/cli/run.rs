//! `mcastd run`.

use std::process::ExitCode;
use std::sync::Arc;

use mcastd_config::Config;
use tracing::level_filters::LevelFilter;

use super::arguments::Run;
use super::{Error, init};
use crate::daemon::{self, ConfigFile, Facility, LogSettings, LogTarget, Manner, Syslog};

const SYSLOG: Syslog = Syslog {
    ident: "mcastd",
    facility: Facility::Daemon,
};

pub(super) fn run(arguments: Run) -> Result<ExitCode, Error> {
    let log = log_settings(&arguments);
    let outcome = load_and_run(arguments, log);
    if let Err(error) = &outcome {
        let reason = error.to_string();
        // The record's tag has the name already.
        log.copy_failure_to_syslog(reason.strip_prefix("mcastd: ").unwrap_or(&reason));
    }
    outcome
}

fn log_settings(arguments: &Run) -> LogSettings {
    let target = if arguments.syslog || arguments.background {
        LogTarget::Syslog(SYSLOG)
    } else {
        LogTarget::StandardError
    };
    let level = if arguments.verbose {
        LevelFilter::DEBUG
    } else {
        LevelFilter::INFO
    };
    LogSettings { target, level }
}

fn load_and_run(arguments: Run, log: LogSettings) -> Result<ExitCode, Error> {
    let (config, file) = if arguments.upstream.is_empty() && arguments.downstream.is_empty() {
        let config = Config::load(&arguments.config)?;
        let file = ConfigFile {
            path: arguments.config,
            read: Arc::new(Config::load),
        };
        (config, Some(file))
    } else {
        let yaml = init::configuration(&arguments.upstream, &arguments.downstream, arguments.amt);
        (Config::parse(init::ORIGIN, yaml.as_bytes())?, None)
    };
    Ok(daemon::run(daemon::Options {
        config,
        file,
        socket: arguments.control.socket,
        log,
        manner: Manner::Own,
        background: arguments.background,
        pid_file: arguments.pid_file,
        user: arguments.user,
    })?)
}
