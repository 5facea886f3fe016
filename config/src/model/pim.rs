//! ietf-pim-base, ietf-pim-sm, ietf-pim-bidir and ietf-pim-rp.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Context;
use super::acl::Acl;
use super::bgp::Bgp;
use super::downstream::{Forwarding, Querier};
use super::interfaces::Role;
use super::signaling::Signaling;
use super::vpn::Vpn;
use crate::load::leaf::{Address, Boolean, OneOf};
use crate::load::name::InterfaceName;
use crate::load::reader::Reader;
use crate::{Family, is_source_specific};

pub(super) const NODE: &str = "ietf-pim-base:pim";
const SM: &str = "ietf-pim-sm:sm";
const BIDIR: &str = "ietf-pim-bidir:bidir";
const MAX_STATIC_RPS: usize = 1024;
/// Each has an election on every link.
const MAX_BIDIR_RPS: usize = 16;
/// The next one means for ever.
const LONGEST_HOLDTIME: u16 = u16::MAX - 1;
const FAMILIES: [(&str, Family); 2] = [("ietf-routing:ipv4", Family::Ipv4), ("ietf-routing:ipv6", Family::Ipv6)];
const LOSSLESS_RESTART: &str = "under a service manager, every restart keeps the streams";

/// PIM-SM in one family, for every routing table that has one of its interfaces.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pim {
    pub family: Family,
    pub interfaces: Vec<PimInterface>,
    pub static_rps: Vec<StaticRp>,
    pub anycast_rps: Vec<AnycastRp>,
    pub ssm_range: SsmRange,
    pub spt_switch: SptSwitch,
}

/// One of the routers that share an RP's address, and copy Registers to each other (RFC 4610).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AnycastRp {
    pub anycast_address: IpAddr,
    /// That router's own.
    pub rp_address: IpAddr,
}

/// Which channels move from the shared tree to their source's at the last hop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SptSwitch {
    Always,
    Never,
    Unless(Arc<Acl>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StaticRp {
    pub address: IpAddr,
    /// `None` for all groups.
    pub groups: Option<Arc<Acl>>,
    /// Whether it wins over an RP from the bootstrap router.
    pub overrides: bool,
    /// Whether it is the RPA of BIDIR-PIM groups (RFC 5015).
    pub is_bidirectional: bool,
    /// The names of the VRFs that it is for. Without any, it is for every table that has no RP of its own.
    pub vrfs: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PimInterface {
    pub name: String,
    /// No PIM is sent or heard there, so we are its DR.
    pub passive: bool,
    pub runs_bidir: bool,
    /// For a VPN's device: what the PE sends from there.
    pub pe_address: Option<IpAddr>,
    pub dr_priority: u32,
    pub hello: Period,
    pub join_prune: Period,
    pub override_interval: Duration,
    pub propagation_delay: Duration,
}

/// How often a message is sent, and how long its receiver keeps it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period {
    pub interval: Duration,
    /// In seconds.
    pub holdtime: u16,
}

impl Period {
    /// The holdtime is half an interval more than `multiplier` of them.
    pub fn new(seconds: u16, multiplier: u8) -> Self {
        let holdtime = (u32::from(seconds) * (2 * u32::from(multiplier) + 1)).div_ceil(2);
        Self {
            interval: Duration::from_secs(seconds.into()),
            holdtime: holdtime.min(LONGEST_HOLDTIME.into()) as u16,
        }
    }

    fn read(reader: &mut Reader<'_>, leaves: [&'static str; 3], default: Self) -> Self {
        let [interval_leaf, holdtime_leaf, multiplier_leaf] = leaves;
        let seconds = reader.leaf(interval_leaf, 1..=u16::MAX);
        let holdtime = reader.leaf(holdtime_leaf, 1..=u16::MAX);
        let multiplier = reader.leaf(multiplier_leaf, 1..=u8::MAX);
        if holdtime.is_some() && multiplier.is_some() {
            reader.conflict(multiplier_leaf, format!("give either this or `{holdtime_leaf}`"));
        }
        let seconds = seconds.unwrap_or(default.interval.as_secs() as u16);
        let mut period = Self::new(seconds, multiplier.unwrap_or(3));
        period.holdtime = holdtime.unwrap_or(period.holdtime);
        if period.holdtime <= seconds && period.holdtime != u16::MAX {
            let leaf = if holdtime.is_some() {
                holdtime_leaf
            } else {
                interval_leaf
            };
            reader.conflict(leaf, format!("the holdtime has to be longer than `{interval_leaf}`"));
        }
        period
    }
}

impl PimInterface {
    /// With the defaults of RFC 7761 section 4.11.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            passive: false,
            runs_bidir: false,
            pe_address: None,
            dr_priority: 1,
            hello: Period::new(30, 3),
            join_prune: Period::new(60, 3),
            override_interval: Duration::from_millis(2500),
            propagation_delay: Duration::from_millis(500),
        }
    }

    /// `None` if PIM-SM does not run.
    fn read(entry: &mut Reader<'_>, name: &str) -> Option<Self> {
        entry.unsupported(&["bfd"], "lower `hello-interval` instead");
        entry.read_only(&["oper-status", "gen-id", "hello-expiration", "ipv4", "ipv6", "neighbors"]);
        let default = Self::new(name);
        let hello_leaves = ["hello-interval", "hello-holdtime", "hello-multiplier"];
        let override_interval = entry.leaf("override-interval", 0..=u64::from(u16::MAX));
        // A Hello has 15 bits for it.
        let propagation_delay = entry.leaf("propagation-delay", 0..=0x7fff_u64);
        let passive = entry.container(SM, |sm| sm.flag("passive"));
        let bidir = entry.container(BIDIR, |bidir| {
            bidir.unsupported(&["df-election"], "the election has the timers of RFC 5015");
        });
        let interface = Self {
            runs_bidir: bidir.is_some(),
            passive: passive == Some(true),
            dr_priority: entry.leaf("dr-priority", 0..=u32::MAX).unwrap_or(default.dr_priority),
            hello: Period::read(entry, hello_leaves, default.hello),
            join_prune: Period::read(
                entry,
                ["jp-interval", "jp-holdtime", "jp-multiplier"],
                default.join_prune,
            ),
            override_interval: override_interval.map_or(default.override_interval, Duration::from_millis),
            propagation_delay: propagation_delay.map_or(default.propagation_delay, Duration::from_millis),
            ..default
        };
        if passive.is_none() {
            entry.warn("", "nothing runs here until it has `sm: {}`");
            return None;
        }
        Some(interface)
    }
}

impl StaticRp {
    /// One for each mode.
    fn read(entry: &mut Reader<'_>, family: Family, context: &Context) -> Option<Vec<Self>> {
        let address = entry.mandatory("rp-address", Address::Unicast(Some(family)));
        let vrfs = entry.leaf_list("mcastd:vrf", InterfaceName);
        entry.warn_if_empty("mcastd:vrf", "every routing table");
        let mut rps = Vec::new();
        for (node, is_bidirectional) in [(SM, false), (BIDIR, true)] {
            entry.container(node, |mode| {
                rps.push(Self {
                    address: address.unwrap_or(family.unspecified()),
                    groups: context.acls.reference(mode, "policy-name", Some(family)),
                    overrides: mode.leaf("override", Boolean).unwrap_or(false),
                    is_bidirectional,
                    vrfs: vrfs.clone(),
                });
            });
        }
        if rps.is_empty() {
            entry.warn("", "this is no RP until it has `sm: {}` or `bidir: {}`");
        }
        address.and(Some(rps))
    }
}

/// The groups that PIM's `range-policy` permits, or without one those that IANA assigned.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SsmRange(pub Option<Arc<Acl>>);

impl SsmRange {
    pub fn contains(&self, group: IpAddr) -> bool {
        match &self.0 {
            Some(policy) => policy.permits_some_source(group),
            None => is_source_specific(&[], group),
        }
    }
}

impl Pim {
    /// Without interfaces or RPs.
    pub fn new(family: Family) -> Self {
        Self {
            family,
            interfaces: Vec::new(),
            static_rps: Vec::new(),
            anycast_rps: Vec::new(),
            ssm_range: SsmRange::default(),
            spt_switch: SptSwitch::Always,
        }
    }

    /// SwitchToSptDesired(S,G) of RFC 7761 section 4.2.1.
    pub fn switches_to_spt(&self, source: IpAddr, group: IpAddr) -> bool {
        match &self.spt_switch {
            SptSwitch::Always => true,
            SptSwitch::Never => false,
            SptSwitch::Unless(policy) => !policy.permits(source, group),
        }
    }

    /// One for each family. [`Pim::complete`] has to follow.
    pub(super) fn read_all(pim: &mut Reader<'_>, context: &mut Context, queriers: &[Querier]) -> Vec<Self> {
        if !cfg!(feature = "pim") {
            pim.not_built("pim");
            return Vec::new();
        }
        pim.unsupported(&["graceful-restart"], LOSSLESS_RESTART);
        let mut instances = Family::BOTH.map(Self::new);
        pim.list_in("interfaces", "interface", &["name"], |entry| {
            let name = entry.mandatory("name", InterfaceName).unwrap_or_default();
            context.interfaces.refer(&name, None);
            if !entry.has("address-family") {
                entry.warn("", "nothing runs here until it has an `address-family` with `sm: {}`");
            }
            entry.each_entry("address-family", &["address-family"], |entry| {
                let family = entry.mandatory("address-family", OneOf(&FAMILIES));
                if let (Some(interface), Some(family)) = (PimInterface::read(entry, &name), family)
                    && admit(entry, &name, family, context, queriers)
                {
                    instances[family as usize].interfaces.push(interface);
                }
            });
            Some(())
        });
        pim.each_entry("address-family", &["address-family"], |entry| {
            let family = entry.mandatory("address-family", OneOf(&FAMILIES));
            let instance = &mut instances[family.unwrap_or(Family::Ipv4) as usize];
            instance.read_family(entry, context);
            if instance.interfaces.is_empty() && !context.has_instances {
                entry.warn(
                    "",
                    format!("nothing runs here until an interface has {}", instance.family),
                );
            }
        });
        instances.into()
    }

    /// Makes a link of each device whose VPN has PIM signalling, and leaves the families that then have any.
    pub(super) fn complete(instances: &mut Vec<Self>, vpns: &[Vpn], bgp: Option<&Bgp>) {
        for vpn in vpns {
            for settings in vpn
                .families
                .iter()
                .filter(|settings| settings.signaling == Signaling::Pim)
            {
                if instances.is_empty() {
                    instances.extend(Family::BOTH.map(Self::new));
                }
                let interface = instances[settings.family as usize].provide_interface(&vpn.device);
                interface.pe_address = bgp.map(|bgp| settings.address_on_tunnel(bgp.identity.address));
            }
        }
        instances.retain(|instance| !instance.interfaces.is_empty());
    }

    fn provide_interface(&mut self, name: &str) -> &mut PimInterface {
        let place = self.interfaces.iter().position(|interface| interface.name == name);
        let place = place.unwrap_or_else(|| {
            self.interfaces.push(PimInterface::new(name));
            self.interfaces.len() - 1
        });
        &mut self.interfaces[place]
    }

    fn read_family(&mut self, entry: &mut Reader<'_>, context: &Context) {
        entry.unsupported(&["graceful-restart"], LOSSLESS_RESTART);
        entry.read_only(&["statistics", "topology-tree-info", "mcastd:table"]);
        entry.container("ietf-pim-rp:rp", |rp| self.read_rps(rp, context));
        entry.container(BIDIR, |bidir| {
            if !self.interfaces.iter().any(|interface| interface.runs_bidir) {
                bidir.warn("", "BIDIR runs only on interfaces that have `bidir: {}` too");
            }
        });
        entry.container(SM, |sm| {
            sm.container("asm", |asm| {
                asm.container("anycast-rp", |anycast| self.read_anycast_rps(anycast));
                asm.container("spt-switch", |switch| self.read_spt_switch(switch, context));
            });
            sm.container("ssm", |ssm| {
                self.ssm_range = SsmRange(context.acls.reference(ssm, "range-policy", Some(self.family)));
            });
        });
    }

    fn read_anycast_rps(&mut self, anycast: &mut Reader<'_>) {
        let kind = Address::Unicast(Some(self.family));
        let list = self.family.pick("ipv4-anycast-rp", "ipv6-anycast-rp");
        self.anycast_rps = anycast.list(list, &["anycast-address", "rp-address"], |entry| {
            let anycast_address = entry.mandatory("anycast-address", kind);
            let rp_address = entry.mandatory("rp-address", kind);
            if rp_address.is_some() && rp_address == anycast_address {
                entry.conflict("rp-address", "this has to be an address that only that router has");
            }
            Some(AnycastRp {
                anycast_address: anycast_address?,
                rp_address: rp_address?,
            })
        });
        if self.anycast_rps.len() > MAX_STATIC_RPS {
            anycast.conflict(list, format!("at most {MAX_STATIC_RPS} RPs are allowed"));
        }
    }

    fn read_spt_switch(&mut self, switch: &mut Reader<'_>, context: &Context) {
        switch.container("infinity", |infinity| {
            let policy = context.acls.reference(infinity, "policy-name", Some(self.family));
            self.spt_switch = policy.map_or(SptSwitch::Never, SptSwitch::Unless);
        });
    }

    fn read_rps(&mut self, rp: &mut Reader<'_>, context: &Context) {
        rp.read_only(&["rp-list", "rp-mappings", BIDIR]);
        rp.container("bsr", |bsr| {
            let reason = "mcastd learns RPs from a bootstrap router, and is no candidate itself";
            bsr.unsupported(&["bsr-candidate", "rp-candidate"], reason);
            bsr.read_only(&["bsr", "non-candidate-bsr-state"]);
        });
        let family = self.family;
        let list = family.pick("ipv4-rp", "ipv6-rp");
        let entries = rp.list_in("static-rp", list, &["rp-address"], |entry| {
            StaticRp::read(entry, family, context)
        });
        self.static_rps = entries.into_iter().flatten().collect();
        if self.static_rps.iter().filter(|rp| rp.is_bidirectional).count() > MAX_BIDIR_RPS {
            rp.conflict("static-rp", format!("at most {MAX_BIDIR_RPS} RPs may have `bidir`"));
        }
        if self.static_rps.len() > MAX_STATIC_RPS {
            rp.conflict("static-rp", format!("at most {MAX_STATIC_RPS} RPs are allowed"));
        }
    }
}

/// PIM runs alone on a link, or beside a querier. Returns whether the interface is to be used.
fn admit(entry: &Reader<'_>, name: &str, family: Family, context: &mut Context, queriers: &[Querier]) -> bool {
    let interfaces = &mut context.interfaces;
    interfaces.refer(name, Some(family));
    if let Some(role) = interfaces.role_other_than(name, Role::Downstream) {
        entry.conflict("", format!("`{name}` is already {role}, and cannot run PIM"));
    }
    let only_queries = queriers
        .iter()
        .filter(|querier| querier.family == family)
        .flat_map(|querier| &querier.interfaces)
        .any(|lan| lan.name == name && lan.forwarding == Forwarding::Never);
    if only_queries {
        entry.conflict("", format!("`{name}` has `forwarding: never`, and cannot run PIM"));
    }
    !interfaces.is_disabled(name, family)
}
