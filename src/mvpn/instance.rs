//! One VPN in one family. Inputs mark what they touch, and only that is decided again.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use mcastd_config::{RouteTarget, Tracking};

use super::discovery;
use super::effects::{Effects, Forwarding, Owner};
use super::flows::Flows;
use super::imported::Imported;
use super::receiving::Receiving;
use super::resources::{Resource, Resources};
use super::saved::SavedSending;
use super::sending::{OwnPmsi, Sending};
use super::vrf::{Setup, Vrf};
use crate::proxy::{Channel, TransitEvent};
use crate::time::{Time, earliest};
use crate::wire::bgp::{Attributes, Nlri, Pmsi, RouteImport, Selector, Target};

pub(super) struct Instance {
    pub vrf: Vrf,
    pub receiving: Receiving,
    pub sending: Sending,
    /// The flows that come from the site.
    sources: Flows<()>,
    stale_prefixes: BTreeSet<IpNet>,
    stale_members: bool,
    /// Of the other PEs' selective routes, and of the leaves of ours. One wildcard may touch every flow.
    stale_selectors: BTreeSet<Selector>,
    stale_leaves: BTreeSet<Selector>,
    stale_upstreams: BTreeSet<IpNet>,
    stale_tunnels: bool,
    held: BTreeMap<Owner, Vec<Resource>>,
}

impl Instance {
    pub fn new(setup: Setup) -> Self {
        Self {
            vrf: Vrf {
                setup,
                routes: Imported::default(),
                prefixes: BTreeSet::new(),
                is_attached: false,
            },
            receiving: Receiving::default(),
            sending: Sending::default(),
            sources: Flows::default(),
            stale_prefixes: BTreeSet::new(),
            stale_members: true,
            stale_selectors: BTreeSet::new(),
            stale_leaves: BTreeSet::new(),
            stale_upstreams: BTreeSet::new(),
            stale_tunnels: false,
            held: BTreeMap::new(),
        }
    }

    /// Returns whether it differs, in which case every route has to be offered again.
    pub fn set_up(&mut self, setup: Setup) -> bool {
        let differs = self.vrf.setup != setup;
        self.vrf.setup = setup;
        if differs {
            self.stale_tunnels = true;
            self.mark_all();
        }
        differs
    }

    /// The tunnels that the settings no longer allow, or that no flow needs, go with the next advance.
    pub fn resume(&mut self, now: Time, saved: SavedSending) {
        self.sending.resume(now, saved);
        self.stale_tunnels = true;
    }

    pub fn set_unreachable(&mut self, next_hops: &Arc<BTreeSet<IpAddr>>) {
        self.vrf.routes.unreachable = Arc::clone(next_hops);
        self.receiving.flows.mark_all();
    }

    fn mark_all(&mut self) {
        self.stale_members = true;
        self.stale_prefixes.extend(&self.vrf.prefixes);
        self.sources.mark_all();
        self.receiving.mark_all(&self.vrf);
        self.sending.mark_all();
    }

    pub fn on_site_event(&mut self, event: TransitEvent) {
        match event {
            TransitEvent::Attached(is_attached) => {
                self.vrf.is_attached = is_attached;
                self.receiving.clear_wanted();
                self.sources.remove_all();
                self.mark_all();
            }
            TransitEvent::Wanted(group, demand) => self.receiving.set_wanted(&self.vrf, group, demand),
            TransitEvent::Source(channel, is_active) => {
                self.sources.remove(channel);
                if is_active && self.sources.all().len() < self.vrf.settings().max_flows as usize {
                    self.sources.insert(channel, ());
                }
                self.sources.stale.insert(channel);
            }
        }
    }

    pub fn set_prefixes(&mut self, prefixes: BTreeSet<IpNet>) {
        for &prefix in prefixes.symmetric_difference(&self.vrf.prefixes) {
            self.stale_prefixes.insert(prefix);
            self.sources.mark_sources(prefix);
            self.receiving.flows.mark_sources(prefix);
            self.sending.flows.mark_sources(prefix);
        }
        self.vrf.prefixes = prefixes;
    }

    /// Every target by which a route may be for us.
    pub fn targets(&self) -> impl Iterator<Item = Target> {
        let settings = self.vrf.settings();
        let configured = settings.targets.import.iter().chain(&settings.prefix_targets.import);
        let own = [self.vrf.route_import().target(), self.leaf_target()];
        configured.copied().map(Target::Plain).chain(own)
    }

    fn leaf_target(&self) -> Target {
        let pe = self.vrf.address();
        RouteImport { pe, number: 0 }.target()
    }

    /// Sections 9.1.2, 11.3 and 12.
    fn imports(&self, nlri: Nlri, attributes: &Attributes) -> bool {
        let vrf = &self.vrf;
        let own = vrf.address();
        let is_discovery = || has_any_target(attributes, &vrf.settings().targets.import);
        match nlri {
            Nlri::Inclusive { origin, .. } => origin != own && is_discovery(),
            Nlri::Selective(route) => route.root != own && is_discovery(),
            Nlri::SourceActive { group, .. } => !vrf.is_source_specific(group) && is_discovery(),
            Nlri::Leaf { key, .. } => {
                key == vrf.own_route(key.selector) && attributes.targets.contains(&self.leaf_target())
            }
            Nlri::SourceTreeJoin(_) => attributes.targets.contains(&vrf.route_import().target()),
            // Section 14.3.
            Nlri::SharedTreeJoin(_) => false,
            Nlri::Prefix { .. } => {
                attributes.route_import.is_some_and(|import| import.pe != own)
                    && has_any_target(attributes, &vrf.settings().prefix_targets.import)
            }
        }
    }

    /// RFC 8534 sections 2 and 8 have these told to the operator.
    pub fn irregularity(&self, nlri: Nlri, attributes: &Attributes) -> Option<&'static str> {
        let Nlri::Leaf { key, .. } = nlri else { return None };
        let tunnel = self.sending.selective.tunnels.get(&key.selector)?;
        if !self.imports(nlri, attributes) {
            return None;
        }
        let is_per_flow = |pmsi: Pmsi| pmsi.tracking == Tracking::PerFlow;
        let was_asked = is_per_flow(tunnel.pmsi);
        let tracks_flows = attributes.pmsi.is_some_and(is_per_flow);
        if was_asked && !tracks_flows {
            Some("a leaf does not support `leaf-info-required-per-flow`, and gets every flow of the tunnel")
        } else if !was_asked && tracks_flows && key.selector.is_wildcard() {
            Some("a leaf tracks flows although it was not asked to")
        } else {
            None
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.receiving.deadline(), self.sending.deadline()])
    }

    /// A neighbour has announced a route, or with `None` withdrawn it.
    pub fn offer(&mut self, nlri: Nlri, neighbor: IpAddr, attributes: Option<&Arc<Attributes>>) {
        let imported = attributes.filter(|attributes| self.imports(nlri, attributes)).cloned();
        if !self.vrf.routes.set(nlri, neighbor, imported) {
            return;
        }
        match nlri {
            Nlri::Inclusive { .. } => self.stale_members = true,
            Nlri::Selective(route) => {
                self.stale_selectors.insert(route.selector);
            }
            Nlri::Leaf { key, .. } => {
                self.stale_leaves.insert(key.selector);
            }
            Nlri::SourceActive { group, source, .. } => {
                self.receiving.flows.stale.insert(Channel { group, source });
            }
            Nlri::SourceTreeJoin(join) | Nlri::SharedTreeJoin(join) => {
                self.sending.flows.stale.insert(Channel {
                    group: join.group,
                    source: join.source,
                });
            }
            Nlri::Prefix { prefix, .. } => {
                self.stale_upstreams.insert(prefix);
            }
        }
    }

    pub fn advance(
        &mut self,
        now: Time,
        resources: &mut Resources,
        forwarding: &mut Forwarding,
        bytes: &dyn Fn(Channel) -> u64,
    ) {
        let vrf = &self.vrf;
        let effects = &mut Effects {
            now,
            held: &mut self.held,
            resources,
            forwarding,
        };
        if std::mem::take(&mut self.stale_members) {
            effects.hold(Owner::AutoDiscovery, discovery::auto_discovery(vrf));
            self.sending.mark_pmsi(OwnPmsi::Inclusive);
        }
        if std::mem::take(&mut self.stale_tunnels) {
            self.sending.selective.reconfigure(vrf, effects);
        }
        while let Some(selector) = self.stale_selectors.pop_first() {
            self.receiving.flows.mark(selector);
        }
        while let Some(selector) = self.stale_leaves.pop_first() {
            self.sending.mark_pmsi(OwnPmsi::Selective(selector));
        }
        while let Some(prefix) = self.stale_upstreams.pop_first() {
            self.receiving.flows.mark_sources(prefix);
        }
        while let Some(prefix) = self.stale_prefixes.pop_first() {
            match discovery::prefix_route(vrf, prefix) {
                Some(route) => effects.hold(Owner::Prefix(prefix), vec![route]),
                None => effects.release(Owner::Prefix(prefix)),
            }
        }
        while let Some(channel) = self.sources.stale.pop_first() {
            if self.sources.all().contains_key(&channel)
                && let Some(route) = discovery::source_active_route(vrf, channel)
            {
                effects.hold(Owner::ActiveSource(channel), vec![route]);
            } else {
                effects.release(Owner::ActiveSource(channel));
            }
        }
        self.receiving.advance(vrf, effects);
        self.sending.advance(vrf, effects, bytes);
    }

    /// Gives up every route, tunnel and flow.
    pub fn retire(mut self, now: Time, resources: &mut Resources, forwarding: &mut Forwarding) {
        self.on_site_event(TransitEvent::Attached(false));
        self.advance(now, resources, forwarding, &|_| 0);
    }
}

fn has_any_target(attributes: &Attributes, wanted: &BTreeSet<RouteTarget>) -> bool {
    attributes
        .targets
        .iter()
        .any(|target| matches!(target, Target::Plain(target) if wanted.contains(target)))
}
