//! RSVP-TE, and the templates of its point-to-multipoint tunnels.

use std::net::IpAddr;
use std::time::Duration;

use super::{limit, read_interfaces};
use crate::Family;
use crate::load::leaf::{Address, Boolean, Text, UINT32};
use crate::load::reader::Reader;
use crate::model::bgp::BgpIdentity;

const MAX_TEMPLATES: usize = 1024;
const MAX_PATHS: usize = 4096;
/// So that a Path message fits in the smallest IPv6 packet.
const MAX_HOPS: usize = 32;
const LOWEST_PRIORITY: u8 = 7;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rsvp {
    pub interfaces: Vec<String>,
    pub refresh_interval: Duration,
    pub templates: Vec<Template>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Template {
    pub name: String,
    pub bandwidth_kbps: u32,
    pub setup_priority: u8,
    pub hold_priority: u8,
    pub paths: Vec<ExplicitPath>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExplicitPath {
    pub leaf: IpAddr,
    pub hops: Vec<ExplicitHop>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExplicitHop {
    pub address: IpAddr,
    pub is_loose: bool,
}

impl Rsvp {
    pub(super) fn read(rsvp: &mut Reader<'_>, identity: BgpIdentity) -> Self {
        rsvp.read_only(&["status"]);
        let core = Family::of(identity.address);
        let templates = rsvp.list("template", &["name"], |entry| Template::read(entry, core));
        limit(rsvp, "template", templates.len(), MAX_TEMPLATES);
        let refresh_interval = rsvp.seconds("refresh-interval", 1..=3600);
        Self {
            interfaces: read_interfaces(rsvp),
            refresh_interval: refresh_interval.unwrap_or(Duration::from_secs(30)),
            templates,
        }
    }
}

impl Template {
    /// For a tunnel that names none.
    pub const DEFAULT: Self = Self {
        name: String::new(),
        bandwidth_kbps: 0,
        setup_priority: LOWEST_PRIORITY,
        hold_priority: LOWEST_PRIORITY,
        paths: Vec::new(),
    };

    fn read(entry: &mut Reader<'_>, core: Family) -> Option<Self> {
        let name = entry.mandatory("name", Text(1..=31));
        let bandwidth = entry.leaf("bandwidth", UINT32);
        let setup_priority = entry.leaf("setup-priority", 0..=LOWEST_PRIORITY);
        let setup_priority = setup_priority.unwrap_or(LOWEST_PRIORITY);
        let hold_priority = entry.leaf("hold-priority", 0..=LOWEST_PRIORITY);
        if hold_priority > Some(setup_priority) {
            entry.conflict(
                "hold-priority",
                "tunnels would preempt each other without end; make it at most `setup-priority`",
            );
        }
        let paths = entry.list("path", &["leaf"], |path| ExplicitPath::read(path, core));
        limit(entry, "path", paths.len(), MAX_PATHS);
        Some(Self {
            name: name?,
            bandwidth_kbps: bandwidth.unwrap_or(0),
            setup_priority,
            hold_priority: hold_priority.unwrap_or(setup_priority),
            paths,
        })
    }
}

impl ExplicitPath {
    fn read(path: &mut Reader<'_>, core: Family) -> Option<Self> {
        let leaf = path.mandatory("leaf", Address::Unicast(Some(core)));
        let hops = path.list("hop", &["address"], |hop| {
            let address = hop.mandatory("address", Address::Unicast(Some(core)));
            let is_loose = hop.leaf("loose", Boolean).unwrap_or(false);
            Some(ExplicitHop {
                address: address?,
                is_loose,
            })
        });
        limit(path, "hop", hops.len(), MAX_HOPS);
        Some(Self { leaf: leaf?, hops })
    }
}
