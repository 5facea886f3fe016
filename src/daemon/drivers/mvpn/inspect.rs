//! Copies the provider edge's state out for the control socket.

use super::Mvpn;
use super::site::Vrf;
use crate::daemon::kernel::device::Device;
use crate::state::{MvpnStatus, VpnStatus};

impl Mvpn {
    /// A lookup that fails in a VRF's table goes on in the main one, unless a default route ends it.
    fn reaches_core(&self, vrf: Vrf) -> bool {
        let neighbor = self.settings.neighbors.first();
        let link = neighbor.and_then(|neighbor| mcastd_netlink::link_towards(neighbor.address, Some(vrf.index)));
        link.is_some_and(|link| self.core.link.as_ref().is_some_and(|core| core.index == link))
    }

    pub fn status(&self) -> MvpnStatus {
        let vpns = self.sites.iter().map(|(&id, site)| {
            let crowded = "its VRF has more than 65,536 prefixes, and the rest is not announced; aggregate them";
            VpnStatus {
                id,
                name: site.name.clone(),
                interface: site.device_name.clone(),
                table: site.vrf.map(|vrf| vrf.table),
                reaches_core: site.vrf.is_some_and(|vrf| self.reaches_core(vrf)),
                fault: site
                    .fault
                    .clone()
                    .or(site.has_too_many_prefixes.then(|| crowded.into())),
                instances: self.logic.instances(id),
                data: site.meters.read(site.device.as_ref().map_or(0, Device::drops)),
            }
        });
        let mut vpns: Vec<_> = vpns.collect();
        vpns.sort_by(|a, b| a.name.cmp(&b.name));
        MvpnStatus {
            router_id: self.settings.identity.router_id,
            faults: self.faults.iter().chain(&self.join_fault).cloned().collect(),
            core_link: self.core.link.as_ref().map(|link| link.name.clone()),
            core_groups: self.core.groups.len(),
            refused_connections: self.sessions.refused,
            dropped: self.core.meters.read(),
            neighbors: self.logic.speaker.neighbors(),
            vpns,
        }
    }
}
