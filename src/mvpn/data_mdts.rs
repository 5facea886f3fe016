//! Selective tunnels without BGP: the MDT Joins that we have heard, and when ours are due (RFC 6037 section 6.2).

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use mcastd_config::{Tracking, TunnelType};
use serde::{Deserialize, Serialize};

use super::selective::Selective;
use super::vrf::Vrf;
use crate::proxy::Channel;
use crate::time::{Deadlines, Time, earliest, fired};
use crate::wire::bgp::{Attributes, Nlri, Pmsi, SelectiveRoute, Selector, Tunnel};
use crate::wire::mdt::MdtJoin;

const MDT_INTERVAL: Duration = Duration::from_secs(60);
pub(super) const MDT_DATA_TIMEOUT: Duration = Duration::from_secs(180);
/// Of all other PEs together.
const MAX_HEARD: usize = 1 << 16;

/// Part of the restart state's format.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct DataMdt {
    pub channel: Channel,
    pub pe: IpAddr,
}

/// With its provider group and its expiry.
pub(super) type HeardMdt = (DataMdt, Ipv4Addr, Time);

impl DataMdt {
    /// The S-PMSI A-D route that would say the same. With our own RD, so that two VPNs never seem to share a tunnel.
    pub fn nlri(self, vrf: &Vrf) -> Nlri {
        Nlri::Selective(SelectiveRoute {
            root: self.pe,
            selector: Selector::exactly(self.channel.source, self.channel.group),
            rd: vrf.setup.rd,
        })
    }

    /// A TLV does not say which kind of tree it is, so our own pools and the core's SSM range have to.
    pub fn attributes(self, vrf: &Vrf, group: Ipv4Addr) -> Arc<Attributes> {
        let group = IpAddr::from(group);
        let mut items = vrf.settings().selective.items.iter();
        let kind = match items.find(|item| item.pool.is_some_and(|pool| pool.contains(&group))) {
            Some(item) => item.kind,
            None if vrf.setup.core_ssm_range.contains(group) => TunnelType::PimSsm,
            None => TunnelType::PimSm,
        };
        vrf.attributes_of_tree(self.pe, Tunnel::tree(kind, self.pe, group))
    }
}

impl Vrf {
    pub fn attributes_of_tree(&self, root: IpAddr, tunnel: Tunnel) -> Arc<Attributes> {
        let pmsi = Some(Pmsi {
            tracking: Tracking::Off,
            label: 0,
            tunnel,
        });
        Arc::new(Attributes {
            pmsi,
            ..Attributes::new(root, [])
        })
    }

    pub fn has_mdt_joins(&self) -> bool {
        self.settings().discovery.has_mdt_joins()
    }
}

#[derive(Default)]
pub(super) struct DataMdts {
    /// Each with its provider group and expiry.
    heard: BTreeMap<DataMdt, (Ipv4Addr, Time)>,
    expiries: Deadlines<DataMdt>,
    /// Our own that are to be announced.
    pub due: BTreeSet<Selector>,
    /// When all of them are.
    announce_at: Option<Time>,
}

impl DataMdts {
    /// Returns false if there is no room.
    pub fn hear(&mut self, (mdt, group, expiry): HeardMdt) -> bool {
        if self.heard.len() >= MAX_HEARD && !self.heard.contains_key(&mdt) {
            return false;
        }
        let old = self.heard.insert(mdt, (group, expiry));
        self.expiries
            .reschedule(mdt, old.map(|(_, expiry)| expiry), Some(expiry));
        true
    }

    pub fn heard(&self) -> Vec<HeardMdt> {
        self.heard
            .iter()
            .map(|(&mdt, &(group, expiry))| (mdt, group, expiry))
            .collect()
    }

    pub fn pop_expired(&mut self, now: Time) -> Option<DataMdt> {
        let mdt = self.expiries.pop_due(now)?;
        self.heard.remove(&mdt);
        Some(mdt)
    }

    /// A PE that has just come would otherwise lack the flows until the next interval.
    pub fn announce_all(&mut self) {
        self.announce_at = Some(Time::START);
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.expiries.next(), self.announce_at])
    }

    /// The packets that are due on the default MDT.
    pub fn take_announcements(&mut self, now: Time, vrf: &Vrf, selective: &Selective) -> Vec<Vec<u8>> {
        let mut due = std::mem::take(&mut self.due);
        if !vrf.has_mdt_joins() || selective.tunnels.is_empty() {
            self.announce_at = None;
            return Vec::new();
        }
        if fired(&mut self.announce_at, now) {
            due.extend(selective.tunnels.keys());
        }
        self.announce_at.get_or_insert(now + MDT_INTERVAL);
        let join_of = |selector: Selector| {
            let IpAddr::V4(provider_group) = selective.tunnels.get(&selector)?.pmsi.tunnel.group()? else {
                return None;
            };
            Some(MdtJoin {
                source: selector.source?,
                group: selector.group?,
                provider_group,
            })
        };
        let joins: Vec<_> = due.into_iter().filter_map(join_of).collect();
        MdtJoin::encode_all(vrf.settings().address_on_tunnel(vrf.address()), &joins)
    }
}
