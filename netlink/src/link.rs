//! The table of links and their addresses, and how each netlink message changes it.
#![forbid(unsafe_code)]

use std::collections::{BTreeMap, HashMap};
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
    /// Alternative names too.
    indexes: HashMap<String, u32>,
    /// Counts link messages, and is where `identity`, `run` and `announcement` get values that were never used before.
    stamp: u64,
}

impl Link {
    /// Its name, and then its alternative names.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        std::iter::once(&self.name).chain(&self.alternative_names)
    }

    /// The link as a device that is seen for the first time.
    fn parse(header: &LinkHeader, body: &[u8], stamp: u64) -> Option<Self> {
        // Wireless drivers send their events as links without any other attribute.
        let mtu = attribute(body, libc::IFLA_MTU).and_then(number)?;
        let value = |kind| attribute(body, kind).unwrap_or_default();
        let link_info = value(libc::IFLA_LINKINFO);
        Some(Self {
            index: header.index,
            name: text(value(libc::IFLA_IFNAME)),
            alternative_names: attributes(value(libc::IFLA_PROP_LIST))
                .map(|(_, name)| text(name))
                .collect(),
            enabled: header.flags.contains(LinkFlags::Up),
            running: header.flags.contains(LinkFlags::Up | LinkFlags::Running),
            ethernet: header.link_layer_type == LinkLayerType::Ether,
            hardware_address: value(libc::IFLA_ADDRESS).to_vec(),
            broadcast_address: value(libc::IFLA_BROADCAST).to_vec(),
            mtu,
            vrf_table: vrf_table(link_info),
            is_vrf: names_vrf(link_info, libc::IFLA_INFO_KIND),
            master: number(value(libc::IFLA_MASTER)),
            addresses: Vec::new(),
            identity: stamp,
            run: stamp,
            announcement: 0,
        })
    }

    /// Carries over what a link message does not tell.
    fn continue_from(&mut self, known: &Self) {
        self.addresses.clone_from(&known.addresses);
        self.identity = known.identity;
        self.announcement = known.announcement;
        let starts_running = self.running && !known.running;
        if !starts_running {
            self.run = known.run;
        }
    }
}

impl Links {
    /// Finds a link by its name or an alternative name.
    pub fn named(&self, name: &str) -> Option<&Link> {
        self.get(*self.indexes.get(name)?)
    }

    /// The VRF device of this name, and its table.
    pub fn vrf(&self, name: &str) -> Option<(&Link, u32)> {
        let link = self.named(name).filter(|link| link.is_vrf)?;
        Some((link, link.vrf_table?))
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
            stamp: self.stamp,
            ..Self::default()
        }
    }

    fn insert(&mut self, link: Link) {
        self.remove(link.index);
        for name in link.names() {
            self.indexes.insert(name.clone(), link.index);
        }
        self.by_index.insert(link.index, link);
    }

    fn remove(&mut self, index: u32) -> Option<Link> {
        let link = self.by_index.remove(&index)?;
        for name in link.names() {
            // After lost events, another link may have the name by now.
            if self.indexes.get(name) == Some(&index) {
                self.indexes.remove(name);
            }
        }
        Some(link)
    }

    /// Events were lost, so any link may have flapped; but one with the same index is taken as the same device.
    pub(crate) fn keep_identities(&mut self, earlier: &Self) {
        for link in self.by_index.values_mut() {
            if let Some(known) = earlier.get(link.index) {
                link.identity = known.identity;
            }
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

    /// `None` if the message is damaged or does not concern the table.
    fn apply_link(&mut self, message: &Message<'_>) -> Option<bool> {
        let body = message.payload.get(LINK_HEADER_LEN..)?;
        let header = LinkHeader::parse(message.payload).ok()?;
        // A bridge speaks of its ports in the same messages: its RTM_DELLINK deletes no device.
        if header.interface_family != AddressFamily::Unspec {
            return None;
        }
        if message.kind == libc::RTM_DELLINK {
            let removed = self.remove(header.index);
            return Some(removed.is_some());
        }

        let stamp = self.stamp + 1;
        let mut link = Link::parse(&header, body, stamp)?;
        self.stamp = stamp;
        let known = self.by_index.get(&header.index);
        if let Some(known) = known {
            link.continue_from(known);
        }
        let event = attribute(body, libc::IFLA_EVENT).and_then(number);
        if event.is_some_and(|event| ANNOUNCING_EVENTS.contains(&event)) {
            link.announcement = stamp;
        }
        let changed = known != Some(&link);
        self.insert(link);
        Some(changed)
    }

    /// `None` if the message is damaged or does not concern the table.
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
        let position = addresses
            .iter()
            .position(|known| known.local == address.local && known.subnet == address.subnet);
        if message.kind == libc::RTM_DELADDR {
            addresses.remove(position?);
            return Some(true);
        }
        match position {
            Some(position) if addresses[position] == address => return Some(false),
            Some(position) => addresses[position] = address,
            None => addresses.push(address),
        }
        Some(true)
    }
}

pub(crate) fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value.strip_suffix(&[0]).unwrap_or(value)).into_owned()
}

/// Whether the kind of the link, or of its master, is VRF.
fn names_vrf(link_info: &[u8], kind_attribute: u16) -> bool {
    attribute(link_info, kind_attribute).is_some_and(|kind| text(kind) == "vrf")
}

fn vrf_table(link_info: &[u8]) -> Option<u32> {
    let table = |kind_attribute, data_attribute| {
        if !names_vrf(link_info, kind_attribute) {
            return None;
        }
        let data = attribute(link_info, data_attribute)?;
        number(attribute(data, VRF_TABLE)?)
    };
    table(libc::IFLA_INFO_KIND, libc::IFLA_INFO_DATA)
        .or_else(|| table(libc::IFLA_INFO_SLAVE_KIND, libc::IFLA_INFO_SLAVE_DATA))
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
        link.header.index = 7;
        link.header.interface_family = family;
        link.header.flags = flags;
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
        let up = wan(AddressFamily::Unspec, LinkFlags::all());
        let down = wan(AddressFamily::Unspec, LinkFlags::Up);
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
            for (offset, byte) in damage {
                payload[offset] = byte;
            }
            payload.truncate(length);
            prop_assert_eq!(apply(&mut links, kind, &payload), links.by_index != before);
        }
    }
}
