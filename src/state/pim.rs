//! What PIM's driver reports.

use serde::{Deserialize, Serialize};

use super::TableId;
use crate::pim::{LinkId, LinkStatus, RouterStatus};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct PimStatus {
    /// Those that have one of its links. None while it is not configured.
    pub tables: Vec<PimTableStatus>,
    /// Each is of the form "cause; remedy".
    pub faults: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PimTableStatus {
    pub id: TableId,
    /// The name of its VRF.
    pub vrf: Option<String>,
    /// The name of the tun device that is its register tunnel.
    pub register_device: String,
    /// The names of the links that a way leads out of, by their indexes.
    pub link_names: Vec<(u32, String)>,
    pub send_failures: u64,
    pub router: RouterStatus,
}

impl PimTableStatus {
    pub fn running_link(&self, id: LinkId) -> Option<&LinkStatus> {
        self.router.links.iter().find(|link| link.id == id)
    }

    pub fn link_name(&self, id: LinkId) -> &str {
        if let Some(link) = self.running_link(id) {
            return &link.name;
        }
        let other = self.link_names.iter().find(|(index, _)| *index == id.0);
        other.map_or("?", |(_, name)| name)
    }

    pub fn name(&self) -> &str {
        self.vrf.as_deref().unwrap_or("default")
    }
}
