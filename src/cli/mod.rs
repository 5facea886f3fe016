//! The subcommands. Results go to standard output and errors to standard error.

mod arguments;
pub(crate) mod client;
pub mod import;
mod init;
pub(crate) mod show;
pub(crate) mod table;
pub(crate) mod units;

use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::process::ExitCode;

use mcastd_config::{Config, Diagnostic, LoadError};

use self::arguments::{Arguments, ClearTarget, Command, ImportFormat, Run};
use self::client::Client;
use crate::state::Request;
use crate::{daemon, doctor};

/// What warnings call the configuration that a command prints.
const OUTPUT: &str = "(output)";

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Config(#[from] LoadError),
    #[error("mcastd: {0}")]
    Daemon(#[from] daemon::Failure),
    #[error("mcastd: {0}")]
    Control(#[from] client::Error),
    #[error("mcastd: cannot write the output: {0}")]
    Output(#[from] io::Error),
}

/// The definition of the command line, for the manual page and shell completions.
pub fn definition() -> clap::Command {
    <Arguments as clap::CommandFactory>::command()
}

pub fn main() -> ExitCode {
    let command = Arguments::read();
    let mut output = BufWriter::new(io::stdout());
    match execute(command, &mut output).and_then(|status| Ok(output.flush().map(|()| status)?)) {
        Ok(status) => status,
        // The reader of a pipe has seen enough.
        Err(Error::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "{error}");
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command, output: &mut impl Write) -> Result<ExitCode, Error> {
    match command {
        Command::Run(arguments) => run(arguments)?,
        Command::Init(interfaces) => {
            let text = init::configuration(&interfaces.upstream, &interfaces.downstream);
            warn(OUTPUT, &Config::parse(init::ORIGIN, text.as_bytes())?.warnings)?;
            output.write_all(text.as_bytes())?;
        }
        Command::Check { file, json } => check(&file, json, output)?,
        Command::Reload(control) => {
            let warnings: Vec<String> = Client::connect(&control.socket)?.ask(&Request::Reload)?;
            warnings
                .iter()
                .try_for_each(|warning| writeln!(io::stderr(), "warning: {warning}"))?;
            writeln!(output, "reloaded")?;
        }
        Command::Doctor(control) => return doctor::examine(&control.socket, output),
        Command::Import(ImportFormat::Igmpproxy { file }) => import_igmpproxy(&file, output)?,
        Command::Show(arguments) => show::show(&arguments, output)?,
        Command::Clear(ClearTarget::Groups {
            interface,
            group,
            source,
            control,
        }) => {
            let request = Request::ClearGroups {
                interface,
                group: group.0,
                source: source.0,
            };
            let cleared: usize = Client::connect(&control.socket)?.ask(&request)?;
            writeln!(output, "cleared {}", units::count(cleared, "group"))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn run(arguments: Run) -> Result<(), Error> {
    let (config, config_path) = if arguments.upstream.is_empty() && arguments.downstream.is_empty() {
        (Config::load(&arguments.config)?, Some(arguments.config))
    } else {
        let text = init::configuration(&arguments.upstream, &arguments.downstream);
        (Config::parse(init::ORIGIN, text.as_bytes())?, None)
    };
    let socket = arguments.control.socket;
    Ok(daemon::run(daemon::Options {
        config,
        config_path,
        socket,
        verbose: arguments.verbose,
    })?)
}

fn warn(file: &str, warnings: &[Diagnostic]) -> io::Result<()> {
    warnings
        .iter()
        .try_for_each(|warning| writeln!(io::stderr(), "warning: {}", warning.in_file(file)))
}

fn import_igmpproxy(file: &Path, output: &mut impl Write) -> Result<(), Error> {
    let name = file.display().to_string();
    let imported =
        import::igmpproxy(&mcastd_config::read_text(file)?, &import::labels_of_this_machine()).map_err(|fault| {
            LoadError {
                file: name.clone(),
                faults: vec![fault],
            }
        })?;
    warn(&name, &imported.differences)?;
    warn(OUTPUT, &imported.warnings)?;
    Ok(output.write_all(imported.yaml.as_bytes())?)
}

fn check(file: &Path, json: bool, output: &mut impl Write) -> Result<(), Error> {
    let config = Config::check(file)?;
    daemon::check_built(&config).map_err(daemon::Failure::from)?;
    let name = file.display().to_string();
    warn(&name, &config.warnings)?;
    if json {
        let tree: serde_json::Value = serde_json::from_str(&config.json).map_err(io::Error::from)?;
        Ok(write_json(&tree, output)?)
    } else {
        Ok(writeln!(output, "{} is valid", mcastd_config::Escaped(&name))?)
    }
}

pub(crate) fn write_json(tree: &impl serde::Serialize, output: &mut impl Write) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *output, tree)?;
    writeln!(output)
}
