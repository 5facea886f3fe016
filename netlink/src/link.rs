//! The table of links and their addresses, and how each netlink message changes it.
#![forbid(unsafe_code)]

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressHeader, AddressHeaderFlags};
use netlink_packet_route::link::{LinkFlags, LinkHeader, LinkLayerType};

use crate::socket::{Message, attribute, attributes, ip_address, number};

/// The same in every network namespace.
pub const LOOPBACK_INDEX: u32 = 1;
pub(crate) const LINK_HEADER_LEN: usize = 16;
const ADDRESS_HEADER_LEN: usize = 8;
/// `IFLA_VRF_TABLE` and `IFLA_VRF_PORT_TABLE`.
const VRF_TABLE: u16 = 1;
/// `IFLA_EVENT_BONDING_FAILOVER`, `IFLA_EVENT_NOTIFY_PEERS` and `IFLA_EVENT_IGMP_RESEND`.
const ANNOUNCING_EVENTS: RangeInclusive<u32> = 3..=5;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub alternative_names: Vec<String>,
    /// Set up by the administrator.
    pub enabled: bool,
    /// Enabled, and with a carrier.
    pub running: bool,
    pub ethernet: bool,
    pub hardware_address: Vec<u8>,
    /// On a tunnel, the address of the far end.
    pub broadcast_address: Vec<u8>,
    pub mtu: u32,
    /// The routing table, for a VRF device and its members.
    pub vrf_table: Option<u32>,
    pub is_vrf: bool,
    /// The index of the bridge, bond or VRF that it belongs to.
    pub master: Option<u32>,
    pub addresses: Vec<Address>,
    /// Differs for a device that took the index of a deleted one.
    pub identity: u64,
    /// Differs whenever the link has started to run again, however short the outage.
    pub run: u64,
    /// Differs whenever switches have to learn of us anew although the link ran on, as after a bond's failover.
    pub announcement: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub local: IpAddr,
    /// What is directly reachable: the peer's prefix on a point-to-point link.
    pub subnet: IpNet,
    /// Duplicate address detection is still running, or has failed.
    pub tentative: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Links {
    by_index: BTreeMap<u32, Link>,
    stamp: u64,
}

impl Links {
    /// Finds a link by its name or an alternative name.
    pub fn named(&self, name: &str) -> Option<&Link> {
        self.iter()
            .find(|link| link.name == name || link.alternative_names.iter().any(|other| other == name))
    }

    /// The VRF device of this name, and its table.
    pub fn vrf(&self, name: &str) -> Option<(&Link, u32)> {
        self.named(name)
            .filter(|link| link.is_vrf)
            .and_then(|link| Some((link, link.vrf_table?)))
    }

    pub fn get(&self, index: u32) -> Option<&Link> {
        self.by_index.get(&index)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.by_index.values()
    }

    /// An empty table to fill from a dump, whose stamps are all new.
    pub(crate) fn successor(&self) -> Self {
        Self {
            by_index: BTreeMap::new(),
            stamp: self.stamp,
        }
    }

    /// Events were lost, so any link may have flapped; but one with the same index is taken as the same device.
    pub(crate) fn keep_identities(&mut self, earlier: &Self) {
        for link in self.by_index.values_mut() {
            link.identity = earlier.get(link.index).map_or(link.identity, |known| known.identity);
        }
    }

    /// Returns whether the table changed.
    pub(crate) fn apply(&mut self, message: &Message<'_>) -> bool {
        let changed = match message.kind {
            libc::RTM_NEWLINK | libc::RTM_DELLINK => self.apply_link(message),
            libc::RTM_NEWADDR | libc::RTM_DELADDR => self.apply_address(message),
            _ => None,
        };
        changed.unwrap_or(false)
    }

    fn apply_link(&mut self, message: &Message<'_>) -> Option<bool> {
        let body = message.payload.get(LINK_HEADER_LEN..)?;
        // A bridge speaks of its ports in the same messages: its RTM_DELLINK deletes no device.
        let header = LinkHeader::parse(message.payload)
            .ok()
            .filter(|h| h.interface_family == AddressFamily::Unspec)?;
        if message.kind == libc::RTM_DELLINK {
            return Some(self.by_index.remove(&header.index).is_some());
        }
        // Wireless drivers send their events as links without any other attribute.
        let mtu = attribute(body, libc::IFLA_MTU).and_then(number)?;
        self.stamp += 1;
        let known = self.by_index.get(&header.index);
        let running = header.flags.contains(LinkFlags::Up | LinkFlags::Running);
        let value = |kind| attribute(body, kind).unwrap_or_default();
        let announces = number(value(libc::IFLA_EVENT)).is_some_and(|event| ANNOUNCING_EVENTS.contains(&event));
        let link = Link {
            index: header.index,
            name: text(value(libc::IFLA_IFNAME)),
            alternative_names: attributes(value(libc::IFLA_PROP_LIST))
                .map(|(_, name)| text(name))
                .collect(),
            enabled: header.flags.contains(LinkFlags::Up),
            running,
            ethernet: header.link_layer_type == LinkLayerType::Ether,
            hardware_address: value(libc::IFLA_ADDRESS).to_vec(),
            broadcast_address: value(libc::IFLA_BROADCAST).to_vec(),
            mtu,
            vrf_table: vrf_table(value(libc::IFLA_LINKINFO)),
            is_vrf: attribute(value(libc::IFLA_LINKINFO), libc::IFLA_INFO_KIND).is_some_and(|kind| text(kind) == "vrf"),
            master: number(value(libc::IFLA_MASTER)),
            addresses: known.map(|known| known.addresses.clone()).unwrap_or_default(),
            identity: known.map_or(self.stamp, |known| known.identity),
            run: known
                .filter(|known| known.running || !running)
                .map_or(self.stamp, |known| known.run),
            announcement: if announces {
                self.stamp
            } else {
                known.map_or(0, |known| known.announcement)
            },
        };
        let changed = known != Some(&link);
        self.by_index.insert(link.index, link);
        Some(changed)
    }

    fn apply_address(&mut self, message: &Message<'_>) -> Option<bool> {
        let body = message.payload.get(ADDRESS_HEADER_LEN..)?;
        let header = AddressHeader::parse(message.payload).ok()?;
        let peer = attribute(body, libc::IFA_ADDRESS).and_then(ip_address);
        let local = attribute(body, libc::IFA_LOCAL).and_then(ip_address).or(peer)?;
        let address = Address {
            local,
            subnet: IpNet::new(peer.unwrap_or(local), header.prefix_len).ok()?.trunc(),
            tentative: header.flags.contains(AddressHeaderFlags::Tentative),
        };
        let addresses = &mut self.by_index.get_mut(&header.index)?.addresses;
        let known = addresses
            .iter()
            .position(|known| (known.local, known.subnet) == (address.local, address.subnet));
        match (message.kind, known) {
            (libc::RTM_NEWADDR, Some(at)) => return Some(std::mem::replace(&mut addresses[at], address) != address),
            (libc::RTM_NEWADDR, None) => addresses.push(address),
            (_, known) => drop(addresses.remove(known?)),
        }
        Some(true)
    }
}

fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value.strip_suffix(&[0]).unwrap_or(value)).into_owned()
}

fn vrf_table(link_info: &[u8]) -> Option<u32> {
    [
        (libc::IFLA_INFO_KIND, libc::IFLA_INFO_DATA),
        (libc::IFLA_INFO_SLAVE_KIND, libc::IFLA_INFO_SLAVE_DATA),
    ]
    .into_iter()
    .filter(|&(kind, _)| attribute(link_info, kind).is_some_and(|kind| text(kind) == "vrf"))
    .find_map(|(_, data)| number(attribute(attribute(link_info, data)?, VRF_TABLE)?))
}

#[cfg(test)]
mod tests {
    use netlink_packet_core::Emitable;
    use netlink_packet_route::link::{LinkAttribute, LinkMessage, Prop};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn wan(family: AddressFamily, flags: LinkFlags) -> Vec<u8> {
        let mut link = LinkMessage::default();
        (link.header.index, link.header.interface_family, link.header.flags) = (7, family, flags);
        link.attributes = vec![
            LinkAttribute::IfName("eth0".into()),
            LinkAttribute::Mtu(1500),
            LinkAttribute::PropList(vec![Prop::AltIfName("wan".into())]),
        ];
        let mut payload = vec![0; link.buffer_len()];
        link.emit(&mut payload);
        payload
    }

    fn apply(links: &mut Links, kind: u16, payload: &[u8]) -> bool {
        links.apply(&Message {
            kind,
            flags: 0,
            payload,
        })
    }

    #[test]
    fn a_flap_and_a_recreation_both_leave_a_trace() {
        let (up, down) = (
            wan(AddressFamily::Unspec, LinkFlags::all()),
            wan(AddressFamily::Unspec, LinkFlags::Up),
        );
        let mut links = Links::default();
        apply(&mut links, libc::RTM_NEWLINK, &up);
        let first = links.named("wan").unwrap().clone();
        assert!(!apply(&mut links, libc::RTM_NEWLINK, &up));
        apply(&mut links, libc::RTM_NEWLINK, &down);
        apply(&mut links, libc::RTM_NEWLINK, &up);
        assert_eq!(
            links
                .get(7)
                .map(|link| (link.identity == first.identity, link.run == first.run)),
            Some((true, false))
        );
        apply(&mut links, libc::RTM_DELLINK, &up);
        apply(&mut links, libc::RTM_NEWLINK, &up);
        assert_ne!(links.get(7).unwrap().identity, first.identity);
    }

    #[test]
    fn only_the_events_that_concern_switches_leave_a_trace() {
        let up = wan(AddressFamily::Unspec, LinkFlags::all());
        let mut links = Links::default();
        apply(&mut links, libc::RTM_NEWLINK, &up);
        for (event, concerns_switches) in [(1u32, false), (2, false), (3, true), (4, true), (5, true), (6, false)] {
            let attribute = [
                &8u16.to_ne_bytes()[..],
                &libc::IFLA_EVENT.to_ne_bytes(),
                &event.to_ne_bytes(),
            ]
            .concat();
            assert_eq!(
                apply(&mut links, libc::RTM_NEWLINK, &[&up[..], &attribute].concat()),
                concerns_switches
            );
            assert!(!apply(&mut links, libc::RTM_NEWLINK, &up));
        }
    }

    #[test]
    fn leaving_a_bridge_deletes_no_link() {
        let mut links = Links::default();
        apply(
            &mut links,
            libc::RTM_NEWLINK,
            &wan(AddressFamily::Unspec, LinkFlags::Up),
        );
        apply(
            &mut links,
            libc::RTM_DELLINK,
            &wan(AddressFamily::Bridge, LinkFlags::Up),
        );
        assert!(links.named("eth0").is_some());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_change_is_reported_exactly_when_the_table_differs(
            kind in libc::RTM_NEWLINK..=libc::RTM_DELADDR,
            damage in prop::collection::vec((0..48usize, any::<u8>()), 0..4),
            length in 0..64usize,
        ) {
            let mut payload = wan(AddressFamily::Unspec, LinkFlags::Up);
            let mut links = Links::default();
            apply(&mut links, libc::RTM_NEWLINK, &payload);
            let before = links.by_index.clone();
            damage.into_iter().for_each(|(at, byte)| payload[at] = byte);
            payload.truncate(length);
            prop_assert_eq!(apply(&mut links, kind, &payload), links.by_index != before);
        }
    }
}
