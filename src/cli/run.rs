//! `mcastd run`.

use std::env;
use std::path::{self, Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use mcastd_config::{Config, stable_hash};
use tracing::level_filters::LevelFilter;

use super::arguments::{DEFAULT_CONFIG, Run};
use super::{Error, init};
use crate::daemon::{self, ConfigFile, Facility, LogSettings, LogTarget, Manner, Syslog};

const STATE_FOLDER: &str = "/var/lib/mcastd";
const EDITS_FILE: &str = "edits.json";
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

/// Without a folder of its own, a daemon on another file than the usual one is a second instance with its own edits.
fn edits_path(config: &Path) -> PathBuf {
    let own_folder = env::var_os("STATE_DIRECTORY").and_then(|folders| env::split_paths(&folders).next());
    if let Some(folder) = own_folder {
        return folder.join(EDITS_FILE);
    }
    let config = path::absolute(config).unwrap_or_else(|_| config.to_owned());
    if config == Path::new(DEFAULT_CONFIG) {
        return Path::new(STATE_FOLDER).join(EDITS_FILE);
    }
    Path::new(STATE_FOLDER).join(format!(
        "edits-{:08x}.json",
        stable_hash(config.as_os_str().as_encoded_bytes())
    ))
}

fn load_and_run(arguments: Run, log: LogSettings) -> Result<ExitCode, Error> {
    let (config, file) = if arguments.upstream.is_empty() && arguments.downstream.is_empty() {
        let config = Config::load(&arguments.config)?;
        let file = ConfigFile {
            edits_path: Some(edits_path(&arguments.config)),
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
