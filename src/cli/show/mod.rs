//! `mcastd show`.

mod amt;
pub(crate) mod mvpn;
mod tables;

use std::io::{IsTerminal, Write};
use std::time::Duration;

use clap::ValueEnum;

use super::Error;
use super::arguments::{Show, Topic};
use super::client::Client;
use crate::state::snapshot::{Rates, Snapshot};
use crate::state::tree;
use crate::wire::driad;

/// The time between the two readings that a rate is taken from.
const RATE_WINDOW: Duration = Duration::from_millis(500);

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// Prints the routes again and again. It connects each time, so that it outlasts a restart of the daemon.
fn watch(arguments: &Show, output: &mut impl Write) -> Result<(), Error> {
    let separator = if std::io::stdout().is_terminal() {
        "\x1b[H\x1b[2J"
    } else {
        "\n"
    };
    let fetch = || {
        let mut client = Client::connect(&arguments.control.socket)?;
        let mut snapshot = Snapshot::fetch(&mut client)?;
        snapshot.fetch_routes(&mut client).map(|_| snapshot)
    };
    let mut earlier = fetch()?;
    loop {
        std::thread::sleep(WATCH_INTERVAL);
        write!(output, "{separator}")?;
        match fetch() {
            Ok(snapshot) => {
                tables::routes(&snapshot, &snapshot.routes.rates_since(&earlier.routes), output)?;
                earlier = snapshot;
            }
            Err(error) => writeln!(output, "{error}")?,
        }
        output.flush()?;
    }
}

pub(super) fn show(arguments: &Show, output: &mut impl Write) -> Result<(), Error> {
    let shows = |topic| arguments.topic.is_none_or(|wanted| wanted == topic);
    if arguments.watch {
        return watch(arguments, output);
    }
    let mut client = Client::connect(&arguments.control.socket)?;
    let mut snapshot = Snapshot::fetch(&mut client)?;
    if arguments.zone {
        let mut records = snapshot.status.amt.dns_records.iter();
        return Ok(records.try_for_each(|record| writeln!(output, "{}", driad::zone_line(record)))?);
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
        snapshot.fetch_routes(&mut client)?;
        if !arguments.json && !snapshot.routes.rows.is_empty() {
            std::thread::sleep(RATE_WINDOW);
            let earlier = snapshot.fetch_routes(&mut client)?;
            rates = snapshot.routes.rates_since(&earlier);
        }
    }
    drop(client);
    if arguments.json {
        return Ok(tree::write(&snapshot, output)?);
    }
    let amt = &snapshot.status.amt;
    let is_in_use = |topic: &Topic| match topic {
        Topic::Amt => amt.relay.is_some() || !amt.gateways.is_empty(),
        Topic::Mvpn => snapshot.status.mvpn.is_some(),
        _ => true,
    };
    let topics = Topic::value_variants().iter().copied().filter(is_in_use);
    for (position, topic) in arguments
        .topic
        .map_or(topics.collect(), |topic| vec![topic])
        .into_iter()
        .enumerate()
    {
        if position > 0 {
            writeln!(output)?;
        }
        match topic {
            Topic::Interfaces => tables::interfaces(&snapshot, output)?,
            Topic::Groups => tables::groups(&snapshot, output)?,
            Topic::Routes => tables::routes(&snapshot, &rates, output)?,
            Topic::Amt => amt::tables(&snapshot, output)?,
            Topic::Mvpn => mvpn::tables(&snapshot, output)?,
        }
    }
    Ok(())
}
