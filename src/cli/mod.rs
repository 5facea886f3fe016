//! The subcommands. Results go to standard output and errors to standard error.

mod arguments;
mod client;
mod doctor;
pub mod import;
mod init;
mod monitor;
mod run;
mod show;
mod stand_in;
mod table;

use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::process::ExitCode;

use mcastd_config::{Config, Diagnostic, LoadError};

use self::arguments::{Arguments, ClearTarget, Command, ImportFormat, Interfaces};
use self::client::Client;
use crate::state::Request;
use crate::state::snapshot::Ask;
use crate::{daemon, text};

/// What warnings call the configuration that a command prints.
const OUTPUT: &str = "(output)";

#[derive(Debug, thiserror::Error)]
enum Error {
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
    if let Some(status) = stand_in::run_if_named() {
        return status;
    }
    let command = Arguments::read();
    let mut output = BufWriter::new(io::stdout());
    match execute(command, &mut output) {
        Ok(status) => status,
        // The reader of a pipe has seen enough.
        Err(Error::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            // There is nowhere left to report a failure of this.
            let _ = writeln!(io::stderr(), "{error}");
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command, output: &mut impl Write) -> Result<ExitCode, Error> {
    let mut status = ExitCode::SUCCESS;
    match command {
        Command::Run(arguments) => status = run::run(arguments)?,
        Command::Init(interfaces) => init(&interfaces, output)?,
        Command::Check { file, json } => check(&file, json, output)?,
        Command::Show(arguments) => show::show(&arguments, output)?,
        Command::Monitor(arguments) => monitor::monitor(&arguments, output)?,
        Command::Reload(control) => reload(&control.socket, &Request::Reload, "reloaded", output)?,
        Command::Clear(target) => clear(target, output)?,
        Command::Doctor(control) => status = doctor::examine(&control.socket, output)?,
        Command::Import(ImportFormat::Igmpproxy { file }) => import_igmpproxy(&file, output)?,
        Command::Import(ImportFormat::Smcroute { file }) => import_smcroute(&file, output)?,
    }
    output.flush()?;
    Ok(status)
}

fn init(interfaces: &Interfaces, output: &mut impl Write) -> Result<(), Error> {
    let yaml = init::configuration(&interfaces.upstream, &interfaces.downstream, interfaces.amt);
    let config = Config::parse(init::ORIGIN, yaml.as_bytes())?;
    warn(OUTPUT, &config.warnings)?;
    output.write_all(yaml.as_bytes())?;
    Ok(())
}

fn check(file: &Path, json: bool, output: &mut impl Write) -> Result<(), Error> {
    let config = Config::check(file)?;
    let name = file.display().to_string();
    warn(&name, &config.warnings)?;
    // Only a warning, as the service may be able to read what we cannot.
    if let Some(fault) = daemon::check_certificates(&config) {
        warn(&name, &[Diagnostic::new(None, fault)])?;
    }
    if json {
        let tree: serde_json::Value = serde_json::from_str(&config.json).map_err(io::Error::from)?;
        write_json(&tree, output)?;
    } else {
        writeln!(output, "{} is valid", mcastd_config::Escaped(&name))?;
    }
    Ok(())
}

fn reload(socket: &Path, request: &Request, success: &str, output: &mut impl Write) -> Result<(), Error> {
    let warnings: Vec<String> = Client::connect(socket)?.ask(request)?;
    for warning in warnings {
        writeln!(io::stderr(), "warning: {warning}")?;
    }
    writeln!(output, "{success}")?;
    Ok(())
}

fn clear(target: ClearTarget, output: &mut impl Write) -> Result<(), Error> {
    match target {
        ClearTarget::Edits(control) => reload(&control.socket, &Request::ClearEdits, "cleared all edits", output),
        ClearTarget::Groups {
            interface,
            group,
            source,
            control,
        } => {
            let request = Request::ClearGroups {
                instance: None,
                interface,
                group: group.0,
                source: source.0,
            };
            let cleared: usize = Client::connect(&control.socket)?.ask(&request)?;
            Ok(writeln!(output, "cleared {}", text::count(cleared, "group"))?)
        }
    }
}

fn import_igmpproxy(file: &Path, output: &mut impl Write) -> Result<(), Error> {
    let name = file.display().to_string();
    let original = mcastd_config::read_text(file)?;
    let labels = import::labels_of_this_machine();
    let imported = import::igmpproxy(&original, &labels).map_err(|fault| LoadError {
        file: name.clone(),
        faults: vec![fault],
    })?;
    warn(&name, &imported.differences)?;
    warn(OUTPUT, &imported.warnings)?;
    output.write_all(imported.yaml.as_bytes())?;
    Ok(())
}

fn import_smcroute(file: &Path, output: &mut impl Write) -> Result<(), Error> {
    let imported = import::smcroute(file)?;
    for (file, difference) in imported.differences {
        warn(&file, &[difference])?;
    }
    warn(OUTPUT, &imported.warnings)?;
    output.write_all(imported.yaml.as_bytes())?;
    Ok(())
}

fn warn(file: &str, warnings: &[Diagnostic]) -> io::Result<()> {
    for warning in warnings {
        writeln!(io::stderr(), "warning: {}", warning.in_file(file))?;
    }
    Ok(())
}

fn write_json(tree: &impl serde::Serialize, output: &mut impl Write) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *output, tree)?;
    writeln!(output)
}
