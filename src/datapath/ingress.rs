//! From the core to the device of the VPN that each packet belongs to.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mcastd_netlink::Tun;

use super::{Inbox, Incoming, Meters, Published, Receiver, Sockets, deliver};
use crate::state::CoreCounters;
use crate::tunnel::{Admission, Meter, ProviderTunnelId, Stranger, TunnelBindings};
use crate::wire::DecodeError;
use crate::wire::encapsulation::{read_gre, read_mpls};

#[derive(Default)]
pub struct Ingress {
    pub bindings: TunnelBindings,
    pub vpns: BTreeMap<u16, (Arc<Tun>, Admission, Meters)>,
    /// The links of all VRFs. With `udp_l3mdev_accept`, our socket also hears them, and a customer could play a PE.
    pub customer_links: Arc<BTreeSet<u32>>,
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
        return read_mpls(bytes).map(|(label, packet)| (ProviderTunnelId::Label(label), packet));
    }
    let outer_len = bytes
        .first()
        .filter(|_| destination.is_ipv4())
        .map_or(0, |first| 4 * usize::from(first & 0x0f));
    read_gre(bytes.get(outer_len..).unwrap_or_default()).map(|packet| (ProviderTunnelId::Group(destination), packet))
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

    fn take(
        &self,
        Incoming {
            peer,
            local,
            link,
            bytes,
        }: Incoming<'_>,
        meters: &CoreMeters,
    ) {
        if self.customer_links.contains(&link) {
            return meters.unknown_pe.add(1);
        }
        let Ok((tunnel_id, packet)) = decapsulate(local, bytes) else {
            return meters.malformed.add(1);
        };
        match self.bindings.get(tunnel_id, peer.ip()) {
            Err(Stranger::UnknownTunnel) => meters.unknown_tunnel.add(1),
            Err(Stranger::UnknownPe) => meters.unknown_pe.add(1),
            Ok(arrivals) => {
                for (arrival, (device, admission, meters)) in
                    arrivals.iter().filter_map(|it| Some((it, self.vpns.get(&it.vpn)?)))
                {
                    deliver(device, admission, meters, SocketAddr::new(arrival.root, 0), packet);
                }
            }
        }
    }
}
