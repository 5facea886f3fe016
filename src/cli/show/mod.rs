//! `mcastd show`.

mod amt;
mod configuration;
mod mpls;
mod mvpn;
mod pim;
mod proxy;

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use clap::ValueEnum;

use super::arguments::{Show, Topic};
use super::client::{self, Client};
use super::{Error, write_json};
use crate::built;
use crate::state::Status;
use crate::state::snapshot::{Rates, Snapshot};
use crate::state::tree::Operational;
use crate::wire::driad;

/// The time between the two readings that a rate is taken from.
const RATE_WINDOW: Duration = Duration::from_millis(500);

const NOT_BUILT: &str = "This mcastd was built without it; use a full build.";
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

pub(super) fn show(arguments: &Show, output: &mut impl Write) -> Result<(), Error> {
    match arguments.topic {
        Some(Topic::Config) => return configuration::config(arguments, output),
        Some(Topic::Edits) => return configuration::edits(arguments, output),
        _ => {}
    }
    if arguments.watch {
        return watch(&arguments.control.socket, output);
    }
    if arguments.zone {
        return write_zone(&arguments.control.socket, output);
    }
    let (snapshot, rates) = fetch(arguments)?;
    if arguments.json {
        write_json(&Operational(&snapshot), output)?;
        return Ok(());
    }
    let topics = match arguments.topic {
        Some(topic) => vec![topic],
        None => topics_in_use(&snapshot.status),
    };
    for (position, topic) in topics.into_iter().enumerate() {
        if position > 0 {
            writeln!(output)?;
        }
        match topic {
            Topic::Interfaces => proxy::interfaces(&snapshot, output)?,
            Topic::Groups => proxy::groups(&snapshot, output)?,
            Topic::Routes => proxy::routes(&snapshot, &rates, output)?,
            Topic::Pim if built::PIM => pim::tables(&snapshot, output)?,
            Topic::Amt if built::AMT => amt::tables(&snapshot, output)?,
            Topic::Mvpn if built::MVPN => mvpn::tables(&snapshot, output)?,
            Topic::Pim | Topic::Amt | Topic::Mvpn => writeln!(output, "{NOT_BUILT}")?,
            Topic::Config | Topic::Edits => {}
        }
    }
    Ok(())
}

/// Fetches what is to be shown, and hangs up, so that a slow reader of the output does not hold the daemon's socket.
fn fetch(arguments: &Show) -> Result<(Snapshot, Rates), client::Error> {
    let shows = |topic| arguments.topic.is_none_or(|wanted| wanted == topic);
    let mut client = Client::connect(&arguments.control.socket)?;
    let mut snapshot = Snapshot::fetch(&mut client)?;
    if shows(Topic::Pim) {
        snapshot.fetch_trees(&mut client)?;
    }
    if shows(Topic::Amt) {
        snapshot.fetch_tunnels(&mut client)?;
    }
    if shows(Topic::Mvpn) {
        snapshot.fetch_vpns(&mut client)?;
        snapshot.fetch_bgp_routes(&mut client)?;
    }
    if shows(Topic::Groups) {
        snapshot.fetch_groups(&mut client)?;
    }
    let mut rates = Rates::new();
    if shows(Topic::Routes) {
        let first_read_at = Instant::now();
        snapshot.fetch_routes(&mut client)?;
        if !arguments.json && !snapshot.routes.rows.is_empty() {
            thread::sleep(RATE_WINDOW);
            let elapsed = first_read_at.elapsed();
            let earlier = snapshot.fetch_routes(&mut client)?;
            rates = snapshot.routes.rates_since(&earlier, elapsed);
        }
    }
    Ok((snapshot, rates))
}

fn topics_in_use(status: &Status) -> Vec<Topic> {
    let is_in_use = |topic: &Topic| match topic {
        Topic::Interfaces | Topic::Groups | Topic::Routes => true,
        Topic::Pim => !status.pim.tables.is_empty(),
        Topic::Amt => status.amt.relay.is_some() || !status.amt.gateways.is_empty(),
        Topic::Mvpn => status.mvpn.is_some(),
        Topic::Config | Topic::Edits => false,
    };
    Topic::value_variants().iter().copied().filter(is_in_use).collect()
}

fn write_zone(socket: &Path, output: &mut impl Write) -> Result<(), Error> {
    let mut client = Client::connect(socket)?;
    let snapshot = Snapshot::fetch(&mut client)?;
    for record in &snapshot.status.amt.dns_records {
        writeln!(output, "{}", driad::zone_line(record))?;
    }
    Ok(())
}

/// A snapshot with routes, and when they were read.
struct Reading {
    snapshot: Snapshot,
    at: Instant,
}

impl Reading {
    fn take(socket: &Path) -> Result<Self, client::Error> {
        let mut client = Client::connect(socket)?;
        let mut snapshot = Snapshot::fetch(&mut client)?;
        let at = Instant::now();
        snapshot.fetch_routes(&mut client)?;
        Ok(Self { snapshot, at })
    }

    fn rates_since(&self, earlier: &Self) -> Rates {
        let elapsed = self.at.duration_since(earlier.at);
        self.snapshot.routes.rates_since(&earlier.snapshot.routes, elapsed)
    }
}

/// Prints the routes again and again. It connects each time, so that it outlasts a restart of the daemon.
fn watch(socket: &Path, output: &mut impl Write) -> Result<(), Error> {
    let separator = if io::stdout().is_terminal() { CLEAR_SCREEN } else { "\n" };
    let mut earlier = Reading::take(socket)?;
    loop {
        thread::sleep(WATCH_INTERVAL);
        write!(output, "{separator}")?;
        match Reading::take(socket) {
            Ok(reading) => {
                proxy::routes(&reading.snapshot, &reading.rates_since(&earlier), output)?;
                earlier = reading;
            }
            Err(error) => writeln!(output, "{error}")?,
        }
        output.flush()?;
    }
}
