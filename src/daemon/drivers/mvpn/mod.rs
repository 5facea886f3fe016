//! The provider edge, joined to its connections, devices and threads.

mod core;
mod error;
mod inspect;
mod life;
mod sessions;
mod site;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use mcastd_config::{Bgp, Config, Family};
use mcastd_netlink::{Links, RouteMonitor};
use tokio::io::unix::AsyncFd;
use tracing::warn;

use self::core::Core;
use self::error::Error;
pub use self::life::MvpnDriver;
use self::sessions::Sessions;
use self::site::Site;
use crate::bgp;
use crate::daemon::drivers::Fault;
use crate::daemon::drivers::proxy::ProxyDriver;
use crate::daemon::kernel::BATCH;
use crate::daemon::kernel::store::Store;
use crate::daemon::kernel::watch;
use crate::daemon::management::events;
use crate::daemon::management::log::{RateLimit, Topic};
use crate::datapath::{Ingress, VpnDevice};
use crate::mvpn::{Action, ProviderEdge, VpnId};
use crate::proxy::Channel;
use crate::state::TableId;
use crate::state::event;
use crate::time::{Time, earliest, fired};
use crate::tunnel::TunnelBindings;

/// For what netlink does not tell us of: the route to the core, and a filter on a VPN's device.
const REVIEW_INTERVAL: Duration = Duration::from_secs(2);
/// A VRF's routes are read again no more often than this.
const READING_PAUSE: Duration = Duration::from_millis(200);

pub struct Mvpn {
    logic: ProviderEdge,
    settings: Bgp,
    sessions: Sessions,
    sites: BTreeMap<VpnId, Site>,
    core: Core,
    bindings: TunnelBindings,
    customer_links: Arc<BTreeSet<u32>>,
    routes: Option<AsyncFd<RouteMonitor>>,
    /// The VPNs whose prefixes may have changed.
    unread: BTreeSet<VpnId>,
    next_reading: Time,
    review_at: Option<Time>,
    /// Of the listener and the sockets.
    faults: Vec<Error>,
    join_fault: Option<Error>,
    log: RateLimit,
}

impl Mvpn {
    fn new(now: Time, bgp: &Bgp, config: &Config) -> Self {
        Self {
            logic: ProviderEdge::new(now, bgp, &config.vpns, fastrand::u64(..)),
            settings: bgp.clone(),
            sessions: Sessions::default(),
            sites: BTreeMap::new(),
            core: Core::default(),
            bindings: TunnelBindings::default(),
            customer_links: Arc::default(),
            routes: None,
            unread: BTreeSet::new(),
            next_reading: now,
            review_at: None,
            faults: Vec::new(),
            join_fault: None,
            log: RateLimit::default(),
        }
    }

    fn provide_sites(&mut self) {
        let mut old = std::mem::take(&mut self.sites);
        for (id, vpn) in self.logic.vpns() {
            let site = old.remove(&id).unwrap_or_default();
            self.sites.entry(id).or_insert(site).configure(vpn);
        }
        let are_sockets_useful = !self.sites.is_empty() && self.core.local() == Some(self.settings.identity.address);
        if !are_sockets_useful && self.core.close_sockets() {
            for site in self.sites.values_mut() {
                site.stop_sending();
            }
        }
        self.publish_ingress();
    }

    /// Ends every session, which withdraws all our routes.
    pub fn stop(&mut self, now: Time) {
        self.logic.speaker.stop(now);
        for action in self.logic.speaker.advance(now) {
            self.execute_bgp(now, action);
        }
    }

    /// Makes whatever device, socket or thread is missing. Returns what failed.
    pub fn follow_links(&mut self, now: Time, links: &Links, store: &mut Store) -> Vec<Fault> {
        self.faults.clear();
        if let Err(error) = self.sessions.listen(&self.settings) {
            self.faults.push(error);
        }
        if let Err(error) = self.provide_core() {
            self.faults.push(error);
        }
        self.review(now, links);
        self.provide_devices(links, store);
        self.unread.extend(self.sites.keys());
        let in_vrfs = links.iter().filter(|link| link.vrf_table.is_some());
        self.customer_links = Arc::new(in_vrfs.map(|link| link.index).collect());
        self.publish_ingress();

        let of_sites = self.sites.values().filter_map(|site| site.fault.as_ref());
        self.faults.iter().chain(of_sites).map(Fault::new).collect()
    }

    fn provide_core(&mut self) -> Result<(), Error> {
        if self.sites.is_empty() {
            self.routes = None;
            return Ok(());
        }
        if self.routes.is_none() {
            self.routes = Some(watch(RouteMonitor::open()?)?);
        }
        self.core.provide_sockets(self.settings.identity.address)
    }

    fn provide_devices(&mut self, links: &Links, store: &mut Store) {
        // A VPN that runs keeps its table against one that comes later.
        let mut sites: Vec<_> = self.sites.values_mut().collect();
        sites.sort_by_key(|site| site.vrf.is_none());
        let mut taken = BTreeSet::new();
        for site in sites {
            site.fault = site.provide(links, self.core.sockets(), &mut taken, store).err();
        }
    }

    fn review(&mut self, now: Time, links: &Links) {
        let joined = self.core.follow_link(&self.settings, links);
        self.note_joins(now, joined);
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
            vpns,
        }));
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time, buffer: &mut [u8]) -> bool {
        let sessions_are_busy = self.sessions.poll(context, now, &mut self.logic.speaker, buffer);
        let routes_are_busy = self.poll_routes(context);
        sessions_are_busy || routes_are_busy
    }

    fn poll_routes(&mut self, context: &mut Context<'_>) -> bool {
        let Some(monitor) = &mut self.routes else {
            return false;
        };
        let Poll::Ready(Ok(mut ready)) = monitor.poll_read_ready_mut(context) else {
            return false;
        };
        let mut changed_tables = BTreeSet::new();
        let mut overran = false;
        for _ in 0..8 * BATCH {
            let outcome = ready.try_io(|monitor| {
                changed_tables.extend(monitor.get_mut().read()?);
                Ok(())
            });
            match outcome {
                Ok(Ok(())) => {}
                Ok(Err(_)) => overran = true,
                Err(_would_block) => break,
            }
        }
        for (&id, site) in &self.sites {
            if overran || site.vrf.is_some_and(|vrf| changed_tables.contains(&vrf.table)) {
                self.unread.insert(id);
            }
        }
        true
    }

    fn read_prefixes(&mut self, now: Time, links: &Links) {
        self.next_reading = now + READING_PAUSE;
        for id in std::mem::take(&mut self.unread) {
            let Some(site) = self.sites.get_mut(&id) else { continue };
            site.has_too_many_prefixes = false;
            for family in Family::BOTH {
                if let Ok(prefixes) = site.prefixes(family, links) {
                    self.logic.set_prefixes(id, family, prefixes);
                } else {
                    self.unread.insert(id);
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let read_at = if self.unread.is_empty() {
            None
        } else {
            Some(self.next_reading)
        };
        earliest([self.logic.deadline(), self.review_at, read_at])
    }

    pub fn advance(&mut self, now: Time, links: &Links, proxy: &mut ProxyDriver) {
        if fired(&mut self.review_at, now) {
            self.review(now, links);
        }
        if !self.unread.is_empty() && self.next_reading <= now {
            self.read_prefixes(now, links);
        }
        self.take_site_events(proxy);

        let bytes = |id, channel| routed_bytes(self.sites.get(&id), channel, proxy);
        let actions = self.logic.advance(now, &bytes);
        let changes_ingress = actions
            .iter()
            .any(|action| matches!(action, Action::Bind(_) | Action::Admit(..)));
        for action in actions {
            self.execute(now, action, proxy);
        }
        if changes_ingress {
            self.publish_ingress();
        }
        // Last, so that the data path is ready for the packets that our routes draw.
        self.sessions.write(&mut self.logic.speaker);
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
    }

    fn execute(&mut self, now: Time, action: Action, proxy: &mut ProxyDriver) {
        match action {
            Action::Bind(bindings) => self.bindings = bindings,
            Action::Admit(id, admission) => {
                if let Some(site) = self.sites.get_mut(&id) {
                    site.admission = admission;
                }
            }
            Action::Replicate(id, table) => {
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
            Action::Bgp(action) => self.execute_bgp(now, action),
        }
    }

    fn execute_bgp(&mut self, now: Time, action: bgp::Action) {
        match action {
            bgp::Action::Connect(id) => self.sessions.connect(id, &self.logic.speaker),
            bgp::Action::Close(id, last) => self.sessions.close(id, &last),
            bgp::Action::Tell(neighbor, notice) => {
                let is_configured = self.logic.speaker.neighbor(neighbor).is_some();
                publish_session_change(neighbor, &notice);
                self.log.tell_of_session(now, neighbor, is_configured, notice);
            }
        }
    }
}

fn publish_session_change(address: IpAddr, notice: &bgp::Notice) {
    let reason = match notice {
        bgp::Notice::Established => None,
        bgp::Notice::Lost(reason) => Some(reason.as_str()),
        bgp::Notice::Refused(_) | bgp::Notice::Irregular(_) | bgp::Notice::Malformed { .. } => return,
    };
    events::publish(&event::Event::Neighbor {
        address,
        is_up: reason.is_none(),
        reason,
    });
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
