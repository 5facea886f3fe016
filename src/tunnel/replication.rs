//! Which tunnel ends get a copy of each flow.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZero;
use std::ops::Deref;
use std::sync::Arc;

use ipnet::IpNet;
use mcastd_config::{Acl, Family};
use rpds::RedBlackTreeMapSync;

use super::Meter;
use crate::membership::SourceSet;
use crate::proxy::Channel;
use crate::wire::ip::is_link_local;

/// What goes in front of each packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    bytes: [u8; 4],
    length: u8,
}

impl Header {
    pub fn new<const N: usize>(header: [u8; N]) -> Self {
        const { assert!(N <= 4) };
        let mut bytes = [0; 4];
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

/// The group, the source or `None` for every one, and the far end.
type Key = (IpAddr, Option<IpAddr>, SocketAddr);

/// Far ends that many flows share. Port 0 stands for GRE.
pub type Bundle = Arc<[(SocketAddr, Target)]>;

#[derive(Clone, Debug, Default)]
pub struct Replication {
    targets: RedBlackTreeMapSync<Key, Target>,
    bundles: RedBlackTreeMapSync<Channel, Bundle>,
    /// The index of the VRF device in which the sources are.
    pub vrf: Option<NonZero<u32>>,
    /// Applied to each flow, since a target for every source names none that could have been refused.
    pub policy: Option<Arc<Acl>>,
    /// The source of a flow in these ranges is told when its packets are too big.
    pub ssm_ranges: Arc<[IpNet]>,
    /// The box's addresses. As the sending host, we may fragment whatever comes from them.
    pub own_addresses: Arc<BTreeSet<IpAddr>>,
}

impl Replication {
    /// A far end has either one entry for every source of a group, or one for each source.
    pub fn insert(&mut self, group: IpAddr, source: Option<IpAddr>, peer: SocketAddr, target: Target) {
        self.targets.insert_mut((group, source, peer), target);
    }

    pub fn remove(&mut self, group: IpAddr, source: Option<IpAddr>, peer: SocketAddr) {
        self.targets.remove_mut(&(group, source, peer));
    }

    /// Moves a flow in one step, so that each packet takes either the old tunnel or the new.
    pub fn set_bundle(&mut self, channel: Channel, bundle: Option<Bundle>) {
        match bundle {
            Some(bundle) => self.bundles.insert_mut(channel, bundle),
            None => drop(self.bundles.remove_mut(&channel)),
        }
    }

    pub fn targets(&self, Channel { group, source }: Channel) -> impl Iterator<Item = (SocketAddr, &Target)> {
        let lowest = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        let under = move |wanted| {
            let entries = self.targets.range((group, wanted, lowest)..);
            entries
                .take_while(move |(key, _)| (key.0, key.1) == (group, wanted))
                .map(|(key, target)| (key.2, target))
        };
        let allowed = !Family::is_link_local_group(group)
            && !is_link_local(source)
            && self.policy.as_ref().is_none_or(|acl| acl.permits(source, group));
        let all = under(Some(source)).chain(under(None).filter(move |(_, target)| !target.blocked.contains(source)));
        let bundle = self
            .bundles
            .get(&Channel { group, source })
            .into_iter()
            .flat_map(|bundle| bundle.iter());
        all.chain(bundle.map(|(peer, target)| (*peer, target)))
            .take_while(move |_| allowed)
    }
}
