//! Which tunnel ends get a copy of each flow.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZero;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use mcastd_config::{Acl, Boundary, Family};
use rpds::RedBlackTreeMapSync;

use super::{Branch, Branches, Imposition, Meter};
use crate::membership::SourceSet;
use crate::proxy::Channel;
use crate::wire::ip::is_link_local;

/// What goes in front of each packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    bytes: [u8; Self::MAX_LEN],
    length: u8,
}

impl Header {
    pub const MAX_LEN: usize = 8;

    pub fn new<const N: usize>(header: [u8; N]) -> Self {
        const { assert!(N <= Self::MAX_LEN) };
        let mut bytes = [0; Self::MAX_LEN];
        bytes[..N].copy_from_slice(&header);
        Self { bytes, length: N as u8 }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    /// Our own end.
    pub local: IpAddr,
    pub header: Header,
    /// The largest packet that fits inside.
    pub mtu: u16,
    /// The exceptions, where every source is wanted.
    pub blocked: SourceSet,
    /// Only for a far end of which ICMP has complained.
    pub meter: Option<TunnelMeter>,
}

/// What the data path counts of one far end. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct TunnelMeter(Arc<TunnelCounts>);

#[derive(Debug, Default)]
pub struct TunnelCounts {
    /// A run of datagrams that the kernel is handed as one counts once, since it may bounce as one.
    pub messages: Meter,
    pub too_big: Meter,
}

impl Deref for TunnelMeter {
    type Target = TunnelCounts;

    fn deref(&self) -> &TunnelCounts {
        &self.0
    }
}

impl PartialEq for TunnelMeter {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for TunnelMeter {}

/// Ordered so that the far ends of a flow lie together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    group: IpAddr,
    /// `None` for every source.
    source: Option<IpAddr>,
    peer: SocketAddr,
}

/// Far ends that many flows share. Port 0 stands for GRE.
pub type Targets = Arc<[(SocketAddr, Target)]>;

/// Where a provider tunnel takes a flow.
#[derive(Clone, Debug)]
pub enum Endpoints {
    Addressed(Targets),
    Labelled(Arc<Imposition>),
}

/// For what the kernel routes into a VPN's device before, or without, a flow being bound to a tunnel.
#[derive(Debug)]
pub struct DefaultTunnel {
    pub endpoints: Endpoints,
    /// Of the data. `None` if no data may go.
    pub boundary: Option<Boundary>,
    /// Our own packets to ALL-PIM-ROUTERS, if they are to go.
    pub control: Option<Channel>,
}

impl DefaultTunnel {
    fn carries(&self, channel: Channel) -> bool {
        let is_within = |boundary: &Boundary| !boundary.stops(channel.group);
        self.control == Some(channel) || self.boundary.as_ref().is_some_and(is_within)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Replication {
    targets: RedBlackTreeMapSync<Key, Target>,
    provider_tunnels: RedBlackTreeMapSync<Channel, Endpoints>,
    /// Those of all VPNs.
    pub branches: Branches,
    /// By family.
    pub defaults: [Option<Arc<DefaultTunnel>>; 2],
    /// The index of the VRF device in which the sources are.
    pub vrf: Option<NonZero<u32>>,
    /// Applied to each flow, since a target for every source names none that could have been refused.
    pub policy: Option<Arc<Acl>>,
    /// The source of a flow in these ranges is told when its packets are too big.
    pub ssm_ranges: Arc<[IpNet]>,
    /// The box's addresses. As the sending host, we may fragment whatever comes from them.
    pub own_addresses: Arc<BTreeSet<IpAddr>>,
    /// How long a packet may wait for others.
    pub max_hold_time: Duration,
}

impl Replication {
    /// A far end has either one entry for every source of a group, or one for each source.
    pub fn insert(&mut self, group: IpAddr, source: Option<IpAddr>, peer: SocketAddr, target: Target) {
        self.targets.insert_mut(Key { group, source, peer }, target);
    }

    pub fn remove(&mut self, group: IpAddr, source: Option<IpAddr>, peer: SocketAddr) {
        self.targets.remove_mut(&Key { group, source, peer });
    }

    /// Moves a flow in one step, so that each packet takes either the old tunnel or the new.
    pub fn set_endpoints(&mut self, channel: Channel, endpoints: Option<Endpoints>) {
        if let Some(endpoints) = endpoints {
            self.provider_tunnels.insert_mut(channel, endpoints);
        } else {
            self.provider_tunnels.remove_mut(&channel);
        }
    }

    pub fn branches_of(&self, channel: Channel) -> &[Branch] {
        match self.endpoints_of(channel) {
            Some(Endpoints::Labelled(imposition)) if self.permits(channel) => {
                self.branches.get(&**imposition).map_or(&[], Vec::as_slice)
            }
            _ => &[],
        }
    }

    pub fn targets(&self, channel: Channel) -> impl Iterator<Item = (SocketAddr, &Target)> {
        let Channel { group, source } = channel;
        let of_this_source = self.entries(group, Some(source));
        let of_every_source = self
            .entries(group, None)
            .filter(move |(_, target)| !target.blocked.contains(source));
        let of_provider_tunnel = self
            .provider_targets_of(channel)
            .iter()
            .map(|(peer, target)| (*peer, target));
        let all = of_this_source.chain(of_every_source).chain(of_provider_tunnel);

        // An early return would need a boxed iterator, and so an allocation for each flow of a batch.
        let limit = if self.permits(channel) { usize::MAX } else { 0 };
        all.take(limit)
    }

    fn permits(&self, Channel { group, source }: Channel) -> bool {
        if Family::is_link_local_group(group) || is_link_local(source) {
            let channel = Channel { group, source };
            return self
                .default_for(channel)
                .is_some_and(|tunnel| tunnel.control == Some(channel));
        }
        self.policy.as_ref().is_none_or(|acl| acl.permits(source, group))
    }

    fn entries(&self, group: IpAddr, source: Option<IpAddr>) -> impl Iterator<Item = (SocketAddr, &Target)> {
        let first = Key {
            group,
            source,
            peer: SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)),
        };
        self.targets
            .range(first..)
            .take_while(move |(key, _)| key.group == group && key.source == source)
            .map(|(key, target)| (key.peer, target))
    }

    fn provider_targets_of(&self, channel: Channel) -> &[(SocketAddr, Target)] {
        match self.endpoints_of(channel) {
            Some(Endpoints::Addressed(targets)) => targets,
            Some(Endpoints::Labelled(_)) | None => &[],
        }
    }

    fn endpoints_of(&self, channel: Channel) -> Option<&Endpoints> {
        let bound = self.provider_tunnels.get(&channel);
        bound.or_else(|| Some(&self.default_for(channel)?.endpoints))
    }

    fn default_for(&self, channel: Channel) -> Option<&DefaultTunnel> {
        let tunnel = self.defaults[Family::of(channel.group) as usize].as_deref()?;
        tunnel.carries(channel).then_some(tunnel)
    }
}
