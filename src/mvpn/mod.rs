//! The provider edge of BGP multicast VPNs (RFC 6513 and 6514). Section numbers are those of RFC 6514.

mod bundles;
mod claims;
mod discovery;
mod flows;
mod imported;
mod instance;
mod receiving;
mod selective;
mod sending;
mod status;
#[cfg(test)]
mod tests;
mod vrf;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use mcastd_config::{self as config, Bgp, Family, RouteDistinguisher, stable_hash};

use self::claims::Claims;
pub use self::claims::CoreGroup;
use self::instance::Instance;
pub use self::status::*;
use self::vrf::{Forwarding, Setup};
use crate::bgp::{self, Change, Notice, Speaker};
use crate::membership::Filter;
use crate::proxy::{Channel, TransitEvent};
use crate::time::{Time, earliest, fired};
use crate::tunnel::{Admission, Replication, TunnelBindings};
use crate::wire::bgp::{Destination, Target};

/// The least that a VPN waits before it sends with a provider group or an RD that a reload took from another.
const QUARANTINE: Duration = Duration::from_secs(30);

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
    quiet_until: Option<Time>,
}

pub struct ProviderEdge {
    pub speaker: Speaker,
    vpns: BTreeMap<VpnId, Vpn>,
    importers: BTreeSet<(Target, VpnId)>,
    /// Earlier settings of VPNs, and until when other PEs may go by them.
    released: Vec<(config::Vpn, Time)>,
    claims: Claims,
    irregularities: Vec<bgp::Action>,
    core_mtu: u16,
}

impl ProviderEdge {
    pub fn new(now: Time, bgp: &Bgp, vpns: &[config::Vpn], seed: u64) -> Self {
        let speaker = Speaker::new(bgp.identity, seed);
        let mut this = Self {
            speaker,
            vpns: BTreeMap::new(),
            importers: BTreeSet::new(),
            released: Vec::new(),
            claims: Claims::default(),
            irregularities: Vec::new(),
            core_mtu: 1500,
        };
        this.configure(now, bgp, vpns);
        this
    }

    pub fn vpns(&self) -> impl Iterator<Item = (VpnId, &config::Vpn)> {
        self.vpns.iter().map(|(&id, vpn)| (id, &vpn.settings))
    }

    /// A VPN or a neighbour whose settings are the same is not touched.
    pub fn configure(&mut self, now: Time, bgp: &Bgp, wanted: &[config::Vpn]) {
        self.speaker.configure(now, bgp.identity, &bgp.neighbors);
        self.import_changes();
        let known: BTreeMap<_, _> = self.vpns().map(|(id, vpn)| (vpn.name.clone(), id)).collect();
        // Another PE may go by our old routes until its hold time ends.
        let hold_time = bgp
            .neighbors
            .iter()
            .map(|it| Duration::from_secs(it.hold_time.into()))
            .fold(QUARANTINE, Ord::max);
        self.released.retain(|(_, until)| *until > now);
        let changed = self
            .vpns
            .values()
            .map(|vpn| &vpn.settings)
            .filter(|old| !wanted.contains(old));
        self.released.extend(changed.map(|old| (old.clone(), now + hold_time)));
        let mut kept = BTreeSet::new();
        for settings in wanted {
            let id = known
                .get(&settings.name)
                .copied()
                .unwrap_or_else(|| self.unused_id(settings, wanted));
            let new = || Vpn {
                settings: settings.clone(),
                instances: BTreeMap::new(),
                forwarding: <_>::default(),
                quiet_until: None,
            };
            let vpn = self.vpns.entry(id).or_insert_with(new);
            vpn.settings.clone_from(settings);
            let was_its =
                |old: &config::Vpn| old.shares_groups_with(settings) || (old.rd.is_some() && old.rd == settings.rd);
            let taken_over = self
                .released
                .iter()
                .filter(|(old, _)| old.name != settings.name && was_its(old));
            vpn.quiet_until = taken_over.map(|&(_, until)| until).max();
            let ssm_ranges = settings.families.iter().flat_map(|family| &family.ssm_ranges);
            (vpn.forwarding.replication.0.ssm_ranges, vpn.forwarding.replication.1) =
                (ssm_ranges.copied().collect(), true);
            kept.insert(id);
        }
        for (id, vpn) in &mut self.vpns {
            let is_wanted = |family| kept.contains(id) && vpn.settings.families.iter().any(|it| it.family == family);
            for (_, instance) in vpn.instances.extract_if(.., |&family, _| !is_wanted(family)) {
                instance.retire(now, &mut self.claims, &mut vpn.forwarding);
            }
        }
        self.vpns.retain(|id, _| kept.contains(id));
        self.set_up();
    }

    /// It follows from the name, so that labels and route targets mean the same after a restart.
    fn unused_id(&self, vpn: &config::Vpn, all: &[config::Vpn]) -> VpnId {
        let first = (stable_hash(vpn.name.as_bytes()) % u32::from(VpnId::MAX)) as VpnId + 1;
        let assigned_rd = |id| Some(RouteDistinguisher::of_address(self.speaker.identity().router_id, id));
        let is_free = |&id: &VpnId| !self.vpns.contains_key(&id) && all.iter().all(|other| other.rd != assigned_rd(id));
        (first..=VpnId::MAX).chain(1..first).find(is_free).unwrap_or(first)
    }

    /// Gives each instance its settings, and those that have changed every route.
    fn set_up(&mut self) {
        let (identity, core_mtu) = (self.speaker.identity(), self.core_mtu);
        let mut changed = BTreeSet::new();
        self.importers.clear();
        for (&number, vpn) in &mut self.vpns {
            let rd = vpn
                .settings
                .rd
                .unwrap_or(RouteDistinguisher::of_address(identity.router_id, number));
            for settings in vpn.settings.families.iter().cloned() {
                let (family, is_new) = (settings.family, !vpn.instances.contains_key(&settings.family));
                let setup = Setup {
                    settings,
                    identity,
                    number,
                    rd,
                    core_mtu,
                    is_quiet: vpn.quiet_until.is_some(),
                };
                let instance = vpn
                    .instances
                    .entry(family)
                    .or_insert_with(|| Instance::new(setup.clone()));
                changed.extend((instance.set_up(setup) || is_new).then_some((number, family)));
                self.importers.extend(instance.targets().map(|target| (target, number)));
            }
        }
        for (id, family) in changed {
            let Some(instance) = self.vpns.get_mut(&id).and_then(|vpn| vpn.instances.get_mut(&family)) else {
                continue;
            };
            let routes = self
                .speaker
                .received()
                .iter()
                .filter(|((destination, _), _)| destination.0 == family);
            routes.for_each(|(&(Destination(_, nlri), neighbor), attributes)| {
                instance.offer(nlri, neighbor, Some(attributes))
            });
        }
    }

    fn importers_of<'a>(&self, targets: impl IntoIterator<Item = &'a Target>) -> BTreeSet<VpnId> {
        let importers = targets
            .into_iter()
            .flat_map(|&target| self.importers.range((target, 0)..=(target, VpnId::MAX)));
        importers.map(|&(_, id)| id).collect()
    }

    fn instance(&mut self, id: VpnId, family: Family) -> Option<&mut Instance> {
        self.vpns.get_mut(&id)?.instances.get_mut(&family)
    }

    fn import_changes(&mut self) {
        for Change {
            path: (Destination(family, nlri), neighbor),
            old,
            new,
        } in self.speaker.take_changes()
        {
            for id in self.importers_of(old.iter().chain(&new).flat_map(|attributes| &attributes.targets)) {
                let Some(instance) = self.instance(id, family) else {
                    continue;
                };
                instance.offer(nlri, neighbor, new.as_ref());
                let irregularity = new
                    .as_ref()
                    .and_then(|attributes| instance.irregularity(nlri, attributes));
                self.irregularities
                    .extend(irregularity.map(|what| bgp::Action::Tell(neighbor, Notice::Irregular(what))));
            }
        }
    }

    pub fn set_core_mtu(&mut self, mtu: u16) {
        if std::mem::replace(&mut self.core_mtu, mtu) != mtu {
            self.set_up();
        }
    }

    pub fn on_site_event(&mut self, id: VpnId, family: Family, event: TransitEvent) {
        if let Some(instance) = self.instance(id, family) {
            instance.on_site_event(event);
        }
    }

    /// The connected and static prefixes of the VPN's VRF.
    pub fn set_prefixes(&mut self, id: VpnId, family: Family, prefixes: BTreeSet<IpNet>) {
        if let Some(instance) = self.instance(id, family) {
            instance.set_prefixes(prefixes);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        let instances = self
            .vpns
            .values()
            .flat_map(|vpn| vpn.instances.values())
            .map(Instance::deadline);
        let quiet = self.vpns.values().map(|vpn| vpn.quiet_until);
        earliest(
            instances
                .chain(quiet)
                .chain([self.speaker.deadline(), self.claims.deadline()]),
        )
    }

    /// Runs the timers, and returns all that follows from them and from the inputs since the last call.
    ///
    /// `bytes` gives how much of a flow has come from a site so far.
    pub fn advance(&mut self, now: Time, bytes: &dyn Fn(VpnId, Channel) -> u64) -> Vec<Action> {
        let of_sessions = self.speaker.advance(now);
        self.import_changes();
        if self
            .vpns
            .values_mut()
            .fold(false, |any, vpn| fired(&mut vpn.quiet_until, now) | any)
        {
            self.set_up();
        }
        let mut actions = Vec::new();
        for (
            &id,
            Vpn {
                instances, forwarding, ..
            },
        ) in &mut self.vpns
        {
            let mut memberships = Vec::new();
            for instance in instances.values_mut() {
                instance.advance(now, &mut self.claims, forwarding, &|channel| bytes(id, channel));
                memberships.extend(instance.sending.take_memberships());
            }
            let Forwarding { admission, replication } = forwarding;
            actions.extend(std::mem::take(&mut admission.1).then(|| Action::Admit(id, admission.0.clone())));
            actions.extend(std::mem::take(&mut replication.1).then(|| Action::Replicate(id, replication.0.clone())));
            actions.extend((!memberships.is_empty()).then_some(Action::Subscribe(id, memberships)));
        }
        self.claims.advance(now);
        actions.extend(self.claims.take_entrances().map(Action::Bind));
        actions.extend(self.claims.take_core_groups().map(Action::JoinCore));
        self.claims
            .take_routes()
            .for_each(|(destination, attributes)| self.speaker.export(destination, attributes));
        actions.extend(
            of_sessions
                .into_iter()
                .chain(self.irregularities.drain(..))
                .map(Action::Bgp),
        );
        actions
    }
}
