//! Follows each wanted tree towards its root, and says what PIM has refused.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::arrivals::dropped_early;
use super::evidence::{ENOUGH_PACKETS, Evidence, is_for_discovery};
use super::{Finding, SHOWN_OF_A_KIND, note, problem, problem_from};
use crate::pim::{Interface, LinkId, MAX_NEIGHBORS, Reason, Refusals, Register, TreeRow, Way};
use crate::proxy::Channel;
use crate::state::{PimTableStatus, PortStatus, RoleStatus};
use crate::text::{address_or_wildcard, short_list};

/// Whatever is refused comes again within this time, for as long as its cause lasts.
const RECURRENCE: Duration = Duration::from_secs(100);

pub(super) fn examine(evidence: &Evidence<'_>) -> Vec<Finding> {
    let status = &evidence.snapshot.status.pim;
    let mut findings: Vec<_> = status.faults.iter().map(|fault| problem_from("", fault)).collect();
    for table in &status.tables {
        for link in &table.router.links {
            if link.address.is_unspecified() && !link.is_passive {
                let kind = table.id.family.pick("IPv4", "valid IPv6 link-local");
                findings.push(problem(
                    format!("{}: PIM is silent, as the link has no {kind} address", link.name),
                    "give it one; an unnumbered link can have that of the loopback",
                ));
            }
        }
        findings.extend(trees(evidence, table));
        for (&reason, refusals) in &table.router.statistics.refusals {
            if !refusals.is_overcome && evidence.snapshot.age(refusals.last_at) < RECURRENCE {
                findings.push(refused(reason, refusals));
            }
        }
    }
    findings
}

/// Many trees fail for one cause, which is told once.
fn trees(evidence: &Evidence<'_>, table: &PimTableStatus) -> Vec<Finding> {
    let mut causes = BTreeMap::<_, (Finding, Vec<String>)>::new();
    for tree in evidence.snapshot.trees_of(table.id) {
        let finding = match tree.register {
            Register::Join => unheard_source(table, tree),
            _ => unserved(evidence, table, tree),
        };
        if let Some(finding) = finding {
            let channel = format!("({},{})", address_or_wildcard(tree.source), tree.group);
            let key = (!finding.is_problem, finding.cause.clone());
            causes.entry(key).or_insert((finding, Vec::new())).1.push(channel);
        }
    }
    let findings = causes.into_values().map(|(finding, channels)| Finding {
        cause: format!("{}: {}", short_list(channels, 3), finding.cause),
        ..finding
    });
    findings.take(SHOWN_OF_A_KIND).collect()
}

fn unheard_source(table: &PimTableStatus, tree: &TreeRow) -> Option<Finding> {
    let rp = tree.rp?;
    let mapping = table.router.mappings.iter().find(|mapping| mapping.rp == rp);
    if mapping.is_some_and(|mapping| mapping.way == Way::NoRoute) {
        return Some(no_route(rp, "the RP"));
    }
    Some(note(
        format!("the packets go to the RP {rp} in Registers, and it has not said to stop"),
        "if that lasts, check that it is the RP, has a route to the source, and gets IP protocol 103",
    ))
}

fn no_route(root: IpAddr, role: &str) -> Finding {
    problem(
        format!("there is no route to {role} {root}"),
        "add one through a PIM neighbour",
    )
}

/// `None` for a tree that nobody wants, or that is fine.
fn unserved(evidence: &Evidence<'_>, table: &PimTableStatus, tree: &TreeRow) -> Option<Finding> {
    let is_of_tree = |channel: Channel| tree.source.is_none_or(|source| source == channel.source);
    let mut routes = evidence.routes_of(tree.group);
    let is_delivered = routes.any(|route| is_of_tree(route.channel) && route.barrier.is_none());
    if !tree.is_joined || is_delivered || is_for_discovery(tree.group) {
        return None;
    }
    let ports = || evidence.running_ports().filter(|port| port.table == table.id);
    let brings_streams = |port: &PortStatus| port.is_upstream() || matches!(port.role, RoleStatus::Vpn);
    // Their own findings say what becomes of it.
    let is_left_to_others =
        ports().any(|port| brings_streams(port) && evidence.snapshot.status.link(&port.name).is_some());
    let (root, role) = match tree.source {
        Some(source) => (source, "the source"),
        None => (tree.rp.unwrap_or(tree.group), "the RP"),
    };
    match tree.way {
        Way::NoRp | Way::NoRoute | Way::WithoutPim(_) if is_left_to_others => None,
        Way::Local => None,
        Way::Connected(_) if tree.is_bidirectional => None,
        Way::NoDf(link) => Some(problem(
            format!("no router on {} forwards for the RPA {root}", table.link_name(link)),
            "give that link `bidir: {}` at both ends, and the neighbour this RPA and a route to it",
        )),
        Way::NoRp => Some(problem(
            "no RP is known, so only sources on our own links are found",
            "add a `static-rp`, run a bootstrap router, or have the viewer name the source",
        )),
        Way::NoRoute => Some(no_route(root, role)),
        Way::WithoutPim(link) => {
            let name = table.link_name(link);
            let is_on_that_lan = tree.source.is_some() && ports().any(|port| port.name == name);
            let finding = problem(
                format!("the route to {role} {root} leads out of {name}, where PIM does not run"),
                format!("add {name} to `pim`, or route {root} through a link that has it"),
            );
            Some(finding.if_serious(!is_on_that_lan))
        }
        Way::NoNeighbor(link, next_hop) => {
            let router = next_hop.map_or("the next hop".into(), |address| address.to_string());
            Some(problem(
                format!(
                    "{router} on {}, the way to {role}, is no PIM neighbour",
                    table.link_name(link)
                ),
                "enable PIM there, and let IP protocol 103 pass its firewall",
            ))
        }
        Way::Connected(link) | Way::Neighbor(link, _) => no_data(evidence, table, tree, link),
    }
}

/// For a tree that is joined as far as we can join it.
fn no_data(evidence: &Evidence<'_>, table: &PimTableStatus, tree: &TreeRow, link: LinkId) -> Option<Finding> {
    let name = table.link_name(link);
    let streams = evidence.arrivals(tree.group).filter(|sighting| {
        sighting.packets >= ENOUGH_PACKETS && tree.source.is_none_or(|source| source == sighting.channel.source)
    });
    let Some(sighting) = streams.min_by_key(|sighting| sighting.index != link.0) else {
        let finding = match tree.way {
            Way::Neighbor(_, neighbor) => problem(
                format!("joined at {neighbor} on {name}, but no data arrives"),
                "check that the source sends with a high enough TTL, and the tree on that router",
            ),
            _ => problem(format!("the source is on {name}, but sends nothing"), "start it"),
        };
        // An any-source group may well have no sender, and its source trees outlast theirs.
        return Some(finding.if_serious(tree.is_source_specific));
    };
    if sighting.index != link.0 {
        let is_an_output = |output: &crate::pim::Output| output.interface == Interface::Link(LinkId(sighting.index));
        return (!tree.outputs.iter().any(is_an_output)).then(|| {
            problem(
                format!(
                    "it arrives on {}, but the unicast route leads out of {name}",
                    sighting.link
                ),
                format!(
                    "route its {} through {}",
                    tree.source.map_or("RP", |_| "source"),
                    sighting.link
                ),
            )
        });
    }
    let link = evidence.snapshot.status.link(name)?;
    (!evidence.has_reached_routing(sighting.channel)).then(|| dropped_early(link, sighting))
}

fn refused(reason: Reason, refusals: &Refusals) -> Finding {
    let from = refusals.last_from;
    let same_rps = "give all routers the same RPs for the same groups";
    match reason {
        Reason::OtherRp => problem(format!("{from} joins shared trees at another RP than ours"), same_rps),
        Reason::NotTheRp => problem(
            format!("{from} registers a source with us, and we are not its RP"),
            same_rps,
        ),
        Reason::StopNotFromRp => note(
            format!("{from} tells us to stop registering, and is not the RP"),
            "have the RP answer from its RP address",
        ),
        Reason::AnySourceInSsmRange => problem(
            format!("{from} joins a shared tree in our SSM range"),
            "give all routers the same SSM range, here by `range-policy`",
        ),
        Reason::NoWayToBsr => problem(
            format!("{from} passes on Bootstrap messages, but the route to their BSR leads to no PIM neighbour"),
            "route the bootstrap router's address through that neighbour",
        ),
        Reason::RpSetLimit => problem(
            format!("{from} passes on more scope zones or group ranges than PIM has room for"),
            "have the bootstrap router announce fewer, or name the RPs of the others as static RPs",
        ),
        Reason::NotANeighbor => note(
            format!("{from} sends PIM messages without a Hello, and they are ignored"),
            "have it send Hellos on that link",
        ),
        Reason::WrongAddress => note(
            format!("{from} sends PIM messages to addresses that their types do not allow"),
            "check that router",
        ),
        Reason::NeighborLimit => problem(
            format!("{from} is refused, as its link has {MAX_NEIGHBORS} PIM neighbours"),
            "make the link `passive` if it has hosts that play routers",
        ),
        Reason::StateLimit => problem(
            format!("PIM has no room for {from}, as a limit on groups or sources is reached"),
            "find in `mcastd show pim` who joins or sends that much",
        ),
    }
}
