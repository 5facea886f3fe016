//! The way to each gateway: its MTU (section 5.3.3.6.1), and whether it leads anywhere (section 5.3.3.6.4).

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use super::{Endpoints, Reason, Relay, RouteMtu};
use crate::amt::Bounce;
use crate::time::{Time, fired};
use crate::tunnel::TunnelMeter;

/// RFC 1191 section 6.3.
const PATH_MTU_LIFETIME: Duration = Duration::from_secs(600);
/// While a narrow path costs the gateway packets anyway, trying a wider one costs nothing more.
const EARLY_RETRY: Duration = Duration::from_secs(4);
/// Destination Unreachable messages further apart than this are no sequence.
const UNREACHABLE_GAP: Duration = Duration::from_secs(5);
/// Long enough that the packets and errors still under way hardly count.
const SHORTEST_SAMPLE: Duration = Duration::from_secs(1);
const REVIEW_BATCH: usize = 64;

/// What is known of a path of which ICMP has complained.
#[derive(Debug, Default)]
pub(super) struct Trouble {
    pub meter: TunnelMeter,
    narrowing: Option<Narrowing>,
    unreachables: Option<Unreachables>,
}

impl Trouble {
    /// Ends a narrowing that has expired or costs packets, and returns the MTU from before it.
    fn end_narrowing(&mut self, now: Time, has_expired: bool) -> Option<u16> {
        let narrowing = self.narrowing?;
        let costs_packets =
            now.since(narrowing.at) >= EARLY_RETRY && self.meter.too_big.read() > narrowing.too_big_before;
        if !has_expired && !costs_packets {
            return None;
        }
        self.narrowing = None;
        Some(narrowing.mtu_before)
    }

    /// Counts a Destination Unreachable. Returns whether a sequence of at least `limit` shows that the gateway is gone.
    fn count_unreachable(&mut self, now: Time, port_closed: bool, limit: u64) -> bool {
        let messages = self.meter.messages.read();
        let mut sequence = match self.unreachables {
            Some(sequence) if now.since(sequence.last) <= UNREACHABLE_GAP => sequence,
            _ => Unreachables {
                count: 0,
                first: now,
                last: now,
                messages_before: messages,
                only_port_closed: true,
            },
        };
        sequence.count += 1;
        sequence.last = now;
        sequence.only_port_closed &= port_closed;
        self.unreachables = Some(sequence);

        if sequence.count < limit {
            return false;
        }
        if sequence.only_port_closed {
            return true;
        }
        if now.since(sequence.first) < SHORTEST_SAMPLE {
            return false;
        }
        let sent = messages - sequence.messages_before;
        let nearly_all_bounced = 4 * sequence.count >= 3 * sent;
        if !nearly_all_bounced {
            self.unreachables = None;
        }
        nearly_all_bounced
    }
}

/// ICMP has lowered the path's MTU.
#[derive(Clone, Copy, Debug)]
struct Narrowing {
    mtu_before: u16,
    at: Time,
    /// The packets that had been too big for the tunnel until then.
    too_big_before: u64,
}

/// A sequence of Destination Unreachable messages.
#[derive(Clone, Copy, Debug)]
struct Unreachables {
    count: u64,
    first: Time,
    last: Time,
    messages_before: u64,
    /// Hosts limit their ICMP to about one a second, so such errors are in a row however much is sent between them.
    only_port_closed: bool,
}

impl Relay {
    pub fn set_own_addresses(&mut self, addresses: BTreeSet<IpAddr>) {
        if *self.tunnels.replication.own_addresses != addresses {
            self.tunnels.replication.own_addresses = Arc::new(addresses);
            self.tunnels.unpublished = true;
        }
    }

    /// The route's MTU may stem from ICMP too, so the minimum applies to it.
    pub(super) fn initial_path_mtu(&self, gateway: SocketAddr, route_mtu: RouteMtu<'_>) -> u16 {
        let route = route_mtu(gateway).map_or(u16::MAX, |mtu| mtu.max(self.settings.minimum_path_mtu));
        route.min(self.settings.path_mtu.unwrap_or(u16::MAX))
    }

    /// An Update has come, which is the time to try a wider MTU.
    pub(super) fn confirm_path(&mut self, now: Time, endpoints: Endpoints, route_mtu: RouteMtu<'_>) {
        let Some(tunnel) = self.tunnels.get_mut(endpoints.gateway) else {
            return;
        };
        let has_expired = fired(&mut tunnel.path_mtu_until, now);
        if tunnel.path_mtu_until.is_none() {
            tunnel.path_mtu_until = Some(now + PATH_MTU_LIFETIME);
        }
        let mut mtu = tunnel.path_mtu;
        if let Some(trouble) = &mut tunnel.trouble {
            trouble.unreachables = None;
            if let Some(mtu_before) = trouble.end_narrowing(now, has_expired) {
                mtu = mtu_before;
            }
        }
        if has_expired {
            mtu = self.initial_path_mtu(endpoints.gateway, route_mtu);
        }
        self.tunnels.set_path(endpoints.gateway, endpoints.local, mtu);
    }

    /// A link of ours may have become wider. [`Relay::review_mtus`] does the work.
    pub fn on_wider_link(&mut self) {
        self.mtu_review = Some(Bound::Unbounded);
    }

    /// Looks at the routes of some tunnels. Returns whether it has to be called again.
    pub fn review_mtus(&mut self, route_mtu: RouteMtu<'_>) -> bool {
        let Some(after) = self.mtu_review else { return false };
        let batch = self.tunnels.all().range((after, Bound::Unbounded)).take(REVIEW_BATCH);
        let gateways: Vec<_> = batch.map(|(&gateway, _)| gateway).collect();
        self.mtu_review = gateways.last().copied().map(Bound::Excluded);
        for gateway in gateways {
            self.review_mtu(gateway, route_mtu);
        }
        true
    }

    /// Raises a tunnel's MTU to that of its route, unless ICMP has lowered it.
    fn review_mtu(&mut self, gateway: SocketAddr, route_mtu: RouteMtu<'_>) {
        let Some(tunnel) = self.tunnels.get(gateway) else {
            return;
        };
        let is_narrowed = tunnel
            .trouble
            .as_ref()
            .is_some_and(|trouble| trouble.narrowing.is_some());
        if is_narrowed || route_mtu(gateway).is_none() {
            return;
        }
        let mtu = self.initial_path_mtu(gateway, route_mtu).max(tunnel.path_mtu);
        self.tunnels.set_path(gateway, tunnel.local, mtu);
    }

    pub fn on_bounce(&mut self, now: Time, gateway: SocketAddr, bounce: Bounce) {
        match bounce {
            // When our own link is too narrow for an IPv4 packet, the kernel names no port.
            Bounce::TooBig { mtu, local: true } if gateway.port() == 0 => self.narrow_all_ports(now, gateway.ip(), mtu),
            Bounce::TooBig { mtu, local: true } => {
                self.narrow(now, gateway, mtu);
            }
            Bounce::TooBig { mtu, local: false } if self.settings.path_mtu_discovery => {
                self.on_too_big(now, gateway, mtu);
            }
            Bounce::Unreachable | Bounce::PortClosed if self.settings.unreachable_limit > 0 => {
                self.on_unreachable(now, gateway, bounce == Bounce::PortClosed);
            }
            _ => {}
        }
    }

    fn narrow_all_ports(&mut self, now: Time, address: IpAddr, mtu: u32) {
        let ports = SocketAddr::new(address, 1)..=SocketAddr::new(address, u16::MAX);
        let gateways: Vec<_> = self.tunnels.all().range(ports).map(|(&gateway, _)| gateway).collect();
        for gateway in gateways {
            self.narrow(now, gateway, mtu);
        }
    }

    /// Returns the MTU from before, if that was wider.
    fn narrow(&mut self, now: Time, gateway: SocketAddr, mtu: u32) -> Option<u16> {
        let tunnel = self.tunnels.get_mut(gateway)?;
        let mtu = u16::try_from(mtu).ok()?;
        let before = tunnel.path_mtu;
        if mtu >= before {
            return None;
        }
        tunnel.path_mtu_until = Some(now + PATH_MTU_LIFETIME);
        let local = tunnel.local;
        self.tunnels.set_path(gateway, local, mtu);
        Some(before)
    }

    fn on_too_big(&mut self, now: Time, gateway: SocketAddr, mtu: u32) {
        let mtu = mtu.max(self.settings.minimum_path_mtu.into());
        let Some(before) = self.narrow(now, gateway, mtu) else {
            return;
        };
        let Some(trouble) = self.tunnels.trouble(gateway) else {
            return;
        };
        let mtu_before = trouble.narrowing.map_or(before, |earlier| earlier.mtu_before);
        trouble.narrowing = Some(Narrowing {
            mtu_before,
            at: now,
            too_big_before: trouble.meter.too_big.read(),
        });
    }

    fn on_unreachable(&mut self, now: Time, gateway: SocketAddr, port_closed: bool) {
        let limit = self.settings.unreachable_limit.into();
        let Some(trouble) = self.tunnels.trouble(gateway) else {
            return;
        };
        let is_gone = trouble.count_unreachable(now, port_closed, limit);
        if is_gone {
            self.tunnels.close(gateway);
            self.refuse(now, Reason::Unreachable, gateway, None);
        }
    }
}
