//! Where labelled frames go, and what the labels mean that come.

use std::sync::Arc;

use mcastd_config::BitStringLength;
use rpds::RedBlackTreeMapSync;

use super::ProviderTunnelId;
use crate::wire::bgp::Bfr;
use crate::wire::mpls::{Lsp, Popped};
use crate::wire::{DecodeError, bier};

/// How a flow is to be labelled. Its branches are looked up apart, so that the flow's entry stays as they change.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Imposition {
    Lsp { lsp: Lsp, upstream_label: Option<u32> },
    Bier(BierImposition),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BierImposition {
    pub bfir: Bfr,
    pub length: BitStringLength,
    pub upstream_label: u32,
    pub entropy: u32,
    pub bfers: Arc<[Bfr]>,
}

/// One copy of each packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Branch {
    pub link: u32,
    pub next_hop: [u8; 6],
    /// All between the Ethernet header and the packet.
    pub header: Vec<u8>,
    /// The largest packet that fits behind it.
    pub mtu: u16,
}

pub type Branches = RedBlackTreeMapSync<Imposition, Vec<Branch>>;

/// What one of our labels stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disposition {
    Lsp(Lsp),
    /// `bit` is ours in the label's set.
    Bier {
        sub_domain: u8,
        length: BitStringLength,
        bit: u16,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Dispositions(pub RedBlackTreeMapSync<u32, Disposition>);

impl Dispositions {
    /// The tunnel that a frame came on, and the packet inside. `Foreign` if it is not for us.
    pub fn decapsulate<'a>(&self, frame: &'a [u8]) -> Result<(ProviderTunnelId, &'a [u8]), DecodeError> {
        let top = Popped::read(frame)?;
        match *self.0.get(&top.label).ok_or(DecodeError::Foreign)? {
            Disposition::Lsp(lsp) => {
                let (upstream_label, packet) = top.upstream_label()?;
                Ok((ProviderTunnelId::Lsp(lsp, upstream_label), packet))
            }
            Disposition::Bier { .. } if !top.is_bottom => Err(DecodeError::Malformed),
            Disposition::Bier {
                sub_domain,
                length,
                bit,
            } => {
                let packet = bier::Packet::read(top.rest, length)?;
                if !packet.has_bit(bit) {
                    return Err(DecodeError::Foreign);
                }
                let tunnel_id = ProviderTunnelId::Bier {
                    sub_domain,
                    bfir_id: packet.bfir_id,
                    upstream_label: packet.upstream_label,
                };
                Ok((tunnel_id, packet.payload))
            }
        }
    }
}
