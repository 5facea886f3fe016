//! What one process leaves for the next, so that it builds the same tunnels before it has heard from any neighbour.

use std::collections::BTreeMap;
use std::net::IpAddr;

use mcastd_config::{self as config, Bgp, Family};
use serde::{Deserialize, Serialize};

use super::claim::Claim;
use super::selective::SavedTunnel;
use super::{ProviderEdge, Vpn, VpnId};
use crate::bgp::SavedSpeaker;
use crate::proxy::Channel;
use crate::time::Time;

#[derive(Serialize, Deserialize)]
pub struct SavedEdge {
    as_number: u32,
    address: IpAddr,
    routes: SavedSpeaker,
    vpns: Vec<SavedVpn>,
    released: Vec<(Claim, Time)>,
}

#[derive(Serialize, Deserialize)]
struct SavedVpn {
    id: VpnId,
    claim: Claim,
    families: BTreeMap<Family, SavedSending>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SavedSending {
    pub tunnels: Vec<SavedTunnel>,
    /// The flows that are above their threshold.
    pub fast_flows: Vec<Channel>,
}

fn save_vpn(id: VpnId, vpn: &Vpn) -> SavedVpn {
    let instances = vpn.instances.iter();
    SavedVpn {
        id,
        claim: Claim::of(&vpn.settings),
        families: instances
            .map(|(&family, instance)| (family, instance.sending.save()))
            .collect(),
    }
}

impl ProviderEdge {
    /// Differs whenever what [`ProviderEdge::save`] returns may.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn save(&self) -> SavedEdge {
        let identity = self.speaker.identity();
        SavedEdge {
            as_number: identity.as_number,
            address: identity.address,
            routes: self.speaker.save(),
            vpns: self.vpns.iter().map(|(&id, vpn)| save_vpn(id, vpn)).collect(),
            released: self.released.clone(),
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
        self.released = saved.released;
        for SavedVpn { id, claim, .. } in &saved.vpns {
            let settings = wanted.iter().find(|settings| settings.name == claim.name);
            if settings.map(Claim::of).as_ref() != Some(claim) {
                self.release(now, bgp, claim.clone());
            }
            if let Some(settings) = settings {
                self.vpns.insert(*id, Vpn::new(settings.clone()));
            }
        }
        self.configure(now, bgp, wanted);

        self.speaker.resume(now, saved.routes);
        for SavedVpn { id, claim, families } in saved.vpns {
            let Some(vpn) = self.vpns.get_mut(&id).filter(|vpn| vpn.settings.name == claim.name) else {
                continue;
            };
            for (family, sending) in families {
                if let Some(instance) = vpn.instances.get_mut(&family) {
                    instance.resume(now, sending);
                }
            }
        }
    }
}
