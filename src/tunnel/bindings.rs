//! Which VPN a packet from the core belongs to, and which PE sent it.

use std::net::{IpAddr, Ipv4Addr};

use rpds::RedBlackTreeMapSync;

use crate::membership::Few;
use crate::wire::mpls::Lsp;

/// What a provider tunnel is known by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ProviderTunnelId {
    Label(u32),
    Group(IpAddr),
    /// With an upstream-assigned label, as the next may be.
    SharedGroup(IpAddr, u32),
    Lsp(Lsp, Option<u32>),
    Bier {
        sub_domain: u8,
        bfir_id: u16,
        upstream_label: u32,
    },
}

impl ProviderTunnelId {
    pub fn of_group(group: IpAddr, upstream_label: Option<u32>) -> Self {
        match upstream_label {
            Some(label) => Self::SharedGroup(group, label),
            None => Self::Group(group),
        }
    }

    pub fn group(self) -> Option<IpAddr> {
        match self {
            Self::Group(group) | Self::SharedGroup(group, _) => Some(group),
            Self::Label(_) | Self::Lsp(..) | Self::Bier { .. } => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Arrival {
    /// The VPN's number on this PE.
    pub vpn: u16,
    /// The PE's address in BGP, which need not be the one that it sends from.
    pub root: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnknownBinding {
    Tunnel,
    Pe,
}

#[derive(Clone, Debug, Default)]
pub struct TunnelBindings(RedBlackTreeMapSync<(ProviderTunnelId, IpAddr), Few<Arrival>>);

impl TunnelBindings {
    /// As a sender, it stands for all but the root of its arrivals, which is then this PE.
    ///
    /// It is also the sender of every labelled frame, and the root of what comes on an MP2MP LSP.
    pub const ANY_PE: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

    fn of_any_pe(&self, tunnel_id: ProviderTunnelId, sender: IpAddr) -> Option<&[Arrival]> {
        let arrivals = self.0.get(&(tunnel_id, Self::ANY_PE))?;
        arrivals
            .iter()
            .all(|arrival| arrival.root != sender)
            .then_some(arrivals)
    }

    pub fn set(&mut self, tunnel_id: ProviderTunnelId, sender: IpAddr, arrivals: Few<Arrival>) {
        if arrivals.is_empty() {
            self.0.remove_mut(&(tunnel_id, sender));
        } else {
            self.0.insert_mut((tunnel_id, sender), arrivals);
        }
    }

    pub fn knows(&self, tunnel_id: ProviderTunnelId) -> bool {
        let first = (tunnel_id, IpAddr::from(Ipv4Addr::UNSPECIFIED));
        match self.0.range(first..).next() {
            Some((&(found, _), _)) => found == tunnel_id,
            None => false,
        }
    }

    /// There are several only where several VRFs of this PE import one route.
    pub fn get(&self, tunnel_id: ProviderTunnelId, sender: IpAddr) -> Result<&[Arrival], UnknownBinding> {
        match self.0.get(&(tunnel_id, sender)) {
            Some(arrivals) => Ok(&arrivals[..]),
            None if let Some(arrivals) = self.of_any_pe(tunnel_id, sender) => Ok(arrivals),
            None if self.knows(tunnel_id) => Err(UnknownBinding::Pe),
            None => Err(UnknownBinding::Tunnel),
        }
    }
}
