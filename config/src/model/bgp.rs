//! The iBGP speaker, which is our own augment.

use std::net::{IpAddr, Ipv4Addr};

use serde_json::Value;

pub use super::password::Key;
use super::password::Surroundings;
use crate::Family;
use crate::load::leaf::{ANY_TEXT, Address, Boolean};
use crate::load::name::InterfaceName;
use crate::load::reader::Reader;

pub(super) const NODE: &str = "mcastd:bgp";
const AS_TRANS: u32 = 23456;
const MAX_NEIGHBORS: usize = 1024;
/// Its field has twelve bits (RFC 4724 section 3).
const MAX_RESTART_TIME: u16 = 4095;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bgp {
    pub identity: BgpIdentity,
    pub listen: bool,
    /// The link that provider groups are joined and sent on.
    pub core_interface: Option<String>,
    pub neighbors: Vec<Neighbor>,
}

/// What the other PEs know us by. A change restarts every session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BgpIdentity {
    pub as_number: u32,
    /// Of sessions, routes and tunnels alike.
    pub address: IpAddr,
    pub router_id: Ipv4Addr,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Neighbor {
    pub address: IpAddr,
    pub key: Option<Key>,
    /// In seconds; 0 for none.
    pub hold_time: u16,
    pub passive: bool,
    pub max_prefixes: u32,
    /// How many seconds it is to keep our routes while we restart; 0 for no graceful restart of either side.
    pub restart_time: u16,
    /// How many seconds it has, after a restart of either side, to announce its routes again.
    pub stale_time: u16,
    /// Whether it is an adjacent BFR, with which BFR-prefixes are exchanged (RFC 9793).
    pub has_bier: bool,
}

impl Bgp {
    pub(super) fn read(bgp: &mut Reader<'_>, surroundings: Surroundings) -> Option<Self> {
        if !cfg!(feature = "mvpn") {
            bgp.not_built("mvpn");
            return None;
        }
        bgp.read_only(&["status"]);
        let as_number = bgp.mandatory("as", 1..=u32::MAX);
        let address = bgp.mandatory("local-address", Address::Unicast(None));
        let router_id = bgp.leaf("router-id", Address::Unicast(Some(Family::Ipv4)));
        let listen = bgp.leaf("listen", Boolean).unwrap_or(true);
        let core_interface = bgp.leaf("core-interface", InterfaceName);
        let neighbors = bgp.list("neighbor", &["address"], |entry| {
            Neighbor::read(entry, address, listen, surroundings)
        });
        if neighbors.len() > MAX_NEIGHBORS {
            bgp.conflict(
                "neighbor",
                format!("at most {MAX_NEIGHBORS} neighbours are allowed; use a route reflector"),
            );
        }
        if as_number == Some(AS_TRANS) {
            bgp.conflict(
                "as",
                "this number is reserved (RFC 6793); write the four-octet number itself",
            );
        }
        let address = address?;
        if matches!(address, IpAddr::V6(address) if address.is_unicast_link_local()) {
            bgp.conflict(
                "local-address",
                "every PE has to reach this address, so it cannot be link-local",
            );
        }
        let IpAddr::V4(router_id) = router_id.unwrap_or(address) else {
            bgp.conflict("local-address", "an IPv6 `local-address` needs a `router-id`");
            return None;
        };
        let identity = BgpIdentity {
            as_number: as_number?,
            address,
            router_id,
        };
        Some(Self {
            identity,
            listen,
            core_interface,
            neighbors,
        })
    }
}

impl Neighbor {
    pub fn new(address: IpAddr) -> Self {
        Self {
            address,
            key: None,
            hold_time: 30,
            passive: false,
            max_prefixes: 250_000,
            restart_time: 15,
            stale_time: 120,
            has_bier: false,
        }
    }

    fn read(entry: &mut Reader<'_>, local: Option<IpAddr>, listen: bool, surroundings: Surroundings) -> Option<Self> {
        entry.read_only(&["status"]);
        entry.leaf("description", ANY_TEXT);
        let address = entry.mandatory("address", Address::Unicast(local.map(Family::of)));
        let default = Self::new(address.unwrap_or(Family::Ipv4.unspecified()));
        let neighbor = Self {
            key: Key::read(entry, surroundings),
            hold_time: entry.leaf("hold-time", 0..=u16::MAX).unwrap_or(default.hold_time),
            passive: entry.leaf("passive", Boolean).unwrap_or(default.passive),
            max_prefixes: entry.leaf("max-prefixes", 1..=u32::MAX).unwrap_or(default.max_prefixes),
            restart_time: entry
                .leaf("restart-time", 0..=MAX_RESTART_TIME)
                .unwrap_or(default.restart_time),
            stale_time: entry.leaf("stale-time", 1..=u16::MAX).unwrap_or(default.stale_time),
            has_bier: entry.leaf("bier", Boolean).unwrap_or(default.has_bier),
            ..default
        };
        if matches!(neighbor.hold_time, 1 | 2) {
            entry.conflict("hold-time", "expected 0, or at least 3 seconds");
        }
        if address == local {
            entry.conflict("address", "this is our own `local-address`");
        }
        if neighbor.passive && !listen {
            entry.conflict(
                "passive",
                "with `listen: false`, a passive neighbour could never connect",
            );
        }
        // The other leaves are checked even without an address.
        address.and(Some(neighbor))
    }
}

pub(super) fn remove_keys(tree: &mut Value, protocol: &str) {
    let path = format!("/ietf-routing:routing/control-plane-protocols/{protocol}/neighbor");
    let Some(Value::Array(neighbors)) = tree.pointer_mut(&path) else {
        return;
    };
    for neighbor in neighbors {
        if let Value::Object(leaves) = neighbor {
            leaves.shift_remove("password");
        }
    }
}
