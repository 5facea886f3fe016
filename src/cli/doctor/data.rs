//! Follows each wanted stream from the wire, through the kernel's route, to the wire.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;

use mcastd_config::{Family, Version};

use super::{Finding, SHOWN_OF_A_KIND, note, problem};
use crate::cli::snapshot::{Routes, Snapshot};
use crate::cli::table::short_list;
use crate::membership::FilterMode;
use crate::proxy::{Barrier, Channel, PortId};
use crate::report::{Condition, PortStatus, RouteRow, Sighting, SubscriptionRow};
use crate::wire::ip::is_link_local;

/// One or two packets may have been caught at the edge of the window.
const ENOUGH_PACKETS: u64 = 3;
const STRICT: u32 = 1;

pub(super) struct Evidence<'a> {
    snapshot: &'a Snapshot,
    arrivals: BTreeMap<(u32, Channel), &'a Sighting>,
    departures: HashSet<(u32, Channel)>,
    /// The routes that stood unchanged while the links were watched.
    steady: Vec<&'a RouteRow>,
    /// The channels whose routes counted packets meanwhile.
    routed: BTreeMap<Channel, &'a RouteRow>,
}

impl<'a> Evidence<'a> {
    pub fn new(snapshot: &'a Snapshot, sightings: &'a [Sighting], earlier: &Routes) -> Self {
        let before: HashMap<_, _> = earlier.rows.iter().map(|(table, row)| ((*table, row.channel), row)).collect();
        let rows = || snapshot.routes.rows.iter().map(|(table, row)| (row, before.get(&(*table, row.channel))));
        let direction = |outgoing| sightings.iter().filter(move |sighting| sighting.outgoing == outgoing);
        Self {
            snapshot,
            arrivals: direction(false).map(|sighting| ((sighting.index, sighting.channel), sighting)).collect(),
            departures: direction(true).map(|sighting| (sighting.index, sighting.channel)).collect(),
            steady: rows()
                .filter(|(row, old)| old.is_some_and(|old| old.outputs == row.outputs))
                .map(|it| it.0)
                .collect(),
            routed: rows()
                .filter(|(row, old)| old.is_none_or(|old| old.accepted_packets() != row.accepted_packets()))
                .map(|(row, _)| (row.channel, row))
                .collect(),
        }
    }

    pub fn examine(&self) -> Vec<Finding> {
        let ports = self.snapshot.status.ports.iter();
        let upstreams = ports.filter(|port| port.upstream().is_some() && port.condition == Condition::Up);
        let mut findings: Vec<_> = upstreams.flat_map(|port| self.arriving(port)).collect();
        let outputs = self.steady.iter().flat_map(|&route| route.outputs.iter().map(move |&output| (route, output)));
        findings.extend(outputs.filter_map(|(route, output)| self.leaving(route, output)).take(SHOWN_OF_A_KIND));
        findings.extend(self.unserved());
        findings
    }

    fn arriving(&self, port: &PortStatus) -> Vec<Finding> {
        let Some(link) = self.snapshot.status.link(&port.name) else { return Vec::new() };
        let name = &port.name;
        let filtering = if port.family() == Family::Ipv4 { link.rp_filter } else { 0 };
        let lift_filter = format!(
            "run `sysctl -w net.ipv4.conf.all.rp_filter=0 net/ipv4/conf/{}/rp_filter=0`, or route the source through {name}",
            link.kernel_name
        );
        let (mut findings, mut silent) = (Vec::new(), Vec::new());
        for row in self.snapshot.subscriptions.get(&port.id).into_iter().flatten() {
            let first = Channel::first_of(row.group);
            let wanted = |channel: &Channel| row.filter.admits(channel.source);
            let seen = self.arrivals.range((link.index, first)..).map(|(_, sighting)| sighting);
            let mut seen = seen.take_while(|it| it.index == link.index && it.channel.group == row.group);
            let routed = self.routed.range(first..).take_while(|(channel, _)| channel.group == row.group);
            let routed: Vec<_> = routed
                .filter(|(channel, route)| wanted(channel) && Self::may_feed(route, row))
                .map(|(_, route)| route)
                .collect();
            if let Some(route) = routed.first().filter(|_| routed.iter().all(|route| route.barrier.is_some())) {
                findings.extend(self.barred(route));
            } else if !routed.is_empty() {
                // It reaches the kernel's route.
            } else if let Some(sighting) = seen.find(|it| wanted(&it.channel) && it.packets >= ENOUGH_PACKETS) {
                let arrives = format!("{name}: {} from {} arrives", row.group, sighting.channel.source);
                findings.push(match filtering {
                    0 => problem(
                        format!("{arrives}, but is dropped before routing"),
                        "let it pass the firewall's ingress and prerouting chains",
                    ),
                    _ => problem(format!("{arrives}, but rp_filter={filtering} drops it"), &lift_filter),
                });
            } else {
                silent.push(row);
            }
        }
        findings.truncate(SHOWN_OF_A_KIND);
        if filtering == STRICT && findings.is_empty() {
            findings.push(note(
                format!("{name}: rp_filter=1 drops every source that is not routed through it"),
                lift_filter,
            ));
        }
        findings.extend((!silent.is_empty()).then(|| no_data(port, &silent)));
        findings
    }

    /// A stream from another LAN is an answer to a join too, but what a viewer's own LAN sends is none.
    fn may_feed(route: &RouteRow, row: &SubscriptionRow) -> bool {
        row.has_local_member || row.members.iter().any(|&(member, _)| member != route.input)
    }

    fn barred(&self, route: &RouteRow) -> Option<Finding> {
        let (name, Channel { source, group }) = (self.snapshot.status.port_name(route.input), route.channel);
        let (why, remedy) = match route.barrier? {
            Barrier::Boundary => ("the group is inside the boundary", "change `boundary` or `default-boundary`"),
            Barrier::SourceNotAccepted if is_link_local(source) => {
                ("the source is link-local, and no router may forward it", "give the sender a routable address")
            }
            Barrier::SourceNotAccepted => ("the source is not accepted", "add it to `accepted-source`"),
            Barrier::NoUpstreamServesIt => ("no upstream serves that source", "add it to a `source-prefix`"),
        };
        Some(problem(format!("{name}: {group} from {source} arrives, but {why}"), remedy))
    }

    fn leaving(&self, route: &RouteRow, output: PortId) -> Option<Finding> {
        let status = &self.snapshot.status;
        let (input, output) = (status.port(route.input)?, status.port(output)?);
        // LANs are full of discovery traffic that is not meant to go anywhere.
        if output.upstream().is_some() {
            return None;
        }
        let arrived = self.arrivals.get(&(status.link(&input.name)?.index, route.channel))?;
        let (name, link, Channel { source, group }) = (&output.name, status.link(&output.name)?, route.channel);
        let cause = format!("{group} from {source} arrives on {}, but does not leave on {name}", input.name);
        if arrived.hop_limit <= output.ttl_threshold {
            let (ttl, threshold) = (arrived.hop_limit, output.ttl_threshold);
            let remedy = match threshold {
                1 => "raise the TTL at the sender, or in the firewall's prerouting chain",
                _ => "raise the TTL at the sender, or lower `ttl-threshold`",
            };
            Some(problem(format!("{cause}: its TTL is {ttl}, and must be above {threshold}"), remedy))
        } else if arrived.unfragmentable_length > link.mtu as usize {
            let (length, mtu) = (arrived.unfragmentable_length, link.mtu);
            Some(problem(
                format!("{cause}: its packets of {length} bytes may not be fragmented, and the MTU is {mtu}"),
                format!("raise the MTU of {name} to {length}, or have the sender use smaller packets"),
            ))
        } else if arrived.packets >= ENOUGH_PACKETS
            && self.routed.contains_key(&route.channel)
            && !self.departures.contains(&(link.index, route.channel))
        {
            Some(problem(
                format!("{cause}: it is routed, and then dropped, most likely by the firewall's forward chain"),
                format!("accept {group} from {} to {name} in the forward chain (see `nft list ruleset`)", input.name),
            ))
        } else {
            None
        }
    }

    /// Groups that viewers want and that no upstream was asked for.
    fn unserved(&self) -> Option<Finding> {
        let ports = &self.snapshot.status.ports;
        let asked: HashSet<IpAddr> = self.snapshot.subscriptions.values().flatten().map(|row| row.group).collect();
        let has_upstream = |lan: &&PortStatus| {
            ports.iter().any(|it| it.table == lan.table && it.upstream().is_some() && it.condition == Condition::Up)
        };
        let wanted = ports.iter().filter(has_upstream).filter_map(|lan| self.snapshot.groups.get(&lan.id)).flatten();
        let site = mcastd_config::Boundary::site();
        let mut groups =
            wanted.map(|row| row.group).filter(|&group| !asked.contains(&group) && !site.stops(group)).peekable();
        groups.peek()?;
        Some(note(
            format!("no upstream is asked for {}", short_list(groups, SHOWN_OF_A_KIND)),
            "if it should be, check `group-prefix`, `source-prefix`, `boundary` and `forwarding`",
        ))
    }
}

fn no_data(port: &PortStatus, rows: &[&SubscriptionRow]) -> Finding {
    let groups = short_list(rows.iter().map(|row| row.group), SHOWN_OF_A_KIND);
    let loses_sources = port.version < Version::V3 && rows.iter().any(|row| row.filter.mode == FilterMode::Include);
    let remedy = if loses_sources {
        format!(
            "{} cannot name the sources; use the newest version, if the provider does",
            port.version.label(port.family())
        )
    } else if port.address.is_some_and(|address| address.is_unspecified()) {
        "our reports have no source address; give the interface one, or set `sender-source-address`".into()
    } else {
        "check the group and source addresses, and whether the provider needs another version or VLAN".into()
    };
    problem(format!("{}: joined {groups}, but no data arrives", port.name), remedy)
}
