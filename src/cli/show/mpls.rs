//! LDP, RSVP-TE, BIER and their trees as tables. Each is left out unless it has something to say.

use std::io::{self, Write};

use super::mvpn::tunnel_name;
use crate::cli::table::{optional, write_table};
use crate::mpls::{LdpNeighborStatus, MplsStatus, RsvpStatus, State, SubDomainStatus};
use crate::state::name_of;
use crate::state::snapshot::Snapshot;
use crate::text::{duration, short_list};

const LISTED: usize = 3;

pub fn tables(snapshot: &Snapshot, status: &MplsStatus, output: &mut impl Write) -> io::Result<()> {
    if let Some(ldp) = &status.ldp {
        let headings = [
            "LDP-NEIGHBOR",
            "ADDRESS",
            "INTERFACES",
            "STATE",
            ">SINCE",
            ">UPSTREAM",
            ">DOWNSTREAM",
            "ERROR",
        ];
        writeln!(output)?;
        write_table(
            output,
            headings,
            ldp.neighbors.iter().map(|neighbor| ldp_row(snapshot, neighbor)),
        )?;
    }
    if let Some(rsvp) = &status.rsvp {
        writeln!(output)?;
        sub_lsps(rsvp, output)?;
    }
    if let Some(sub_domains) = &status.bier {
        let headings = [">SUB-DOMAIN", ">BFR-ID", ">BFR-PREFIXES", "UNREACHABLE"];
        writeln!(output)?;
        write_table(output, headings, sub_domains.iter().map(sub_domain_row))?;
    }
    trees(snapshot, output)
}

fn ldp_row(snapshot: &Snapshot, neighbor: &LdpNeighborStatus) -> [String; 8] {
    let error = match neighbor.state {
        State::Operational => None,
        _ => neighbor.last_error.as_ref(),
    };
    [
        neighbor.id.to_string(),
        neighbor.transport_address.to_string(),
        short_list(&neighbor.links, LISTED),
        name_of(neighbor.state),
        duration(snapshot.age(neighbor.since)),
        neighbor.upstream_trees.to_string(),
        neighbor.downstream_trees.to_string(),
        optional(error),
    ]
}

fn sub_lsps(rsvp: &RsvpStatus, output: &mut impl Write) -> io::Result<()> {
    let heads = rsvp.head_sub_lsps;
    let tails = rsvp.tail_sub_lsps;
    writeln!(output, "RSVP-TE sub-LSPs: {heads} as the head, {tails} as a tail")?;
    if rsvp.failures.is_empty() {
        return Ok(());
    }
    let failures = rsvp.failures.iter();
    let rows = failures.map(|failure| [failure.session.to_string(), failure.leaf.to_string(), failure.reason()]);
    write_table(output, ["SESSION", "LEAF", "FAULT"], rows)
}

fn sub_domain_row(sub_domain: &SubDomainStatus) -> [String; 4] {
    [
        sub_domain.id.to_string(),
        sub_domain.bfr_id.to_string(),
        sub_domain.prefixes.len().to_string(),
        short_list(sub_domain.unreachable.iter().map(|bfer| bfer.prefix), LISTED),
    ]
}

fn trees(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let mut rows = Vec::new();
    for instance in snapshot.instances() {
        for tunnel in instance.rows.tunnels.iter().filter(|tunnel| tunnel.labelled.is_some()) {
            rows.push([
                instance.vpn.name.clone(),
                instance.status.family.name().to_owned(),
                tunnel_name(tunnel.key.is_selective.then_some(tunnel.key.selector)),
                name_of(tunnel.key.role),
                tunnel.tree().unwrap_or_else(|| optional(tunnel.group)),
                optional(tunnel.upstream_label()),
            ]);
        }
    }
    if rows.is_empty() {
        return Ok(());
    }
    writeln!(output)?;
    write_table(output, ["VPN", "FAMILY", "TUNNEL", "ROLE", "TREE", ">VPN-LABEL"], rows)
}
