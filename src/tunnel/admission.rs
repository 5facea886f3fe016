//! Which flows may come out of a tunnel, and from whom.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mcastd_config::{Boundary, Family};
use portable_atomic::{AtomicU64, Ordering};
use rpds::RedBlackTreeMapSync;

use super::{ProviderTunnelId, TunnelBindings};
use crate::membership::SourceSet;
use crate::proxy::Channel;
use crate::wire::pim::all_pim_routers;

/// A count that a data-path thread adds to and control reads. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct Meter(Arc<AtomicU64>);

impl Meter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn read(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Clone, Debug)]
pub struct Admitted {
    pub peer: SocketAddr,
    /// The exceptions, where every source is wanted.
    pub blocked: SourceSet,
    pub packets: Meter,
    pub trial: Option<Box<Trial>>,
}

/// A second peer that is asked for the same flow, to see whether it has it.
#[derive(Clone, Debug)]
pub struct Trial {
    pub peer: SocketAddr,
    pub packets: Meter,
    /// Its packets are delivered for as long as the first peer's count stands at this.
    pub fills_in_at: Option<u64>,
}

/// What becomes of a packet of an admitted flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Deliver,
    Duplicate,
    WrongPeer,
}

impl Admitted {
    /// Counts a packet from this peer.
    pub fn take(&self, peer: SocketAddr) -> Verdict {
        if peer == self.peer {
            self.packets.add(1);
            return Verdict::Deliver;
        }
        let trial = match &self.trial {
            Some(trial) if trial.peer == peer => trial,
            _ => return Verdict::WrongPeer,
        };
        trial.packets.add(1);
        if trial.fills_in_at == Some(self.packets.read()) {
            Verdict::Deliver
        } else {
            Verdict::Duplicate
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Admission {
    flows: RedBlackTreeMapSync<(IpAddr, Option<IpAddr>), Admitted>,
    /// By family.
    pub lans: [Option<Arc<EmulatedLan>>; 2],
}

/// A VPN's tunnels with PIM on them. Every flow comes in from every PE, and PIM sorts them out as on a LAN.
#[derive(Debug)]
pub struct EmulatedLan {
    pub boundary: Boundary,
    /// The only tunnel that control packets may come on, if that is the same for all PEs.
    pub default_mdt: Option<ProviderTunnelId>,
}

impl Admission {
    /// A source of `None` stands for every source that has no entry of its own.
    pub fn insert(&mut self, group: IpAddr, source: Option<IpAddr>, admitted: Admitted) {
        self.flows.insert_mut((group, source), admitted);
    }

    pub fn remove(&mut self, Channel { group, source }: Channel) {
        self.flows.remove_mut(&(group, Some(source)));
    }

    pub fn remove_any_source(&mut self, group: IpAddr) {
        self.flows.remove_mut(&(group, None));
    }

    /// Counts a packet from a PE. `None` if it is not wanted.
    pub fn take_from_core(&self, channel: Channel, tunnel_id: ProviderTunnelId, pe: IpAddr) -> Option<Verdict> {
        let family = Family::of(channel.group);
        let Some(lan) = &self.lans[family as usize] else {
            let admitted = self.get(channel)?;
            // Nothing says who sent on an MP2MP LSP (RFC 7582 section 3.2.3).
            let peer = if pe == TunnelBindings::ANY_PE {
                admitted.peer
            } else {
                SocketAddr::new(pe, 0)
            };
            return Some(admitted.take(peer));
        };
        if let Some(admitted) = self.get(channel) {
            admitted.packets.add(1);
        }
        let is_control = channel.group == all_pim_routers(family) && lan.default_mdt.is_none_or(|mdt| mdt == tunnel_id);
        (is_control || !lan.boundary.stops(channel.group)).then_some(Verdict::Deliver)
    }

    pub fn remove_group(&mut self, group: IpAddr) {
        let keys: Vec<_> = self
            .flows
            .range((group, None)..)
            .map(|(&key, _)| key)
            .take_while(|&(other_group, _)| other_group == group)
            .collect();
        for key in keys {
            self.flows.remove_mut(&key);
        }
    }

    pub fn get(&self, Channel { group, source }: Channel) -> Option<&Admitted> {
        if let Some(admitted) = self.flows.get(&(group, Some(source))) {
            return Some(admitted);
        }
        let any_source = self.flows.get(&(group, None))?;
        if any_source.blocked.contains(source) {
            return None;
        }
        Some(any_source)
    }
}
