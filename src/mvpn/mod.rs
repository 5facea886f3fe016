//! The provider edge of BGP multicast VPNs (RFC 6513 and 6514). Section numbers are those of RFC 6514.

mod bindings;
mod configure;
mod data_mdts;
mod discovery;
mod effects;
mod endpoints;
mod flows;
mod identifiers;
mod imported;
mod importing;
mod instance;
mod joining;
mod labelled;
mod next_hops;
mod originated;
mod origins;
mod policy;
mod receiving;
mod resources;
mod saved;
mod selective;
mod sending;
mod shared_receiving;
mod shared_sending;
mod status;
#[cfg(test)]
mod tests;
mod trees;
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
pub use self::origins::{Origin, OriginChanges};
use self::policy::IMPORT_POLICY;
use self::resources::{Resource, Resources};
pub use self::saved::SavedEdge;
pub use self::status::{FlowFault, FlowRow, InstanceStatus, Role, RouteRow, TunnelKey, TunnelRow};
use crate::bgp::{self, Change, Notice, Speaker};
use crate::membership::Filter;
use crate::pim::TreeId;
use crate::proxy::{Channel, TransitEvent};
use crate::time::{Time, earliest};
use crate::tunnel::{Admission, Replication, TunnelBindings};
use crate::wire::bgp::{Attributes, Destination, Nlri, Target};
use crate::wire::mdt::MdtJoin;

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
    /// For the site's PIM.
    SetOrigins(VpnId, Family, OriginChanges),
    /// The PEs on a tunnel with PIM may have changed.
    Greet(VpnId, Family),
    /// An IP packet to ALL-PIM-ROUTERS, for the VPN's device.
    Announce(VpnId, Family, Vec<u8>),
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
    /// Our BFR-prefix, if we have one.
    bfr_routes: Vec<Resource>,
    irregularities: Vec<bgp::Action>,
    core_mtu: u16,
    core_ssm_range: config::SsmRange,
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
            resources: Resources::new(bgp.identity.address, seed),
            bfr_routes: Vec::new(),
            irregularities: Vec::new(),
            core_ssm_range: config::SsmRange::default(),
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
        let (destination @ Destination(_, nlri), neighbor) = *path;
        if let Nlri::BfrPrefix(prefix) = nlri {
            let tlvs = new.as_ref().map(|attributes| attributes.bier.clone());
            if prefix != self.speaker.identity().address {
                self.resources.mpls.bier.set_prefix(prefix, neighbor, tlvs);
            }
            return;
        }
        if let Nlri::Prefix { .. } = nlri {
            let [old, new] = [old, new].map(|attributes| attributes.as_ref().map(|attributes| attributes.next_hop));
            self.next_hops.exchange(old, new);
        }
        let targets = targets_of(old.as_deref()).iter().chain(targets_of(new.as_deref()));
        let importers = self.importers_of(targets.chain(&nlri.implied_target()));
        for (id, family) in importers
            .into_iter()
            .flat_map(|id| customers_of(destination).map(move |family| (id, family)))
        {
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

    /// The site's PIM has joined a tree with this root, or with `None` left it.
    pub fn on_pim_tree(&mut self, id: VpnId, tree: TreeId, root: Option<IpAddr>) {
        if let Some(instance) = self.instance_mut(id, Family::of(tree.group)) {
            instance.on_pim_tree(tree, root);
        }
    }

    /// Another PE has said its first Hello on the inclusive tunnel.
    pub fn on_pim_neighbor(&mut self, id: VpnId, family: Family) {
        if let Some(instance) = self.instance_mut(id, family) {
            instance.data_mdts.announce_all();
        }
    }

    /// Takes one that came on the default MDT. Returns false if it is dropped.
    pub fn on_mdt_join(&mut self, now: Time, id: VpnId, sender: IpAddr, join: MdtJoin) -> bool {
        self.revision += 1;
        let instance = self.instance_mut(id, Family::of(join.group));
        instance.is_some_and(|instance| instance.on_mdt_join(now, sender.to_canonical(), join))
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
        self.take_in_band_joins();
        if self.speaker.is_unheard() {
            self.resources.routes.unheard_at = Some(now);
        }

        let mut actions = Vec::new();
        for (&id, vpn) in &mut self.vpns {
            let mut memberships = Vec::new();
            let mut announcements = Vec::new();
            for (&family, instance) in &mut vpn.instances {
                if instance.has_new_pim_peers() {
                    announcements.push(Action::Greet(id, family));
                }
                instance.advance(now, &mut self.resources, &mut vpn.forwarding, &|channel| {
                    bytes(id, channel)
                });
                memberships.extend(instance.sending.take_memberships());
                if let Some(changes) = instance.origins.take_changes(&instance.vrf) {
                    actions.push(Action::SetOrigins(id, family, changes));
                }
                let packets = instance.take_announcements(now).into_iter();
                announcements.extend(packets.map(|packet| Action::Announce(id, family, packet)));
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
            // After the table that lets them out.
            actions.append(&mut announcements);
        }

        let Resources { routes, bindings, mpls } = &mut self.resources;
        bindings.advance(now);
        bindings.pass_on_joins(mpls);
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

/// The families of customers that a route is for. A default MDT may carry both.
fn customers_of(Destination(own, nlri): Destination) -> impl Iterator<Item = Family> {
    let is_for = move |&family: &Family| family == own || matches!(nlri, Nlri::Mdt { .. });
    Family::BOTH.into_iter().filter(is_for)
}

fn targets_of(attributes: Option<&Attributes>) -> &[Target] {
    match attributes {
        Some(attributes) => &attributes.targets,
        None => &[],
    }
}
