//! The provider edge, joined to its connections, devices and threads.

mod core;
mod inspect;
mod life;
mod sessions;
mod site;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use mcastd_config::{Bgp, Config, Family};
use mcastd_netlink::{Links, RouteMonitor};
use tokio::io::unix::AsyncFd;
use tracing::warn;

use self::core::Core;
pub use self::life::MvpnDriver;
use self::sessions::Sessions;
use self::site::Site;
use crate::bgp;
use crate::daemon::drivers::proxy::ProxyDriver;
use crate::daemon::kernel::BATCH;
use crate::daemon::kernel::store::Store;
use crate::daemon::kernel::watch;
use crate::daemon::management::log::{RateLimit, Topic};
use crate::datapath::Ingress;
use crate::mvpn::{Action, ProviderEdge, VpnId};
use crate::state::TableId;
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
    faults: Vec<String>,
    join_fault: Option<String>,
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
            self.sites
                .entry(id)
                .or_insert(old.remove(&id).unwrap_or_default())
                .configure(vpn);
        }
        if self
            .core
            .close_sockets((!self.sites.is_empty()).then_some(self.settings.identity.address))
        {
            self.sites.values_mut().for_each(Site::stop_sending);
        }
        self.publish_ingress();
    }

    /// Ends every session, which withdraws all our routes.
    pub fn stop(&mut self, now: Time) {
        self.logic.speaker.stop(now);
        self.logic
            .speaker
            .advance(now)
            .into_iter()
            .for_each(|action| self.execute(now, action));
    }

    /// Makes whatever device, socket or thread is missing. Returns what failed.
    pub fn follow_links(&mut self, now: Time, links: &Links, store: &mut Store) -> Vec<String> {
        let outcomes = [self.sessions.listen(&self.settings), self.provide_core()];
        self.faults = outcomes
            .into_iter()
            .filter_map(|outcome| Some(outcome.err()?.to_string()))
            .collect();
        self.review(now, links);
        // A VPN that runs keeps its table against one that comes later.
        let (mut sites, mut taken) = (Vec::from_iter(self.sites.values_mut()), BTreeSet::new());
        sites.sort_by_key(|site| site.vrf.is_none());
        for site in sites {
            site.fault = site
                .provide(links, self.core.sockets(), &mut taken, store)
                .err()
                .map(|error| error.to_string());
        }
        self.unread.extend(self.sites.keys());
        self.customer_links = Arc::new(
            links
                .iter()
                .filter(|it| it.vrf_table.is_some())
                .map(|it| it.index)
                .collect(),
        );
        self.publish_ingress();
        self.faults
            .iter()
            .chain(self.sites.values().flat_map(|site| &site.fault))
            .cloned()
            .collect()
    }

    fn provide_core(&mut self) -> io::Result<()> {
        if self.sites.is_empty() {
            self.routes = None;
            return Ok(());
        }
        if self.routes.is_none() {
            self.routes = Some(watch(RouteMonitor::open()?)?);
        }
        self.core.provide_sockets(self.settings.identity.address)
    }

    fn review(&mut self, now: Time, links: &Links) {
        let joined = self.core.follow_link(&self.settings, links);
        self.note_joins(now, joined);
        if let Some(link) = &self.core.link {
            self.logic.set_core_mtu(link.mtu.try_into().unwrap_or(u16::MAX));
        }
        self.sites.values().for_each(|site| site.lift_source_filter(links));
        self.review_at = (!self.sites.is_empty()).then_some(now + REVIEW_INTERVAL);
    }

    fn note_joins(&mut self, now: Time, outcome: io::Result<()>) {
        self.join_fault = outcome.err().map(|error| error.to_string());
        if let Some(fault) = self.join_fault.as_ref().filter(|_| self.log.allows(now, Topic::Device)) {
            warn!("{fault}");
        }
    }

    fn publish_ingress(&self) {
        let vpns = self
            .sites
            .iter()
            .filter(|(_, site)| site.vrf.is_some())
            .filter_map(|(&id, site)| {
                Some((
                    id,
                    (
                        Arc::clone(&site.device.as_ref()?.tun),
                        site.admission.clone(),
                        site.meters.clone(),
                    ),
                ))
            });
        let (bindings, customer_links) = (self.bindings.clone(), self.customer_links.clone());
        self.core.table.store(Arc::new(Ingress {
            bindings,
            customer_links,
            vpns: vpns.collect(),
        }));
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time, buffer: &mut [u8]) -> bool {
        self.sessions.poll(context, now, &mut self.logic.speaker, buffer) | self.poll_routes(context)
    }

    fn poll_routes(&mut self, context: &mut Context<'_>) -> bool {
        let Some(Poll::Ready(Ok(mut ready))) = self.routes.as_mut().map(|it| it.poll_read_ready_mut(context)) else {
            return false;
        };
        let (mut tables, mut overran) = (BTreeSet::new(), false);
        for _ in 0..8 * BATCH {
            let Ok(outcome) = ready.try_io(|monitor| monitor.get_mut().read().map(|changed| tables.extend(changed)))
            else {
                break;
            };
            overran |= outcome.is_err();
        }
        let changed = self
            .sites
            .iter()
            .filter(|(_, site)| overran || site.vrf.is_some_and(|vrf| tables.contains(&vrf.table)));
        self.unread.extend(changed.map(|(&id, _)| id));
        true
    }

    fn read_prefixes(&mut self, now: Time, links: &Links) {
        self.next_reading = now + READING_PAUSE;
        for id in std::mem::take(&mut self.unread) {
            let Some(site) = self.sites.get_mut(&id) else { continue };
            site.has_too_many_prefixes = false;
            for family in Family::BOTH {
                match site.prefixes(family, links) {
                    Ok(prefixes) => self.logic.set_prefixes(id, family, prefixes),
                    Err(_) => _ = self.unread.insert(id),
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([
            self.logic.deadline(),
            self.review_at,
            (!self.unread.is_empty()).then_some(self.next_reading),
        ])
    }

    pub fn advance(&mut self, now: Time, links: &Links, edge: &mut ProxyDriver) {
        if fired(&mut self.review_at, now) {
            self.review(now, links);
        }
        if !self.unread.is_empty() && self.next_reading <= now {
            self.read_prefixes(now, links);
        }
        for (name, family, events) in edge.take_transit_events() {
            let Some((&id, _)) = self.sites.iter().find(|(_, site)| site.name == name) else {
                continue;
            };
            events
                .into_iter()
                .for_each(|event| self.logic.on_site_event(id, family, event));
        }
        let actions = self.logic.advance(now, &|id, channel| {
            let vrf = self.sites.get(&id).and_then(|site| site.vrf);
            vrf.map_or(0, |vrf| {
                edge.route_bytes(
                    TableId {
                        family: Family::of(channel.group),
                        vrf: Some(vrf.table),
                    },
                    channel,
                )
            })
        });
        let changes_ingress = actions
            .iter()
            .any(|action| matches!(action, Action::Bind(_) | Action::Admit(..)));
        for action in actions {
            match action {
                Action::Bind(bindings) => self.bindings = bindings,
                Action::Admit(id, admission) => _ = self.sites.entry(id).and_modify(|site| site.admission = admission),
                Action::Replicate(id, table) => _ = self.sites.entry(id).and_modify(|site| site.replicate(table)),
                Action::Subscribe(id, filters) => {
                    if let Some(site) = self.sites.get(&id) {
                        edge.set_memberships(&site.device_name, filters);
                    }
                }
                Action::JoinCore(groups) => {
                    self.core.groups = groups;
                    let joined = self.core.join();
                    self.note_joins(now, joined);
                }
                Action::Bgp(action) => self.execute(now, action),
            }
        }
        if changes_ingress {
            self.publish_ingress();
        }
        // Last, so that the data path is ready for the packets that our routes draw.
        self.sessions.write(&mut self.logic.speaker);
    }

    fn execute(&mut self, now: Time, action: bgp::Action) {
        match action {
            bgp::Action::Connect(id) => self.sessions.connect(id, &self.logic.speaker),
            bgp::Action::Close(id, last) => self.sessions.close(id, &last),
            bgp::Action::Tell(neighbor, notice) => {
                self.log
                    .tell_of_session(now, neighbor, self.logic.speaker.neighbor(neighbor).is_some(), notice);
            }
        }
    }
}
