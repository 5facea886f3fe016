//! The provider edge, joined to its connections, devices and threads.

mod core;
mod error;
mod hairpin;
mod inspect;
mod life;
mod mpls;
mod routes;
mod sessions;
mod site;
mod site_pim;
mod speaker;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use mcastd_config::{Bgp, Config, Family};
use mcastd_netlink::{Links, RouteMonitor};
use tokio::io::unix::AsyncFd;
use tracing::warn;

use self::core::Core;
use self::error::Error;
pub use self::life::MvpnDriver;
use self::mpls::MplsDriver;
use self::sessions::Sessions;
use self::site::Site;
use self::site_pim::SitePim;
use crate::bgp::Speaker;
use crate::built;
use crate::daemon::drivers::exchange::Exchanges;
use crate::daemon::drivers::proxy::ProxyDriver;
use crate::daemon::drivers::{Ending, Fault};
use crate::daemon::kernel::store::Store;
use crate::daemon::kernel::{notify, watch};
use crate::daemon::management::log::{RateLimit, Topic};
use crate::datapath::{Ingress, VpnDevice};
use crate::mvpn::{Action, ProviderEdge, SavedEdge, VpnId};
use crate::proxy::Channel;
use crate::state::TableId;
use crate::time::{Time, earliest, fired};
use crate::tunnel::TunnelBindings;

/// For what netlink does not tell us of: routes that go with their link, rules, and a filter on a VPN's device.
const REVIEW_INTERVAL: Duration = Duration::from_secs(2);

pub struct Mvpn {
    logic: ProviderEdge,
    settings: Bgp,
    sessions: Sessions<Speaker>,
    mpls: MplsDriver,
    sites: BTreeMap<VpnId, Site>,
    exchanges: Exchanges,
    core: Core,
    bindings: TunnelBindings,
    customer_links: Arc<BTreeSet<u32>>,
    routes: Option<AsyncFd<RouteMonitor>>,
    /// The VPNs whose prefixes may have changed.
    unread: BTreeSet<VpnId>,
    next_reading: Time,
    review_at: Option<Time>,
    /// False until the first advance. Threads that start before it would drop what has queued up during a restart.
    has_tables: bool,
    /// Of the listener and the sockets.
    faults: Vec<Error>,
    join_fault: Option<Error>,
    log: RateLimit,
}

impl Mvpn {
    fn new(now: Time, bgp: &Bgp, config: &Config, exchanges: &Exchanges) -> Self {
        let mut logic = ProviderEdge::new(now, bgp, &config.vpns, fastrand::u64(..));
        // Without a descriptor store, the tunnels end with the process.
        if notify::has_manager() {
            logic.speaker.preserve_forwarding();
        }
        Self {
            logic,
            settings: bgp.clone(),
            sessions: Sessions::new(),
            mpls: MplsDriver::new(),
            sites: BTreeMap::new(),
            exchanges: exchanges.clone(),
            core: Core::default(),
            bindings: TunnelBindings::default(),
            customer_links: Arc::default(),
            routes: None,
            unread: BTreeSet::new(),
            next_reading: now,
            review_at: None,
            has_tables: false,
            faults: Vec::new(),
            join_fault: None,
            log: RateLimit::default(),
        }
    }

    fn resume(&mut self, now: Time, saved: SavedEdge) {
        let vpns: Vec<_> = self.logic.vpns().map(|(_, vpn)| vpn.clone()).collect();
        self.logic.resume(now, &self.settings, &vpns, saved);
        self.provide_sites();
    }

    fn provide_sites(&mut self) {
        // First, since a VPN may come back under another number.
        let names: BTreeMap<_, _> = self.logic.vpns().map(|(id, vpn)| (id, &vpn.name)).collect();
        self.sites.retain(|id, _| names.contains_key(id));
        for (id, site) in &mut self.sites {
            if site.name != *names[id] {
                site.pim.clear();
            }
        }
        for (id, vpn) in self.logic.vpns() {
            self.sites.entry(id).or_default().configure(vpn, &self.exchanges);
        }
        let are_sockets_useful = !self.sites.is_empty() && self.core.local() == Some(self.settings.identity.address);
        if !are_sockets_useful && self.core.close_sockets() {
            for site in self.sites.values_mut() {
                site.stop_sending();
            }
        }
        self.publish_ingress();
    }

    pub fn stop(&mut self, now: Time, ending: Ending) {
        match ending {
            Ending::HandOver => self.logic.speaker.hand_over(now),
            Ending::Leave => {
                self.logic.speaker.stop(now);
                self.core.pim_links.clear();
                if let Err(error) = hairpin::remove() {
                    warn!("cannot delete {}: {error}", hairpin::HOST_END);
                }
            }
        }
        for action in self.logic.speaker.advance(now) {
            self.execute_bgp(now, action);
        }
        if built::MPLS {
            let logic = self.logic.mpls_mut();
            logic.ldp.stop(now);
            // RSVP's state is soft, and the next process goes on refreshing it.
            if matches!(ending, Ending::Leave) {
                logic.rsvp.stop();
            }
            let (_, messages) = self.mpls.advance(now, logic);
            self.mpls.execute(now, messages, logic, &mut self.log);
        }
    }

    /// Makes whatever device, socket or thread is missing. Returns what failed.
    pub fn follow_links(&mut self, now: Time, links: &Links, store: &mut Store) -> Vec<Fault> {
        self.faults.clear();
        if let Err(error) = self.listen_for_bgp() {
            self.faults.push(error);
        }
        self.review(now, links);
        if let Err(error) = self.provide_core(store) {
            self.faults.push(error);
        }
        if built::MPLS {
            let family = Family::of(self.settings.identity.address);
            self.faults
                .extend(self.mpls.follow_links(now, self.logic.mpls_mut(), family, links, store));
        }
        self.provide_devices(links, store);
        self.unread.extend(self.sites.keys());
        let in_vrfs = links.iter().filter(|link| link.vrf_table.is_some());
        self.customer_links = Arc::new(in_vrfs.map(|link| link.index).collect());
        self.publish_ingress();
        if self.has_tables {
            self.start_threads();
        }

        let of_sites = self.sites.values().filter_map(|site| site.fault.as_ref());
        self.faults.iter().chain(of_sites).map(Fault::new).collect()
    }

    fn provide_core(&mut self, store: &mut Store) -> Result<(), Error> {
        if self.sites.is_empty() {
            self.routes = None;
            return Ok(());
        }
        if self.routes.is_none() {
            self.routes = Some(watch(RouteMonitor::open()?)?);
        }
        self.core.provide_sockets(self.settings.identity.address, store)
    }

    fn provide_devices(&mut self, links: &Links, store: &mut Store) {
        // A VPN that runs keeps its table against one that comes later.
        let mut sites: Vec<_> = self.sites.values_mut().collect();
        sites.sort_by_key(|site| site.vrf.is_none());
        let mut taken = BTreeSet::new();
        for site in sites {
            let provided = site.provide(links, &mut taken, store);
            site.fault = provided.and(site.follow_device(links, store)).err();
        }
    }

    fn start_threads(&mut self) {
        if let Err(error) = self.core.start_receiving() {
            self.faults.push(error);
        }
        if built::MPLS
            && let Err(fault) = self.mpls.start_receiving(&self.core)
        {
            self.faults.push(fault);
        }
        let Some(sockets) = self.core.sockets() else { return };
        for site in self.sites.values_mut() {
            if site.fault.is_none() {
                site.fault = site.start_sending(sockets).err();
            }
        }
    }

    fn review(&mut self, now: Time, links: &Links) {
        let joined = self.core.follow_link(&self.settings, !self.sites.is_empty(), links);
        self.note_joins(now, joined);
        self.doubt_next_hops();
        if let Some(link) = &self.core.link {
            self.logic.set_core_mtu(link.mtu.try_into().unwrap_or(u16::MAX));
        }
        for site in self.sites.values() {
            site.lift_source_filter(links);
        }
        self.review_at = if self.sites.is_empty() {
            None
        } else {
            Some(now + REVIEW_INTERVAL)
        };
    }

    fn note_joins(&mut self, now: Time, outcome: Result<(), Error>) {
        self.join_fault = outcome.err();
        if let Some(fault) = &self.join_fault
            && self.log.allows(now, Topic::Device)
        {
            warn!("{fault}");
        }
    }

    fn publish_ingress(&self) {
        let mut vpns = BTreeMap::new();
        for (&id, site) in &self.sites {
            if site.vrf.is_some()
                && let Some(device) = &site.device
            {
                let vpn = VpnDevice {
                    tun: Arc::clone(&device.tun),
                    admission: site.admission.clone(),
                    meters: site.meters.clone(),
                };
                vpns.insert(id, vpn);
            }
        }
        self.core.table.store(Arc::new(Ingress {
            bindings: self.bindings.clone(),
            customer_links: Arc::clone(&self.customer_links),
            dispositions: self.mpls.dispositions.clone(),
            core_links: Arc::clone(&self.mpls.core_links),
            vpns,
        }));
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time, buffer: &mut [u8]) -> bool {
        let sessions_are_busy = self.sessions.poll(context, now, &mut self.logic.speaker, buffer);
        let routes_are_busy = self.poll_routes(context);
        let mut sites_are_busy = false;
        for (&id, site) in &self.sites {
            for pim in site.pim.values() {
                let hear = |sender, join| self.logic.on_mdt_join(now, id, sender, join);
                sites_are_busy |= pim.poll(context, buffer, &site.meters, hear);
            }
        }
        let mpls_is_busy = built::MPLS && self.mpls.poll(context, now, self.logic.mpls_mut(), buffer);
        sessions_are_busy || mpls_is_busy || routes_are_busy || sites_are_busy
    }

    pub fn deadline(&self) -> Option<Time> {
        let read_at = if self.unread.is_empty() {
            None
        } else {
            Some(self.next_reading)
        };
        let resolve_at = self.logic.has_unresolved_next_hops().then_some(Time::START);
        let of_pim = earliest(
            self.sites
                .values()
                .flat_map(|site| site.pim.values())
                .map(SitePim::deadline),
        );
        let of_mpls = earliest([self.logic.mpls().deadline(), self.mpls.deadline()]);
        earliest([
            self.logic.deadline(),
            self.review_at,
            read_at,
            resolve_at,
            of_pim,
            of_mpls,
        ])
    }

    pub fn advance(&mut self, now: Time, links: &Links, proxy: &mut ProxyDriver, store: &mut Store) {
        if fired(&mut self.review_at, now) {
            self.review(now, links);
        }
        if !self.unread.is_empty() && self.next_reading <= now {
            self.read_prefixes(now, links, proxy);
        }
        self.resolve_next_hops();
        self.take_site_events(proxy);

        let bytes = |id, channel| routed_bytes(self.sites.get(&id), channel, proxy);
        let actions = self.logic.advance(now, &bytes);
        // Before the flows move, so that none comes to a tunnel whose branches are not there yet.
        let (changes, messages) = if built::MPLS {
            self.mpls.advance(now, self.logic.mpls_mut())
        } else {
            Default::default()
        };
        let changes_ingress = actions
            .iter()
            .any(|action| matches!(action, Action::Bind(_) | Action::Admit(..)));
        for action in actions {
            self.execute(now, action, proxy);
        }
        if changes.branches {
            for site in self.sites.values() {
                site.set_branches(&self.mpls.branches);
            }
        }
        if changes_ingress || changes.dispositions {
            self.publish_ingress();
        }
        self.has_tables = true;
        self.core.keep_joins(store);
        self.core.tell_pim(proxy);
        // Last, so that the data path is ready for the packets that our routes draw.
        self.sessions.write(&mut self.logic.speaker);
        if built::MPLS {
            self.mpls.execute(now, messages, self.logic.mpls_mut(), &mut self.log);
        }
    }

    fn take_site_events(&mut self, proxy: &mut ProxyDriver) {
        for (name, family, events) in proxy.take_transit_events() {
            let Some((&id, _)) = self.sites.iter().find(|(_, site)| site.name == name) else {
                continue;
            };
            for event in events {
                self.logic.on_site_event(id, family, event);
            }
        }
        for (&id, site) in &self.sites {
            for pim in site.pim.values() {
                pim.tell(id, &mut self.logic);
            }
        }
    }

    fn execute(&mut self, now: Time, action: Action, proxy: &mut ProxyDriver) {
        match action {
            Action::Bind(bindings) => self.bindings = bindings,
            Action::Admit(id, admission) => {
                if let Some(site) = self.sites.get_mut(&id) {
                    site.admission = admission;
                }
            }
            Action::Replicate(id, mut table) => {
                table.branches.clone_from(&self.mpls.branches);
                if let Some(site) = self.sites.get(&id) {
                    site.replicate(table);
                }
            }
            Action::Subscribe(id, filters) => {
                if let Some(site) = self.sites.get(&id) {
                    proxy.set_memberships(&site.device_name, filters);
                }
            }
            Action::JoinCore(groups) => {
                self.core.groups = groups;
                let joined = self.core.join();
                self.note_joins(now, joined);
            }
            Action::SetOrigins(id, family, changes) => {
                if let Some(pim) = self.sites.get(&id).and_then(|site| site.pim.get(&family)) {
                    pim.exchange.set_origins(changes);
                }
            }
            Action::Greet(id, family) => {
                if let Some(pim) = self.sites.get(&id).and_then(|site| site.pim.get(&family)) {
                    pim.exchange.tell_of_member();
                }
            }
            Action::Announce(id, family, packet) => {
                if let Some(site) = self.sites.get(&id)
                    && let Some(pim) = site.pim.get(&family)
                {
                    pim.announce(&packet, &site.meters);
                }
            }
            Action::Bgp(action) => self.execute_bgp(now, action),
        }
    }
}

/// How much of a C-flow the kernel has routed in a site's VRF so far.
fn routed_bytes(site: Option<&Site>, channel: Channel, proxy: &ProxyDriver) -> u64 {
    let Some(vrf) = site.and_then(|site| site.vrf) else {
        return 0;
    };
    let table = TableId {
        family: Family::of(channel.group),
        vrf: Some(vrf.table),
    };
    proxy.route_bytes(table, channel)
}
