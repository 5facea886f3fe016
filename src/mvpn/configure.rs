//! Brings the provider edge in line with its configuration.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mcastd_config::{self as config, Bgp, Family, RouteDistinguisher, stable_hash};

use super::identifiers::VpnIdentifiers;
use super::instance::Instance;
use super::trees::Protocols;
use super::vrf::Setup;
use super::{ProviderEdge, Vpn, VpnId, customers_of};
use crate::bgp::Speaker;
use crate::time::{Time, fired};
use crate::wire::bgp::Target;

/// The least that a VPN waits before it sends with a provider group or an RD that a reload took from another.
const QUARANTINE: Duration = Duration::from_secs(30);
const QUARANTINE_EXTENSION: Duration = Duration::from_secs(1);

impl ProviderEdge {
    /// A VPN or a neighbour whose settings are the same is not touched.
    pub fn configure(&mut self, now: Time, bgp: &Bgp, wanted: &[config::Vpn]) {
        let old_memory = self.speaker.memory();
        self.speaker.configure(now, bgp.identity, &bgp.neighbors);
        self.import_changes();
        self.note_released(now, old_memory, wanted);

        let known: BTreeMap<_, _> = self.vpns().map(|(id, vpn)| (vpn.name.clone(), id)).collect();
        let mut kept = BTreeSet::new();
        for settings in wanted {
            let id = match known.get(&settings.name) {
                Some(&id) => id,
                None => self.unused_id(settings, wanted),
            };
            self.configure_vpn(id, settings);
            kept.insert(id);
        }
        self.retire_unwanted(now, &kept);
        self.set_up_instances();
        let targets = self.importers.iter().map(|&(target, _)| target).collect();
        self.speaker.set_import_targets(now, targets);

        let families = wanted.iter().flat_map(|vpn| &vpn.families);
        let lenient = families.filter(|family| family.next_hop_is_upstream);
        let exempt = lenient.flat_map(|family| &family.prefix_targets.import);
        self.speaker
            .set_exempt_targets(now, exempt.copied().map(Target::Plain).collect());
    }

    /// Takes the settings of PIM, of all families.
    pub fn configure_pim(&mut self, settings: &[config::Pim]) {
        let core = Family::of(self.speaker.identity().address);
        let of_core = settings.iter().find(|pim| pim.family == core);
        self.core_ssm_range = of_core.map(|pim| pim.ssm_range.clone()).unwrap_or_default();
        self.set_up_instances();
    }

    /// Remembers the identifiers that change or go.
    fn note_released(&mut self, now: Time, old_memory: Duration, wanted: &[config::Vpn]) {
        let until = self.end_of_quarantine(now).max(now + old_memory);
        for vpn in self.vpns.values() {
            if !wanted.contains(&vpn.settings) {
                let identifiers = VpnIdentifiers::of(&vpn.settings);
                let until = identifiers.in_use_until(now, until);
                self.released.push((identifiers, until));
            }
        }
    }

    /// For identifiers that are released now.
    pub(super) fn end_of_quarantine(&self, now: Time) -> Time {
        now + self.speaker.memory().max(QUARANTINE)
    }

    pub(super) fn end_quarantines(&mut self, now: Time) {
        if self.released.iter().any(|&(_, until)| until <= now) && !self.speaker.has_stale_routes() {
            self.released.retain(|&(_, until)| until > now);
        }
        let mut any_ended = false;
        for vpn in self.vpns.values_mut() {
            if !fired(&mut vpn.quarantined_until, now) {
                continue;
            }
            // While a reflector restarts, its other clients keep our old routes as we keep theirs.
            if self.speaker.has_stale_routes() {
                vpn.quarantined_until = Some(now + QUARANTINE_EXTENSION);
            } else {
                any_ended = true;
            }
        }
        if any_ended {
            self.set_up_instances();
        }
    }

    /// It follows from the name, so that labels and route targets mean the same after a restart.
    fn unused_id(&self, vpn: &config::Vpn, all: &[config::Vpn]) -> VpnId {
        let first = (stable_hash(vpn.name.as_bytes()) % u32::from(VpnId::MAX)) as VpnId + 1;
        for id in (first..=VpnId::MAX).chain(1..first) {
            let assigned_rd = RouteDistinguisher::of_address(self.speaker.identity().router_id, id);
            if !self.vpns.contains_key(&id) && all.iter().all(|other| other.rd != Some(assigned_rd)) {
                return id;
            }
        }
        first
    }

    fn configure_vpn(&mut self, id: VpnId, settings: &config::Vpn) {
        let vpn = self.vpns.entry(id).or_insert_with(|| Vpn::new(settings.clone()));
        vpn.settings.clone_from(settings);
        let identifiers = VpnIdentifiers::of(settings);
        let taken_over = self.released.iter().filter(|(old, _)| identifiers.takes_over(old));
        vpn.quarantined_until = taken_over.map(|&(_, until)| until).max();
        let ssm_ranges = settings.families.iter().flat_map(|family| &family.ssm_ranges);
        vpn.forwarding.replication.edit().ssm_ranges = ssm_ranges.copied().collect();
    }

    /// Removes the VPNs that are not `kept`, and the families that the others no longer have.
    fn retire_unwanted(&mut self, now: Time, kept: &BTreeSet<VpnId>) {
        for (id, vpn) in &mut self.vpns {
            for family in Family::BOTH {
                let is_wanted = kept.contains(id) && vpn.settings.families.iter().any(|wanted| wanted.family == family);
                if !is_wanted && let Some(instance) = vpn.instances.remove(&family) {
                    instance.retire(now, &mut self.resources, &mut vpn.forwarding);
                }
            }
        }
        self.vpns.retain(|id, _| kept.contains(id));
    }

    /// Gives each instance its settings, and those that have changed every route.
    pub(super) fn set_up_instances(&mut self) {
        let identity = self.speaker.identity();
        let protocols = Protocols::of(self.resources.mpls.settings());
        self.importers.clear();
        for (&number, vpn) in &mut self.vpns {
            let assigned_rd = RouteDistinguisher::of_address(identity.router_id, number);
            for settings in &vpn.settings.families {
                let setup = Setup {
                    settings: settings.clone(),
                    identity,
                    number,
                    rd: vpn.settings.rd.unwrap_or(assigned_rd),
                    core_mtu: self.core_mtu,
                    protocols: protocols.clone(),
                    core_ssm_range: self.core_ssm_range.clone(),
                    is_quarantined: vpn.quarantined_until.is_some(),
                };
                let is_new = !vpn.instances.contains_key(&settings.family);
                let instance = vpn
                    .instances
                    .entry(settings.family)
                    .or_insert_with(|| Instance::new(setup.clone()));
                let has_changed = instance.set_up(setup);
                if is_new || has_changed {
                    instance.set_unreachable(&self.next_hops.unreachable);
                    offer_all_routes(&self.speaker, instance);
                }
                for target in instance.vrf.targets() {
                    self.importers.insert((target, number));
                }
            }
        }
        self.resources.mpls.ldp.repeat_in_band_joins();
    }
}

fn offer_all_routes(speaker: &Speaker, instance: &mut Instance) {
    for (&(destination, neighbor), attributes) in speaker.received() {
        if customers_of(destination).any(|family| family == instance.vrf.settings().family) {
            instance.offer(destination.1, neighbor, Some(attributes));
        }
    }
}
