//! One VPN's side of the operating system: its VRF, its device, and the thread that sends what the site routes there.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::num::NonZero;
use std::sync::Arc;

use ipnet::IpNet;
use mcastd_config::{Family, Vpn};
use mcastd_netlink::Links;

use super::error::Error;
use super::site_pim::SitePim;
use crate::daemon::drivers::exchange::Exchanges;
use crate::daemon::kernel::device::Device;
use crate::daemon::kernel::store::Store;
use crate::daemon::kernel::sysctl;
use crate::datapath::{Meters, Published, Replicator, Sockets};
use crate::tunnel::{Admission, Branches, Replication};
use crate::wire::ip::is_ipv6_link_local;

/// The data path then decides what is too big, since it knows each tunnel.
const DEVICE_MTU: u32 = 65535;
const MAX_PREFIXES: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Vrf {
    pub index: u32,
    pub table: u32,
}

#[derive(Default)]
pub(super) struct Site {
    pub name: String,
    pub device_name: String,
    /// First, so that it ends before its device closes.
    replicator: Option<Replicator>,
    pub device: Option<Device>,
    pub vrf: Option<Vrf>,
    replication: Published<Replication>,
    pub admission: Admission,
    pub meters: Meters,
    pub pim: BTreeMap<Family, SitePim>,
    pub fault: Option<Error>,
    pub has_too_many_prefixes: bool,
}

impl Site {
    pub fn configure(&mut self, vpn: &Vpn, exchanges: &Exchanges) {
        let is_wanted = |family| vpn.families.iter().any(|wanted| wanted.family == family);
        self.pim.retain(|&family, _| is_wanted(family));
        for settings in &vpn.families {
            let family = settings.family;
            let new = || SitePim::new(family, exchanges.pe_end(&vpn.name, family));
            self.pim.entry(family).or_insert_with(new).configure(settings);
        }
        self.name.clone_from(&vpn.name);
        if self.device_name != vpn.device {
            self.replicator = None;
            self.device = None;
            self.device_name.clone_from(&vpn.device);
        }
    }

    pub fn stop_sending(&mut self) {
        self.replicator = None;
    }

    pub fn replicate(&self, mut table: Replication) {
        table.vrf = self.vrf.and_then(|vrf| NonZero::new(vrf.index));
        self.replication.store(Arc::new(table));
    }

    pub fn set_branches(&self, branches: &Branches) {
        let mut table = Replication::clone(&self.replication.load());
        table.branches.clone_from(branches);
        self.replicate(table);
    }

    /// An absent VRF is waited for. `taken` has the tables of the other VPNs.
    pub fn provide(&mut self, links: &Links, taken: &mut BTreeSet<u32>, store: &mut Store) -> Result<(), Error> {
        let vrf = links.vrf(&self.name).map(|(link, table)| Vrf {
            index: link.index,
            table,
        });
        let is_shared = match vrf {
            Some(vrf) => !taken.insert(vrf.table),
            None => false,
        };
        if let Some(device) = &self.device
            && (is_shared || !device.exists())
        {
            self.device = None;
            self.replicator = None;
        }
        if is_shared {
            self.vrf = None;
            return Err(Error::SharedTable { vrf: self.name.clone() });
        }

        let has_moved = self.vrf != vrf;
        self.vrf = vrf;
        let Some(vrf) = vrf else { return Ok(()) };
        if has_moved {
            self.replicate(Replication::clone(&self.replication.load()));
        }

        let is_new = self.device.is_none();
        let device = match &mut self.device {
            Some(device) => device,
            vacant => vacant.insert(Device::obtain(&self.device_name, store)?),
        };
        let is_outside_vrf = links
            .get(device.index)
            .is_some_and(|link| link.vrf_table != Some(vrf.table));
        if is_new || has_moved || is_outside_vrf {
            device.set_up(DEVICE_MTU, Some(vrf.index))?;
        }
        Ok(())
    }

    pub fn follow_device(&mut self, links: &Links, store: &mut Store) -> Result<(), Error> {
        let device = self.device.as_ref().and_then(|device| links.get(device.index));
        for pim in self.pim.values_mut() {
            pim.follow(device, store).map_err(Error::TunnelSockets)?;
        }
        Ok(())
    }

    pub fn start_sending(&mut self, sockets: &Sockets) -> Result<(), Error> {
        if let (Some(device), Some(_), None) = (&self.device, self.vrf, &self.replicator) {
            // One thread, so that no packet is sent on both tunnels or on neither when a flow switches.
            let threads = 1;
            let tun = Arc::clone(&device.tun);
            let replicator = Replicator::spawn(tun, sockets, &self.replication, &self.meters, threads)?;
            self.replicator = Some(replicator);
        }
        Ok(())
    }

    /// udev switches the filter on for each new device, and the VRF has no route to the other sites' sources.
    pub fn lift_source_filter(&self, links: &Links) {
        let (Some(device), Some(vrf)) = (&self.device, self.vrf) else {
            return;
        };
        let is_enabled = links.get(device.index).is_some_and(|link| link.enabled);
        if is_enabled && sysctl(Family::Ipv4, &self.device_name, "rp_filter").is_some_and(|mode| mode != 0) {
            // `doctor` reports a filter that stays.
            let _ = device.set_up(DEVICE_MTU, Some(vrf.index));
        }
    }

    /// A route that leaves the VRF is one to another site. So may be a learnt one through a link that is not among the
    /// `served` ones, such as a unicast overlay's.
    pub fn prefixes(
        &mut self,
        family: Family,
        links: &Links,
        served: &BTreeSet<(Family, u32)>,
    ) -> io::Result<BTreeSet<IpNet>> {
        let mut prefixes = BTreeSet::new();
        let (Some(Vrf { table, .. }), Some(device)) = (self.vrf, &self.device) else {
            return Ok(prefixes);
        };
        mcastd_netlink::unicast_routes(family == Family::Ipv6, table, |route| {
            let prefix = route.prefix;
            let in_vrf = links
                .get(route.link)
                .is_some_and(|link| link.running && link.vrf_table == Some(table));
            let is_served = served.contains(&(family, route.link));
            let leads_to_site = route.link != device.index && (is_served || !route.is_learnt);
            let is_routable = !prefix.addr().is_multicast() && !is_ipv6_link_local(prefix.addr());
            if !in_vrf || !leads_to_site || !is_routable {
                return;
            }
            if prefixes.len() < MAX_PREFIXES {
                prefixes.insert(prefix);
            } else {
                self.has_too_many_prefixes = true;
            }
        })?;
        Ok(prefixes)
    }
}
