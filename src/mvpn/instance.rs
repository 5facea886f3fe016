//! One VPN in one family. Inputs mark what they touch, and only that is decided again.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ipnet::IpNet;
use mcastd_config::{Discovery, Signaling, Tracking};

use super::data_mdts::{DataMdt, DataMdts, HeardMdt, MDT_DATA_TIMEOUT};
use super::effects::{Effects, Forwarding, Owner};
use super::flows::Flows;
use super::imported::Imported;
use super::origins::Origins;
use super::receiving::Receiving;
use super::resources::{Resource, Resources};
use super::saved::SavedSending;
use super::sending::{OwnPmsi, Sending};
use super::vrf::{Setup, Vrf};
use super::{discovery, endpoints};
use crate::pim::TreeId;
use crate::proxy::{Channel, TransitEvent};
use crate::time::{Time, earliest};
use crate::wire::bgp::{Attributes, Nlri, Pmsi, Selector};
use crate::wire::mdt::MdtJoin;

pub(super) struct Instance {
    pub vrf: Vrf,
    pub receiving: Receiving,
    pub sending: Sending,
    pub data_mdts: DataMdts,
    pub origins: Origins,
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
            data_mdts: DataMdts::default(),
            origins: Origins::default(),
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
            self.sending.clear_in_band();
            // What they are kept as depends on the settings.
            self.vrf.routes.clear();
            for (mdt, group, _) in self.data_mdts.heard() {
                self.import_data_mdt(mdt, Some(group));
            }
            self.data_mdts.announce_all();
        }
        differs
    }

    pub fn save(&self) -> SavedSending {
        SavedSending {
            data_mdts: self.data_mdts.heard(),
            ..self.sending.save()
        }
    }

    /// The tunnels that the settings no longer allow, or that no flow needs, go with the next advance.
    pub fn resume(&mut self, now: Time, mut saved: SavedSending) {
        for heard in saved.data_mdts.drain(..) {
            self.hear_data_mdt(heard);
        }
        self.data_mdts.announce_all();
        self.sending.resume(now, saved);
        self.stale_tunnels = true;
    }

    pub fn set_unreachable(&mut self, next_hops: &Arc<BTreeSet<IpAddr>>) {
        self.vrf.routes.unreachable = Arc::clone(next_hops);
        self.receiving.flows.mark_all();
        self.receiving.mark_all(&self.vrf);
        self.sending.shared.mark_all(&self.vrf);
        self.origins.are_all_stale = true;
    }

    fn mark_all(&mut self) {
        self.stale_members = true;
        self.stale_prefixes.extend(&self.vrf.prefixes);
        self.sources.mark_all();
        self.receiving.mark_all(&self.vrf);
        self.sending.mark_all();
        self.sending.shared.mark_all(&self.vrf);
    }

    pub fn on_site_event(&mut self, event: TransitEvent) {
        match event {
            TransitEvent::Attached(is_attached) => {
                self.vrf.is_attached = is_attached;
                self.receiving.clear_wanted();
                self.sources.remove_all();
                self.sending.clear_routed();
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
            TransitEvent::Sent(channel, is_sent) => self.sending.set_routed(&self.vrf, channel, is_sent),
        }
    }

    /// The site's PIM has joined a tree with this root, or with `None` left it.
    pub fn on_pim_tree(&mut self, TreeId { group, source }: TreeId, root: Option<IpAddr>) {
        match source {
            Some(source) => self
                .receiving
                .set_joined_by_pim(Channel { group, source }, root.is_some()),
            None => self.receiving.shared.set_rp(group, root),
        }
    }

    /// Returns false if it is dropped.
    pub fn on_mdt_join(&mut self, now: Time, pe: IpAddr, join: MdtJoin) -> bool {
        let MdtJoin {
            source,
            group,
            provider_group,
        } = join;
        let channel = Channel { group, source };
        self.vrf.is_core_address(pe)
            && self.hear_data_mdt((DataMdt { channel, pe }, provider_group, now + MDT_DATA_TIMEOUT))
    }

    fn hear_data_mdt(&mut self, heard @ (mdt, group, _): HeardMdt) -> bool {
        let is_kept = self.vrf.has_mdt_joins() && self.data_mdts.hear(heard);
        if is_kept {
            self.import_data_mdt(mdt, Some(group));
        }
        is_kept
    }

    fn import_data_mdt(&mut self, mdt: DataMdt, group: Option<Ipv4Addr>) {
        if self.vrf.has_mdt_joins() {
            let attributes = group.map(|group| mdt.attributes(&self.vrf, group));
            self.set_route(mdt.nlri(&self.vrf), mdt.pe, attributes);
        }
    }

    pub fn set_prefixes(&mut self, prefixes: BTreeSet<IpNet>) {
        for &prefix in prefixes.symmetric_difference(&self.vrf.prefixes) {
            self.stale_prefixes.insert(prefix);
            self.sources.mark_sources(prefix);
            self.receiving.mark_prefix(prefix);
            self.sending.flows.mark_sources(prefix);
            self.origins.stale.insert(prefix);
        }
        if prefixes != self.vrf.prefixes {
            self.sending.shared.mark_all(&self.vrf);
        }
        self.vrf.prefixes = prefixes;
    }

    /// RFC 8534 sections 2 and 8 have these told to the operator.
    pub fn irregularity(&self, nlri: Nlri, attributes: &Attributes) -> Option<&'static str> {
        let Nlri::Leaf { key, .. } = nlri else { return None };
        let tunnel = self.sending.selective.tunnels.get(&key.selector)?;
        if !self.vrf.imports(nlri, attributes) {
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
        earliest([
            self.receiving.deadline(),
            self.sending.deadline(),
            self.data_mdts.deadline(),
        ])
    }

    /// A neighbour has announced a route, or with `None` withdrawn it.
    pub fn offer(&mut self, nlri: Nlri, neighbor: IpAddr, attributes: Option<&Arc<Attributes>>) {
        if let Some(key) = self.vrf.key_of(nlri) {
            let imported = attributes.and_then(|attributes| self.vrf.import(nlri, attributes));
            self.set_route(key, neighbor, imported);
        }
    }

    fn set_route(&mut self, nlri: Nlri, neighbor: IpAddr, attributes: Option<Arc<Attributes>>) {
        if !self.vrf.routes.set(nlri, neighbor, attributes) {
            return;
        }
        match nlri {
            Nlri::Inclusive { .. } | Nlri::Mdt { .. } => self.stale_members = true,
            Nlri::Selective(route) => {
                self.stale_selectors.insert(route.selector);
            }
            Nlri::Leaf { key, .. } => {
                self.stale_leaves.insert(key.selector);
            }
            Nlri::SourceActive { group, source, .. } => {
                self.receiving.flows.stale.insert(Channel { group, source });
            }
            Nlri::SharedTreeJoin(join) => {
                self.sending.shared.stale.insert(join.group);
            }
            Nlri::SourceTreeJoin(join) => {
                self.sending.flows.stale.insert(Channel {
                    group: join.group,
                    source: join.source,
                });
            }
            Nlri::BfrPrefix(_) => {}
            Nlri::Prefix { prefix, .. } => {
                self.stale_upstreams.insert(prefix);
                self.origins.stale.insert(prefix);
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
        while let Some(mdt) = self.data_mdts.pop_expired(now) {
            self.import_data_mdt(mdt, None);
        }
        self.spread_marks();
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
            let family = vrf.settings().family as usize;
            let default_tunnel = endpoints::default_tunnel(vrf);
            let endpoints = default_tunnel.as_ref().map(|tunnel| &tunnel.endpoints);
            effects.hold(Owner::DefaultTunnel, Resource::for_endpoints(endpoints));
            effects.replication().defaults[family] = default_tunnel;
            effects.admission().lans[family] = endpoints::emulated_lan(vrf);
        }
        if std::mem::take(&mut self.stale_tunnels) {
            self.sending.selective.reconfigure(vrf, effects);
        }
        while let Some(prefix) = self.stale_prefixes.pop_first() {
            match discovery::prefix_route(vrf, prefix) {
                Some(route) => effects.hold(Owner::Prefix(prefix), vec![route]),
                None => effects.release(Owner::Prefix(prefix)),
            }
        }
        while let Some(channel) = self.sources.stale.pop_first() {
            if !vrf.settings().signaling.has_shared_trees()
                && vrf.settings().discovery == Discovery::McastVpn
                && self.sources.all().contains_key(&channel)
                && let Some(route) = discovery::source_active_route(vrf, channel)
            {
                effects.hold(Owner::ActiveSource(channel), vec![route]);
            } else {
                effects.release(Owner::ActiveSource(channel));
            }
        }
        self.receiving.advance(vrf, effects);
        let we_join = |channel| self.receiving.has_source_tree_join(channel);
        let groups = self.sending.shared.advance(now, vrf, &we_join);
        self.sending.changed_groups.extend(groups);
        self.data_mdts.due.extend(self.sending.advance(vrf, effects, bytes));
    }

    /// From the routes that have changed to the flows and trees that they touch.
    fn spread_marks(&mut self) {
        while let Some(selector) = self.stale_selectors.pop_first() {
            self.receiving.flows.mark(selector);
            self.receiving.shared.trees.mark(selector);
        }
        while let Some(selector) = self.stale_leaves.pop_first() {
            self.sending.mark_pmsi(OwnPmsi::Selective(selector));
        }
        while let Some(prefix) = self.stale_upstreams.pop_first() {
            self.receiving.mark_prefix(prefix);
        }
        for channel in &self.receiving.flows.stale {
            self.sending.shared.mark_if_served(channel.group);
        }
    }

    /// Until the next advance.
    pub fn has_new_pim_peers(&self) -> bool {
        self.stale_members && self.vrf.settings().signaling == Signaling::Pim
    }

    /// The packets that are due on the default MDT.
    pub fn take_announcements(&mut self, now: Time) -> Vec<Vec<u8>> {
        self.data_mdts
            .take_announcements(now, &self.vrf, &self.sending.selective)
    }

    /// Gives up every route, tunnel and flow.
    pub fn retire(mut self, now: Time, resources: &mut Resources, forwarding: &mut Forwarding) {
        self.on_site_event(TransitEvent::Attached(false));
        self.advance(now, resources, forwarding, &|_| 0);
    }
}
