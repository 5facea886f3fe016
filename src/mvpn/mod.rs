//! The provider edge of BGP multicast VPNs (RFC 6513 and 6514). Section numbers are those of RFC 6514.

mod bindings;
mod configure;
mod discovery;
mod effects;
mod endpoints;
mod flows;
mod identifiers;
mod imported;
mod instance;
mod joining;
mod next_hops;
mod originated;
mod policy;
mod receiving;
mod resources;
mod saved;
mod selective;
mod sending;
mod status;
#[cfg(test)]
mod tests;
mod vrf;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use mcastd_config::{self as config, Bgp, Family};

pub use self::bindings::CoreGroup;
use self::effects::Forwarding;
use self::identifiers::VpnIdentifiers;
use self::instance::Instance;
use self::next_hops::NextHops;
use self::policy::IMPORT_POLICY;
use self::resources::Resources;
pub use self::saved::SavedEdge;
pub use self::status::{FlowFault, FlowRow, InstanceStatus, Role, RouteRow, TunnelKey, TunnelRow};
use crate::bgp::{self, Change, Notice, Speaker};
use crate::membership::Filter;
use crate::proxy::{Channel, TransitEvent};
use crate::time::{Time, earliest};
use crate::tunnel::{Admission, Replication, TunnelBindings};
use crate::wire::bgp::{Attributes, Destination, Nlri, Target};

/// A VPN's number on this PE: the one in its VRF Route Import.
pub type VpnId = u16;

#[derive(Debug)]
pub enum Action {
    Bind(TunnelBindings),
    Admit(VpnId, Admission),
    Replicate(VpnId, Replication),
    /// What the other PEs want of the site.
    Subscribe(VpnId, Vec<(IpAddr, Filter)>),
    /// Each with whether only selective tunnels need it.
    JoinCore(BTreeMap<CoreGroup, bool>),
    Bgp(bgp::Action),
}

struct Vpn {
    settings: config::Vpn,
    instances: BTreeMap<Family, Instance>,
    forwarding: Forwarding,
    quarantined_until: Option<Time>,
}

impl Vpn {
    fn new(settings: config::Vpn) -> Self {
        Self {
            settings,
            instances: BTreeMap::new(),
            forwarding: Forwarding::default(),
            quarantined_until: None,
        }
    }

    fn deadline(&self) -> Option<Time> {
        let of_instances = earliest(self.instances.values().map(Instance::deadline));
        earliest([of_instances, self.quarantined_until])
    }
}

pub struct ProviderEdge {
    pub speaker: Speaker,
    vpns: BTreeMap<VpnId, Vpn>,
    importers: BTreeSet<(Target, VpnId)>,
    /// Earlier RDs and P-groups of VPNs, and until when other PEs may go by them.
    released: Vec<(VpnIdentifiers, Time)>,
    next_hops: NextHops,
    resources: Resources,
    irregularities: Vec<bgp::Action>,
    core_mtu: u16,
    revision: u64,
}

impl ProviderEdge {
    pub fn new(now: Time, bgp: &Bgp, vpns: &[config::Vpn], seed: u64) -> Self {
        let mut this = Self {
            speaker: Speaker::new(bgp.identity, IMPORT_POLICY, seed),
            vpns: BTreeMap::new(),
            importers: BTreeSet::new(),
            released: Vec::new(),
            next_hops: NextHops::default(),
            resources: Resources::default(),
            irregularities: Vec::new(),
            core_mtu: 1500,
            revision: 0,
        };
        this.configure(now, bgp, vpns);
        this
    }

    pub fn vpns(&self) -> impl Iterator<Item = (VpnId, &config::Vpn)> {
        self.vpns.iter().map(|(&id, vpn)| (id, &vpn.settings))
    }

    fn importers_of<'a>(&self, targets: impl IntoIterator<Item = &'a Target>) -> BTreeSet<VpnId> {
        let importers = targets
            .into_iter()
            .flat_map(|&target| self.importers.range((target, 0)..=(target, VpnId::MAX)));
        importers.map(|&(_, id)| id).collect()
    }

    fn instance(&self, id: VpnId, family: Family) -> Option<&Instance> {
        self.vpns.get(&id)?.instances.get(&family)
    }

    fn instance_mut(&mut self, id: VpnId, family: Family) -> Option<&mut Instance> {
        self.vpns.get_mut(&id)?.instances.get_mut(&family)
    }

    fn import_changes(&mut self) {
        for change in self.speaker.take_changes() {
            self.revision += 1;
            self.import(&change);
        }
    }

    /// Offers a route to the VPNs that may have imported its old version, or may import its new one.
    fn import(&mut self, Change { path, old, new }: &Change) {
        let (Destination(family, nlri), neighbor) = *path;
        if let Nlri::Prefix { .. } = nlri {
            let [old, new] = [old, new].map(|attributes| attributes.as_ref().map(|attributes| attributes.next_hop));
            self.next_hops.exchange(old, new);
        }
        let targets = targets_of(old.as_deref()).iter().chain(targets_of(new.as_deref()));
        for id in self.importers_of(targets) {
            let Some(instance) = self.instance_mut(id, family) else {
                continue;
            };
            instance.offer(nlri, neighbor, new.as_ref());
            if let Some(attributes) = new
                && let Some(what) = instance.irregularity(nlri, attributes)
            {
                self.irregularities
                    .push(bgp::Action::Tell(neighbor, Notice::Irregular(what)));
            }
        }
    }

    pub fn set_core_mtu(&mut self, mtu: u16) {
        if self.core_mtu != mtu {
            self.core_mtu = mtu;
            self.set_up_instances();
        }
    }

    pub fn on_site_event(&mut self, id: VpnId, family: Family, event: TransitEvent) {
        if let Some(instance) = self.instance_mut(id, family) {
            instance.on_site_event(event);
        }
    }

    /// The prefixes that the VPN's VRF routes to the site.
    pub fn set_prefixes(&mut self, id: VpnId, family: Family, prefixes: BTreeSet<IpNet>) {
        if let Some(instance) = self.instance_mut(id, family) {
            instance.set_prefixes(prefixes);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let of_vpns = earliest(self.vpns.values().map(Vpn::deadline));
        earliest([of_vpns, self.speaker.deadline(), self.resources.bindings.deadline()])
    }

    /// Runs the timers, and returns all that follows from them and from the inputs since the last call.
    ///
    /// `bytes` gives how much of a flow has come from a site so far.
    pub fn advance(&mut self, now: Time, bytes: &dyn Fn(VpnId, Channel) -> u64) -> Vec<Action> {
        let of_sessions = self.speaker.advance(now);
        self.import_changes();
        self.end_quarantines(now);
        if self.speaker.is_unheard() {
            self.resources.routes.unheard_at = Some(now);
        }

        let mut actions = Vec::new();
        for (&id, vpn) in &mut self.vpns {
            let mut memberships = Vec::new();
            for instance in vpn.instances.values_mut() {
                instance.advance(now, &mut self.resources, &mut vpn.forwarding, &|channel| {
                    bytes(id, channel)
                });
                memberships.extend(instance.sending.take_memberships());
            }
            if let Some(admission) = vpn.forwarding.admission.take_changed() {
                actions.push(Action::Admit(id, admission));
            }
            if let Some(replication) = vpn.forwarding.replication.take_changed() {
                // Whatever becomes of a selective tunnel, its flows are bound again.
                self.revision += 1;
                actions.push(Action::Replicate(id, replication));
            }
            if !memberships.is_empty() {
                actions.push(Action::Subscribe(id, memberships));
            }
        }

        let Resources { routes, bindings } = &mut self.resources;
        bindings.advance(now);
        if let Some(table) = bindings.take_changed_table() {
            actions.push(Action::Bind(table));
        }
        if let Some(groups) = bindings.take_changed_groups() {
            actions.push(Action::JoinCore(groups));
        }
        routes.export_changes(&mut self.speaker);

        actions.extend(of_sessions.into_iter().map(Action::Bgp));
        actions.extend(self.irregularities.drain(..).map(Action::Bgp));
        actions
    }
}

fn targets_of(attributes: Option<&Attributes>) -> &[Target] {
    match attributes {
        Some(attributes) => &attributes.targets,
        None => &[],
    }
}
