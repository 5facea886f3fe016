//! Copies the provider edge's state out for the control socket.

use super::Mvpn;
use super::error::Error;
use super::site::{Site, Vrf};
use crate::daemon::kernel::device::Device;
use crate::mvpn::VpnId;
use crate::state::{MvpnStatus, VpnStatus};

impl Mvpn {
    /// A lookup that fails in a VRF's table goes on in the main one, unless a default route ends it.
    fn reaches_core(&self, vrf: Vrf) -> bool {
        let (Some(neighbor), Some(core)) = (self.settings.neighbors.first(), &self.core.link) else {
            return false;
        };
        mcastd_netlink::link_towards(neighbor.address, Some(vrf.index)) == Some(core.index)
    }

    fn vpn_status(&self, id: VpnId, site: &Site) -> VpnStatus {
        let fault = match &site.fault {
            Some(fault) => Some(fault.to_string()),
            None if site.has_too_many_prefixes => Some(Error::TooManyPrefixes.to_string()),
            None => None,
        };
        let device_drops = site.device.as_ref().map_or(0, Device::drops);
        VpnStatus {
            id,
            name: site.name.clone(),
            interface: site.device_name.clone(),
            table: site.vrf.map(|vrf| vrf.table),
            reaches_core: site.vrf.is_some_and(|vrf| self.reaches_core(vrf)),
            fault,
            instances: self.logic.instances(id),
            data: site.meters.read(device_drops),
        }
    }

    pub fn status(&self) -> MvpnStatus {
        let mut vpns: Vec<_> = self.sites.iter().map(|(&id, site)| self.vpn_status(id, site)).collect();
        vpns.sort_by(|one, other| one.name.cmp(&other.name));
        let mut faults: Vec<_> = self.faults.iter().map(Error::to_string).collect();
        if let Some(fault) = &self.join_fault {
            faults.push(fault.to_string());
        }
        faults.extend(self.mpls.unresolved_neighbors().map(|fault| fault.to_string()));
        MvpnStatus {
            router_id: self.settings.identity.router_id,
            faults,
            core_link: self.core.link.as_ref().map(|link| link.name.clone()),
            core_groups: self.core.groups.len(),
            refused_connections: self.sessions.refused,
            dropped: self.core.meters.read(),
            neighbors: self.logic.speaker.neighbors(),
            mpls: self.logic.mpls().status(),
            vpns,
        }
    }
}
