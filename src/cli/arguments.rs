//! The command line.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};

pub const DEFAULT_CONFIG: &str = "/etc/mcastd/mcastd.yaml";
pub const DEFAULT_SOCKET: &str = "/run/mcastd/mcastd.sock";

#[derive(Parser)]
#[command(version, about)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

impl Arguments {
    /// Exits with status 2 if they are wrong.
    pub fn read() -> Command {
        let command = Self::parse().command;
        let misuse = match &command {
            Command::Show(show) if show.zone && show.topic != Some(Topic::Amt) => "--zone goes with `show amt`",
            Command::Show(show) if show.watch && show.topic != Some(Topic::Routes) => "--watch goes with `show routes`",
            Command::Show(show) if show.with_passwords && show.topic != Some(Topic::Config) => {
                "--with-passwords goes with `show config`"
            }
            _ => return command,
        };
        Self::command().error(ErrorKind::ArgumentConflict, misuse).exit()
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the daemon
    Run(Run),
    /// Print a proxy's configuration as commented YAML
    Init(Interfaces),
    /// Validate a configuration; needs neither root nor the interfaces
    Check {
        /// The configuration, in YAML or JSON
        file: PathBuf,
        /// Print it as canonical RFC 7951 JSON
        #[arg(long)]
        json: bool,
    },
    /// Show the running daemon's state
    Show(Show),
    /// Print joins, leaves and other events as they happen
    Monitor(Monitor),
    /// Make the running daemon apply its file again; an invalid one changes nothing
    Reload(Control),
    /// Make the running daemon forget what it has learnt or been told
    #[command(subcommand)]
    Clear(ClearTarget),
    /// Say why a stream does not flow, and how to mend it; fails if there is a problem
    Doctor(Control),
    /// Print the equivalent of another daemon's configuration
    #[command(subcommand)]
    Import(ImportFormat),
}

#[derive(Args)]
pub struct Control {
    /// The daemon's control socket
    #[arg(long, value_name = "PATH", default_value = DEFAULT_SOCKET)]
    pub socket: PathBuf,
}

#[derive(Args)]
pub struct Run {
    /// The configuration file
    #[arg(long, value_name = "FILE", default_value = DEFAULT_CONFIG)]
    #[arg(conflicts_with_all = ["upstream", "downstream"])]
    pub config: PathBuf,
    /// Run without a file, with this interface towards the provider; a second one is the backup
    #[arg(long, value_name = "INTERFACE", value_delimiter = ',', requires = "downstream")]
    pub upstream: Vec<String>,
    /// Run without a file, with this interface towards viewers; may be repeated
    #[arg(long, value_name = "INTERFACE", value_delimiter = ',', requires = "upstream")]
    pub downstream: Vec<String>,
    /// With --upstream: take what it does not deliver through an AMT tunnel
    #[arg(long, requires = "upstream")]
    pub amt: bool,
    /// Log each message sent and each route change
    #[arg(long)]
    pub verbose: bool,
    /// Log to /dev/log instead of standard error
    #[arg(long)]
    pub syslog: bool,
    /// Return once the daemon is ready, and leave it running; implies --syslog
    #[arg(long)]
    pub background: bool,
    /// Keep the process id in this file
    #[arg(long, value_name = "FILE")]
    pub pid_file: Option<PathBuf>,
    /// Become this user of /etc/passwd, and keep only the network capabilities
    #[arg(long, value_name = "NAME")]
    pub user: Option<String>,
    #[command(flatten)]
    pub control: Control,
}

#[derive(Args)]
pub struct Interfaces {
    /// The interface towards the provider; a second one is the backup
    #[arg(long, value_name = "INTERFACE", value_delimiter = ',', required = true)]
    pub upstream: Vec<String>,
    /// An interface towards viewers; may be repeated
    #[arg(long, value_name = "INTERFACE", value_delimiter = ',', required = true)]
    pub downstream: Vec<String>,
    /// Take what the upstreams do not deliver through an AMT tunnel, from the relay that DNS names for each source
    #[arg(long)]
    pub amt: bool,
}

#[derive(Args)]
pub struct Show {
    /// What to show; all state if left out
    pub topic: Option<Topic>,
    /// Print the operational tree as RFC 7951 JSON
    #[arg(long)]
    pub json: bool,
    /// With `amt`: print the configured AMTRELAY records as lines of a zone file
    #[arg(long, requires = "topic", conflicts_with = "json")]
    pub zone: bool,
    /// With `routes`: print them with their rates every second, until interrupted
    #[arg(long, requires = "topic", conflicts_with = "json")]
    pub watch: bool,
    /// With `config`: print the passwords too; needs root
    #[arg(long, requires = "topic")]
    pub with_passwords: bool,
    #[command(flatten)]
    pub control: Control,
}

#[derive(Args)]
pub struct Monitor {
    /// Print each as one line of JSON, as RESTCONF sends it
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub control: Control,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Topic {
    Interfaces,
    Groups,
    Routes,
    Pim,
    Amt,
    Mvpn,
    /// The running configuration, with any edits, as a file to adopt
    Config,
    /// The edits from RESTCONF that lie over the file
    Edits,
}

#[derive(Subcommand)]
pub enum ClearTarget {
    /// Forget memberships, and ask the hosts to report again
    Groups {
        /// Only on this downstream interface
        #[arg(long)]
        interface: Option<String>,
        /// Only this group
        #[arg(long, default_value = "*", value_parser = Selector::group)]
        group: Selector,
        /// Only this source
        #[arg(long, default_value = "*", value_parser = Selector::source)]
        source: Selector,
        #[command(flatten)]
        control: Control,
    },
    /// Drop the edits from RESTCONF, and apply the file alone
    Edits(Control),
}

#[derive(Subcommand)]
pub enum ImportFormat {
    /// Convert an igmpproxy.conf
    Igmpproxy {
        /// Usually /etc/igmpproxy.conf
        file: PathBuf,
    },
    /// Convert an smcroute.conf, and the files that it includes
    Smcroute {
        /// Usually /etc/smcroute.conf
        file: PathBuf,
    },
}

/// One address, or all.
#[derive(Clone, Copy)]
pub struct Selector(pub Option<IpAddr>);

#[derive(Debug, thiserror::Error)]
enum BadSelector {
    #[error("expected a multicast address or *")]
    Group,
    #[error("expected a unicast address or *")]
    Source,
}

impl Selector {
    fn group(text: &str) -> Result<Self, BadSelector> {
        match text.parse::<IpAddr>() {
            Ok(address) if address.is_multicast() => Ok(Self(Some(address))),
            _ if text == "*" => Ok(Self(None)),
            _ => Err(BadSelector::Group),
        }
    }

    fn source(text: &str) -> Result<Self, BadSelector> {
        match text.parse::<IpAddr>() {
            Ok(address) if !address.is_multicast() => Ok(Self(Some(address))),
            _ if text == "*" => Ok(Self(None)),
            _ => Err(BadSelector::Source),
        }
    }
}
