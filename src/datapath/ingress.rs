//! From the core to the device of the VPN that each packet belongs to.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use mcastd_netlink::Tun;
use socket2::Socket;

use super::receiver::deliver_if;
use super::{Inbox, Incoming, Meters, Published, Receiver, Sockets};
use crate::state::CoreCounters;
use crate::tunnel::{Admission, Arrival, Dispositions, Meter, ProviderTunnelId, TunnelBindings, UnknownBinding};
use crate::wire::DecodeError;
use crate::wire::encapsulation::read_gre;
use crate::wire::mpls::read_last_label;

#[derive(Default)]
pub struct Ingress {
    pub bindings: TunnelBindings,
    pub vpns: BTreeMap<u16, VpnDevice>,
    /// The links of all VRFs. With `udp_l3mdev_accept`, our socket also hears them, and a customer could play a PE.
    pub customer_links: Arc<BTreeSet<u32>>,
    pub dispositions: Dispositions,
    /// The only links on which labelled frames are taken.
    pub core_links: Arc<BTreeSet<u32>>,
}

pub struct VpnDevice {
    pub tun: Arc<Tun>,
    pub admission: Admission,
    pub meters: Meters,
}

/// What is dropped before its VPN is known. [`CoreCounters`] says what each counts.
#[derive(Clone, Default)]
pub struct CoreMeters {
    unknown_tunnel: Meter,
    unknown_pe: Meter,
    malformed: Meter,
}

impl CoreMeters {
    pub fn read(&self) -> CoreCounters {
        CoreCounters {
            unknown_tunnel: self.unknown_tunnel.read(),
            unknown_pe: self.unknown_pe.read(),
            malformed: self.malformed.read(),
        }
    }
}

/// Only GRE goes to groups. Over IPv4, a raw socket leaves the outer header on.
fn decapsulate(destination: IpAddr, bytes: &[u8]) -> Result<(ProviderTunnelId, &[u8]), DecodeError> {
    if !destination.is_multicast() {
        let (label, packet) = read_last_label(bytes)?;
        return Ok((ProviderTunnelId::Label(label), packet));
    }
    let gre = match destination {
        IpAddr::V4(_) => skip_ipv4_header(bytes),
        IpAddr::V6(_) => bytes,
    };
    let (upstream_label, packet) = read_gre(gre)?;
    Ok((ProviderTunnelId::of_group(destination, upstream_label), packet))
}

/// Nothing is left of a packet that is shorter than its header.
fn skip_ipv4_header(packet: &[u8]) -> &[u8] {
    let Some(version_and_length) = packet.first() else {
        return &[];
    };
    let header_words = usize::from(version_and_length & 0x0f);
    packet.get(4 * header_words..).unwrap_or_default()
}

impl Ingress {
    pub fn spawn(sockets: Sockets, table: &Published<Self>, meters: CoreMeters) -> io::Result<Receiver> {
        // No cache: an idle thread that held an old table would keep a removed VPN's device in being.
        let table = Arc::clone(table);
        Receiver::spawn(sockets, None, &Inbox::new(Meter::default()), move |datagram| {
            table.load().take(datagram, &meters);
            true
        })
    }

    pub fn spawn_for_frames(socket: Arc<Socket>, table: &Published<Self>, meters: CoreMeters) -> io::Result<Receiver> {
        let table = Arc::clone(table);
        Receiver::spawn_for_frames(socket, move |link, frame| table.load().take_frame(link, frame, &meters))
    }

    fn take_frame(&self, link: u32, frame: &[u8], meters: &CoreMeters) {
        if !self.core_links.contains(&link) {
            meters.unknown_pe.add(1);
            return;
        }
        match self.dispositions.decapsulate(frame) {
            Ok((tunnel_id, packet)) => self.take_packet(tunnel_id, TunnelBindings::ANY_PE, packet, meters),
            Err(DecodeError::Foreign) => meters.unknown_tunnel.add(1),
            Err(_) => meters.malformed.add(1),
        }
    }

    fn take(&self, datagram: Incoming<'_>, meters: &CoreMeters) {
        if self.customer_links.contains(&datagram.link) {
            meters.unknown_pe.add(1);
            return;
        }
        let Ok((tunnel_id, packet)) = decapsulate(datagram.local, datagram.bytes) else {
            meters.malformed.add(1);
            return;
        };
        self.take_packet(tunnel_id, datagram.peer.ip(), packet, meters);
    }

    fn take_packet(&self, tunnel_id: ProviderTunnelId, sender: IpAddr, packet: &[u8], meters: &CoreMeters) {
        match self.bindings.get(tunnel_id, sender) {
            Ok(arrivals) => self.deliver_to_vpns(tunnel_id, arrivals, packet),
            Err(UnknownBinding::Tunnel) => meters.unknown_tunnel.add(1),
            Err(UnknownBinding::Pe) => meters.unknown_pe.add(1),
        }
    }

    fn deliver_to_vpns(&self, tunnel_id: ProviderTunnelId, arrivals: &[Arrival], packet: &[u8]) {
        for arrival in arrivals {
            if let Some(vpn) = self.vpns.get(&arrival.vpn) {
                deliver_if(&vpn.tun, &vpn.meters, packet, |channel| {
                    vpn.admission.take_from_core(channel, tunnel_id, arrival.root)
                });
            }
        }
    }
}
