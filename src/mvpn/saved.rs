//! What one process leaves for the next, so that it builds the same tunnels before it has heard from any neighbour.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{self as config, Bgp, Family};
use serde::{Deserialize, Serialize};

use super::bindings::LabelOwner;
use super::data_mdts::HeardMdt;
use super::identifiers::VpnIdentifiers;
use super::selective::SavedTunnel;
use super::{ProviderEdge, Vpn, VpnId};
use crate::bgp::SavedSpeaker;
use crate::mpls::SavedRsvp;
use crate::proxy::Channel;
use crate::time::Time;

/// For a device's queue to be emptied of another VPN's packets.
const DRAINING_TIME: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub struct SavedEdge {
    as_number: u32,
    address: IpAddr,
    routes: SavedSpeaker,
    vpns: Vec<SavedVpn>,
    released: Vec<(VpnIdentifiers, Time)>,
    leaf_labels: BTreeMap<u32, LabelOwner>,
    #[serde(default, skip_serializing_if = "SavedRsvp::is_empty")]
    rsvp: SavedRsvp,
}

#[derive(Serialize, Deserialize)]
struct SavedVpn {
    id: VpnId,
    #[serde(rename = "claim")]
    identifiers: VpnIdentifiers,
    device: String,
    families: BTreeMap<Family, SavedSending>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedSending {
    pub tunnels: Vec<SavedTunnel>,
    /// The flows that are above their threshold.
    pub fast_flows: Vec<Channel>,
    /// Those of other PEs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub data_mdts: Vec<HeardMdt>,
}

fn save_vpn(id: VpnId, vpn: &Vpn) -> SavedVpn {
    let instances = vpn.instances.iter();
    SavedVpn {
        id,
        identifiers: VpnIdentifiers::of(&vpn.settings),
        device: vpn.settings.device.clone(),
        families: instances.map(|(&family, instance)| (family, instance.save())).collect(),
    }
}

impl ProviderEdge {
    /// Differs whenever what [`ProviderEdge::save`] returns may.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn save(&self, now: Time) -> SavedEdge {
        let identity = self.speaker.identity();
        SavedEdge {
            as_number: identity.as_number,
            address: identity.address,
            routes: self.speaker.save(now),
            vpns: self.vpns.iter().map(|(&id, vpn)| save_vpn(id, vpn)).collect(),
            released: self.released.clone(),
            leaf_labels: self.resources.bindings.leaf_labels.clone(),
            rsvp: self.resources.mpls.rsvp.save(),
        }
    }

    /// Takes the place of [`ProviderEdge::configure`] at a start. The sites' prefixes and attachments have to be told
    /// before the first [`ProviderEdge::advance`], or their selective tunnels are closed.
    pub fn resume(&mut self, now: Time, bgp: &Bgp, wanted: &[config::Vpn], saved: SavedEdge) {
        self.vpns.clear();
        if saved.as_number != bgp.identity.as_number || saved.address != bgp.identity.address {
            self.configure(now, bgp, wanted);
            return;
        }
        for SavedVpn { id, identifiers, .. } in &saved.vpns {
            if let Some(settings) = wanted.iter().find(|settings| settings.name == identifiers.name) {
                self.vpns.insert(*id, Vpn::new(settings.clone()));
            }
        }
        self.configure(now, bgp, wanted);
        self.speaker.resume(now, saved.routes);
        self.resources.bindings.inherited_labels = saved.leaf_labels;
        self.resources.mpls.resume(now, saved.rsvp);

        self.released = saved.released;
        let until = self.end_of_quarantine(now);
        for SavedVpn { identifiers, .. } in &saved.vpns {
            let successor = wanted.iter().find(|settings| settings.name == identifiers.name);
            if successor.map(VpnIdentifiers::of).as_ref() != Some(identifiers) {
                self.released
                    .push((identifiers.clone(), identifiers.in_use_until(now, until)));
            }
        }
        // Again, for the quarantines.
        self.configure(now, bgp, wanted);
        for vpn in saved.vpns {
            self.resume_vpn(now, vpn);
        }
        self.set_up_instances();
    }

    fn resume_vpn(&mut self, now: Time, mut saved: SavedVpn) {
        for vpn in self.vpns.values_mut() {
            if vpn.settings.name == saved.identifiers.name {
                for (family, instance) in &mut vpn.instances {
                    if let Some(sending) = saved.families.remove(family) {
                        instance.resume(now, sending);
                    }
                }
            } else if vpn.settings.device == saved.device {
                vpn.quarantined_until = vpn.quarantined_until.max(Some(now + DRAINING_TIME));
            }
        }
    }
}
