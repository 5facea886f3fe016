//! PIM's state as tables.

use std::io::{self, Write};

use crate::cli::table::{optional, write_table};
use crate::pim::{Interface, LinkStatus, Register, RpMapping, TreeRow, Way};
use crate::state::PimTableStatus;
use crate::state::snapshot::Snapshot;
use crate::text::{address_or_wildcard, duration, short_list};

const LISTED: usize = 4;

pub fn tables(snapshot: &Snapshot, output: &mut impl Write) -> io::Result<()> {
    let tables = &snapshot.status.pim.tables;
    if tables.is_empty() {
        return writeln!(output, "PIM runs on no interface.");
    }
    let mut links = Vec::new();
    let mut neighbors = Vec::new();
    let mut rps = Vec::new();
    let mut trees = Vec::new();
    for table in tables {
        for link in &table.router.links {
            links.push(link_row(table, link));
            neighbors.extend(neighbor_rows(snapshot, link));
        }
        rps.extend(table.router.mappings.iter().map(|rp| rp_row(snapshot, table, rp)));
        trees.extend(
            snapshot
                .trees_of(table.id)
                .iter()
                .map(|tree| tree_row(snapshot, table, tree)),
        );
    }
    write_table(
        output,
        ["PIM-LINK", "TABLE", "FAMILY", "ADDRESS", "DR", ">NEIGHBORS"],
        links,
    )?;
    writeln!(output)?;
    write_table(
        output,
        ["NEIGHBOR", "INTERFACE", ">SINCE", ">EXPIRES", ">DR-PRIORITY"],
        neighbors,
    )?;
    writeln!(output)?;
    write_table(
        output,
        ["RP", "TABLE", "GROUPS", "LEARNT-FROM", ">EXPIRES", "UPSTREAM"],
        rps,
    )?;
    writeln!(output)?;
    let elections: Vec<_> = tables
        .iter()
        .flat_map(|table| &table.router.links)
        .flat_map(election_rows)
        .collect();
    if !elections.is_empty() {
        write_table(output, ["RPA", "INTERFACE", "STATE", "DF"], elections)?;
        writeln!(output)?;
    }
    let headings = [
        "SOURCE", "GROUP", "TABLE", ">AGE", "RP", "UPSTREAM", "FROM", "TO", "FLAGS",
    ];
    write_table(output, headings, trees)
}

fn link_row(table: &PimTableStatus, link: &LinkStatus) -> [String; 6] {
    let neighbors = if link.is_passive {
        "passive".to_owned()
    } else {
        link.neighbors.len().to_string()
    };
    [
        link.name.clone(),
        table.name().to_owned(),
        table.id.family.name().to_owned(),
        optional((!link.address.is_unspecified()).then_some(link.address)),
        link.other_dr.map_or("self".into(), |dr| dr.to_string()),
        neighbors,
    ]
}

fn neighbor_rows(snapshot: &Snapshot, link: &LinkStatus) -> impl Iterator<Item = [String; 5]> {
    link.neighbors.iter().map(|neighbor| {
        [
            neighbor.address.to_string(),
            link.name.clone(),
            duration(snapshot.age(neighbor.since)),
            duration(snapshot.time_left(neighbor.expiry)),
            optional(neighbor.hello.dr_priority),
        ]
    })
}

fn election_rows(link: &LinkStatus) -> impl Iterator<Item = [String; 4]> {
    link.elections.iter().map(|election| {
        [
            election.rpa.to_string(),
            link.name.clone(),
            election.state.clone(),
            optional(election.df.map(|df| df.address)),
        ]
    })
}

fn upstream(way: Way) -> String {
    match way {
        Way::NoRp => "no-rp".into(),
        Way::NoRoute => "no-route".into(),
        Way::Local => "self".into(),
        Way::WithoutPim(_) => "no-pim".into(),
        Way::Connected(_) => "connected".into(),
        Way::NoNeighbor(..) => "no-neighbor".into(),
        Way::NoDf(_) => "no-df".into(),
        Way::Neighbor(_, neighbor) => neighbor.to_string(),
    }
}

fn rp_row(snapshot: &Snapshot, table: &PimTableStatus, mapping: &RpMapping) -> [String; 6] {
    let learnt = mapping.learnt.as_ref();
    [
        mapping.rp.to_string(),
        table.name().to_owned(),
        mapping.groups.to_string(),
        learnt.map_or("static".into(), |learnt| optional(learnt.bsr)),
        learnt.map_or("never".into(), |learnt| duration(snapshot.time_left(learnt.expiry))),
        upstream(mapping.way),
    ]
}

fn tree_row(snapshot: &Snapshot, table: &PimTableStatus, tree: &TreeRow) -> [String; 9] {
    let name = |interface| match interface {
        Interface::Link(link) => table.link_name(link),
        Interface::Register => &table.register_device,
        Interface::Others => "others",
    };
    let flags = [
        ("joined", tree.is_joined),
        ("bidir", tree.is_bidirectional),
        ("spt", tree.spt_bit),
        ("rpt-pruned", tree.is_pruned_from_rpt),
        ("registering", tree.register == Register::Join),
        (
            "register-stopped",
            !matches!(tree.register, Register::NoInfo | Register::Join),
        ),
        ("assert-lost", !tree.lost_asserts.is_empty()),
    ];
    let flags = flags.into_iter().filter(|&(_, is_set)| is_set).map(|(flag, _)| flag);
    [
        address_or_wildcard(tree.source),
        tree.group.to_string(),
        table.name().to_owned(),
        duration(snapshot.age(tree.since)),
        optional(tree.rp),
        upstream(tree.way),
        optional(tree.input.map(name)),
        short_list(tree.outputs.iter().map(|output| name(output.interface)), LISTED),
        short_list(flags, usize::MAX),
    ]
}
