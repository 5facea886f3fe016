//! What the links and the kernel's routes showed while they were watched.

use std::net::IpAddr;

use mcastd_config::Boundary;

use crate::proxy::Channel;
use crate::sorted::{SortedMap, SortedSet};
use crate::state::snapshot::{Routes, Snapshot};
use crate::state::{Condition, LinkStatus, PortStatus, RouteRow, Sighting};

/// One or two packets may have been caught at the edge of the window.
pub(super) const ENOUGH_PACKETS: u64 = 3;

pub(super) struct Evidence<'a> {
    pub snapshot: &'a Snapshot,
    /// By group.
    arrivals: SortedMap<IpAddr, Vec<&'a Sighting>>,
    departures: SortedSet<(u32, Channel)>,
    /// The routes that stood unchanged while the links were watched.
    pub steady: Vec<&'a RouteRow>,
    /// The channels whose routes counted packets meanwhile.
    pub routed: SortedMap<Channel, &'a RouteRow>,
    /// The channels that reached their routes through any interface.
    reached_routing: SortedSet<Channel>,
}

impl<'a> Evidence<'a> {
    pub fn new(snapshot: &'a Snapshot, sightings: &'a [Sighting], earlier: &Routes) -> Self {
        let mut evidence = Self {
            snapshot,
            arrivals: SortedMap::new(),
            departures: SortedSet::new(),
            steady: Vec::new(),
            routed: SortedMap::new(),
            reached_routing: SortedSet::new(),
        };
        evidence.add_sightings(sightings);
        evidence.compare_routes(earlier);
        evidence
    }

    fn add_sightings(&mut self, sightings: &'a [Sighting]) {
        for sighting in sightings {
            if sighting.outgoing {
                self.departures.insert((sighting.index, sighting.channel));
            } else {
                self.arrivals.entry(sighting.channel.group).or_default().push(sighting);
            }
        }
    }

    fn compare_routes(&mut self, earlier: &Routes) {
        let before: SortedMap<_, _> = earlier
            .rows
            .iter()
            .map(|(table, row)| ((*table, row.channel), row))
            .collect();
        for (table, row) in &self.snapshot.routes.rows {
            // PIM has had it made ahead of its flow.
            if row.packets == 0 {
                continue;
            }
            let old = before.get(&(*table, row.channel));
            if old.is_some_and(|old| old.outputs == row.outputs) {
                self.steady.push(row);
            }
            if old.is_none_or(|old| old.accepted_packets() != row.accepted_packets()) {
                self.routed.insert(row.channel, row);
            }
            if old.is_none_or(|old| old.packets != row.packets) {
                self.reached_routing.insert(row.channel);
            }
        }
    }

    /// The others have a finding that explains all else.
    pub fn running_ports(&self) -> impl Iterator<Item = &'a PortStatus> + use<'a> {
        let status = &self.snapshot.status;
        let is_free = |port: &PortStatus| status.link(&port.name).is_none_or(|link| link.master.is_none());
        status
            .ports
            .iter()
            .filter(move |port| port.condition == Condition::Up && is_free(port))
    }

    fn running_lans(&self) -> impl Iterator<Item = &'a PortStatus> + use<'a> {
        self.running_ports().filter(|port| port.is_downstream())
    }

    /// On any link and in any VLAN.
    pub fn arrivals(&self, group: IpAddr) -> impl Iterator<Item = &'a Sighting> {
        let sightings = self.arrivals.get(&group).map_or(&[][..], Vec::as_slice);
        sightings.iter().copied()
    }

    pub fn arrivals_on(&self, port: &PortStatus, group: IpAddr) -> impl Iterator<Item = &'a Sighting> {
        let index = self.snapshot.status.link(&port.name).map(|link| link.index);
        self.arrivals(group)
            .filter(move |sighting| Some(sighting.index) == index && sighting.vlan.is_none())
    }

    pub fn all_arrivals_on(&self, link: &LinkStatus) -> impl Iterator<Item = &'a Sighting> {
        let sightings = self.arrivals.values().flatten().copied();
        sightings.filter(|sighting| sighting.index == link.index && sighting.vlan.is_none())
    }

    pub fn arrival_of(&self, channel: Channel, port: &PortStatus) -> Option<&'a Sighting> {
        self.arrivals_on(port, channel.group)
            .find(|sighting| sighting.channel == channel)
    }

    pub fn arrives_on_a_lan(&self, channel: Channel) -> bool {
        self.running_lans().any(|lan| self.arrival_of(channel, lan).is_some())
    }

    pub fn has_departed(&self, index: u32, channel: Channel) -> bool {
        self.departures.contains(&(index, channel))
    }

    pub fn has_reached_routing(&self, channel: Channel) -> bool {
        self.reached_routing.contains(&channel)
    }

    pub fn routes_of(&self, group: IpAddr) -> impl Iterator<Item = &'a RouteRow> {
        let from_first = self.routed.range(Channel::first_of(group)..).map(|(_, &route)| route);
        from_first.take_while(move |route| route.channel.group == group)
    }

    /// Whether a stream from this upstream is being forwarded, which shows that the provider serves us.
    pub fn delivers(&self, upstream: &PortStatus) -> bool {
        self.routed
            .values()
            .any(|route| route.input == upstream.id && !route.outputs.is_empty())
    }

    /// Whether the group is one in which the devices of a LAN talk among themselves.
    pub fn is_local_talk(&self, group: IpAddr) -> bool {
        let sends_to_it = |lan| self.arrivals_on(lan, group).next().is_some();
        is_for_discovery(group) || self.running_lans().any(sends_to_it)
    }
}

/// The groups that ordinary devices join unasked: the Internetwork Control Block with NTP, SLP, PTP and CoAP, the
/// relative addresses of RFC 2365 with SSDP, and in IPv6 SSDP and the permanent groups of a site or less.
pub(super) fn is_for_discovery(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => matches!(group.octets(), [224, 0, 1, _] | [239, 255, 255, 240..=255]),
        IpAddr::V6(address) => {
            let is_permanent = matches!(address.segments(), [0xff00..=0xff0f, 0, 0, 0, 0, 0, 0..=1, _]);
            let is_ssdp = matches!(address.segments(), [.., 0xc]);
            is_permanent && (Boundary::site().stops(group) || is_ssdp)
        }
    }
}
