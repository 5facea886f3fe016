//! ietf-igmp-mld (RFC 8652): the interfaces on which we are a router.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::acl::Acl;
use super::interfaces::Role;
use super::port::{Boundary, PortSettings, read_ssm_ranges};
use super::{Context, NO_INTERFACES};
use crate::load::leaf::{ANY_TEXT, Address, AddressOr, Boolean, OneOf, Prefix, UINT32};
use crate::load::name::InterfacePattern;
use crate::load::reader::Reader;
use crate::{Family, Version, is_source_specific};

/// An instance of IGMP or MLD.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Querier {
    pub family: Family,
    pub name: String,
    pub interfaces: Vec<Downstream>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Downstream {
    pub name: String,
    /// False also if the instance, or the entry under /interfaces, is disabled.
    pub enabled: bool,
    pub version: Version,
    pub timers: Timers,
    pub router_alert: RouterAlert,
    pub verify_source_subnet: bool,
    pub immediate_leave: bool,
    pub explicit_tracking: bool,
    /// An older host's leave takes effect at once, if no other host has been heard.
    pub quick_leave: bool,
    pub lite_exclude_filter: bool,
    pub policy: Policy,
    pub joined_groups: Vec<IpAddr>,
    pub static_groups: Vec<StaticGroup>,
    pub forwarding: Forwarding,
    /// The AdvertisementInterval of Multicast Router Discovery (RFC 4286), or `None` if that is off.
    pub mrd_interval: Option<Duration>,
    pub port: PortSettings,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    pub robustness: u8,
    pub query_interval: Duration,
    pub query_response_interval: Duration,
    pub last_member_query_interval: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            robustness: 2,
            query_interval: Duration::from_secs(125),
            query_response_interval: Duration::from_secs(10),
            last_member_query_interval: Duration::from_secs(1),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouterAlert {
    Optional,
    /// The default. IGMPv1 is older than the option, and its hosts would be shut out.
    RequiredAfterV1,
    Required,
}

/// Which memberships an interface takes, and how many.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    pub group_policy: Option<Arc<Acl>>,
    pub source_policy: Option<Arc<Acl>>,
    pub ssm_maps: Vec<SsmMap>,
    /// Empty for the ranges that IANA assigned.
    pub ssm_ranges: Vec<IpNet>,
    pub max_groups: Option<u32>,
    pub max_group_sources: Option<u32>,
    pub instance_max_groups: Option<u32>,
    pub instance_max_entries: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SsmMap {
    /// `None` takes the sources from the ACL.
    pub source: Option<IpAddr>,
    pub groups: Arc<Acl>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StaticGroup {
    pub group: IpAddr,
    pub source: Option<IpAddr>,
}

/// The querier rule of RFC 4605 section 3, and its switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forwarding {
    WhenQuerier,
    Always,
    Never,
}

/// RFC 4286 section 3.1.1.
const DEFAULT_MRD_INTERVAL: Duration = Duration::from_secs(20);

const FORWARDING: [(&str, Forwarding); 3] = [
    ("when-querier", Forwarding::WhenQuerier),
    ("always", Forwarding::Always),
    ("never", Forwarding::Never),
];

impl Policy {
    pub fn is_source_specific(&self, group: IpAddr) -> bool {
        is_source_specific(&self.ssm_ranges, group)
    }
}

impl Timers {
    fn overridden(self, reader: &mut Reader<'_>) -> Self {
        let query_interval = reader.seconds("query-interval", 1..=31744);
        let query_response_interval = reader.seconds("query-max-response-time", 1..=1023);
        let last_member_query_interval = reader.seconds("last-member-query-interval", 1..=1023);
        let robustness = reader.leaf("robustness-variable", 1..=7u8);
        Self {
            robustness: robustness.unwrap_or(self.robustness),
            query_interval: query_interval.unwrap_or(self.query_interval),
            query_response_interval: query_response_interval.unwrap_or(self.query_response_interval),
            last_member_query_interval: last_member_query_interval.unwrap_or(self.last_member_query_interval),
        }
    }
}

/// The leaves that an interface inherits from `interfaces`.
#[derive(Clone, Copy)]
struct Inherited {
    version: Version,
    timers: Timers,
    require_router_alert: Option<bool>,
}

impl Inherited {
    fn overridden(self, reader: &mut Reader<'_>, family: Family) -> Self {
        let version = reader.leaf("version", 1..=Version::V3.number(family));
        let timers = self.timers.overridden(reader);
        Self {
            version: version.map_or(self.version, |number| Version::from_number(family, number)),
            timers,
            require_router_alert: reader
                .leaf("require-router-alert", Boolean)
                .or(self.require_router_alert),
        }
    }
}

/// What an instance hands down to its interfaces.
struct Instance {
    family: Family,
    enabled: bool,
    inherited: Inherited,
    policy: Policy,
}

impl Querier {
    pub(super) fn read(body: &mut Reader<'_>, family: Family, name: &str, context: &mut Context) -> Self {
        let version = Version::from_number(family, 2);
        let inherited = Inherited {
            version,
            timers: Timers::default(),
            require_router_alert: None,
        };
        let mut instance = Instance {
            family,
            enabled: true,
            inherited,
            policy: Policy::default(),
        };
        body.container("global", |global| {
            global.read_only(&["entries-count", "groups-count", "statistics"]);
            instance.enabled = global.leaf("enabled", Boolean).unwrap_or(true);
            instance.policy.instance_max_entries = global.leaf("max-entries", UINT32);
            instance.policy.instance_max_groups = global.leaf("max-groups", UINT32);
            instance.policy.ssm_ranges = read_ssm_ranges(global, Some(family));
        });
        let interfaces = body.container("interfaces", |interfaces| {
            instance.inherited = inherited.overridden(interfaces, family);
            instance.policy.max_groups = interfaces.leaf("max-groups-per-interface", UINT32);
            interfaces.list("interface", &["interface-name"], |entry| {
                Some(Downstream::read(entry, &instance, context))
            })
        });
        let interfaces = interfaces.unwrap_or_default();
        if interfaces.is_empty() {
            body.warn("interfaces", NO_INTERFACES);
        }
        Self {
            family,
            name: name.to_owned(),
            interfaces,
        }
    }
}

impl Downstream {
    /// An interface of the newest version, with the models' defaults otherwise.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            enabled: true,
            version: Version::V3,
            timers: Timers::default(),
            router_alert: RouterAlert::RequiredAfterV1,
            verify_source_subnet: false,
            immediate_leave: false,
            explicit_tracking: false,
            quick_leave: false,
            lite_exclude_filter: false,
            policy: Policy::default(),
            joined_groups: Vec::new(),
            static_groups: Vec::new(),
            forwarding: Forwarding::WhenQuerier,
            mrd_interval: Some(DEFAULT_MRD_INTERVAL),
            port: PortSettings::default(),
        }
    }

    fn read(entry: &mut Reader<'_>, instance: &Instance, context: &mut Context) -> Self {
        let family = instance.family;
        entry.read_only(&["oper-status", "querier", "joined-group", "group", "mcastd:status"]);
        let name = entry.mandatory("interface-name", InterfacePattern).unwrap_or_default();
        let enabled = entry.leaf("enabled", Boolean).unwrap_or(true) && instance.enabled;
        let Inherited {
            version,
            timers,
            require_router_alert,
        } = instance.inherited.overridden(entry, family);
        let policy = read_policy(entry, instance, context);
        let boundary = Boundary(entry.leaf_list("mcastd:boundary", Prefix::Groups(Some(family))));
        let enabled = context
            .interfaces
            .claim(entry, "interface-name", &name, family, Role::Downstream, enabled);
        let downstream = Self {
            enabled,
            name,
            version,
            timers,
            router_alert: match require_router_alert {
                Some(true) => RouterAlert::Required,
                None if version > Version::V1 => RouterAlert::RequiredAfterV1,
                _ => RouterAlert::Optional,
            },
            verify_source_subnet: entry.flag("verify-source-subnet"),
            immediate_leave: entry.flag("immediate-leave"),
            explicit_tracking: entry.flag("explicit-tracking"),
            quick_leave: entry.leaf("mcastd:quick-leave", Boolean).unwrap_or(false),
            lite_exclude_filter: entry.flag("lite-exclude-filter"),
            joined_groups: entry.leaf_list("join-group", Address::Group(Some(family))),
            static_groups: entry.list("static-group", &["group-addr", "source-addr"], |static_group| {
                StaticGroup::read(static_group, family, version, &policy)
            }),
            policy,
            forwarding: entry
                .leaf("mcastd:forwarding", OneOf(&FORWARDING))
                .unwrap_or(Forwarding::WhenQuerier),
            mrd_interval: read_mrd_interval(entry),
            port: PortSettings::read(entry, family, boundary),
        };
        downstream.check(entry, family);
        downstream
    }

    fn check(&self, entry: &Reader<'_>, family: Family) {
        let needs_sources = [
            ("max-group-sources", self.policy.max_group_sources.is_some()),
            ("source-policy", self.policy.source_policy.is_some()),
            ("explicit-tracking", self.explicit_tracking),
            ("lite-exclude-filter", self.lite_exclude_filter),
        ];
        for (leaf, is_set) in needs_sources {
            if is_set && self.version < Version::V3 {
                entry.conflict(leaf, needs_newest_version(&format!("`{leaf}`"), family, self.version));
            }
        }
        if self.version == Version::V1 && entry.has("last-member-query-interval") {
            entry.conflict(
                "last-member-query-interval",
                "IGMP version 1 has no last-member queries",
            );
        }
        let Timers {
            query_interval,
            query_response_interval,
            last_member_query_interval,
            ..
        } = self.timers;
        if query_response_interval >= query_interval {
            entry.warn("query-max-response-time", "it should be less than `query-interval`");
        }
        // What the Max Response field holds: 255 tenths of a second in IGMPv2, and 65535 ms in MLDv1.
        let longest = family.pick(25, 65);
        if self.version == Version::V2 && query_response_interval.max(last_member_query_interval).as_secs() > longest {
            let label = self.version.label(family);
            entry.warn(
                "version",
                format!("{label} queries cannot give hosts more than {longest} s to answer"),
            );
        }
    }
}

fn read_mrd_interval(entry: &mut Reader<'_>) -> Option<Duration> {
    let enabled = entry.leaf("mcastd:mrd", Boolean).unwrap_or(true);
    let interval = entry.seconds("mcastd:mrd-interval", 4..=180);
    if enabled {
        return Some(interval.unwrap_or(DEFAULT_MRD_INTERVAL));
    }
    if interval.is_some() {
        entry.warn("mrd-interval", "it has no effect with `mrd: false`");
    }
    None
}

fn needs_newest_version(what: &str, family: Family, version: Version) -> String {
    format!(
        "{what} needs `version: {}`, and this interface runs {}",
        Version::V3.number(family),
        version.label(family)
    )
}

fn read_policy(entry: &mut Reader<'_>, instance: &Instance, context: &Context) -> Policy {
    let family = instance.family;
    let ssm_maps = entry.list("ssm-map", &["ssm-map-source-addr", "ssm-map-group-policy"], |map| {
        SsmMap::read(map, family, context)
    });
    Policy {
        group_policy: context.acls.reference(entry, "group-policy", Some(family)),
        source_policy: context.acls.reference(entry, "source-policy", Some(family)),
        ssm_maps,
        max_groups: entry.leaf("max-groups", UINT32).or(instance.policy.max_groups),
        max_group_sources: entry.leaf("max-group-sources", UINT32),
        ..instance.policy.clone()
    }
}

impl SsmMap {
    fn read(map: &mut Reader<'_>, family: Family, context: &Context) -> Option<Self> {
        let source = map.mandatory("ssm-map-source-addr", AddressOr(family, "policy"));
        let name = map.mandatory("ssm-map-group-policy", ANY_TEXT)?;
        let groups = context.acls.resolve(map, "ssm-map-group-policy", &name, Some(family))?;
        let takes_sources_from_acl = source == Some(None);
        if takes_sources_from_acl && !groups.accepts_only_named_sources() {
            let message = format!("with `policy`, each accepting entry of `{name}` needs one host as source network");
            map.conflict("ssm-map-source-addr", message);
        }
        Some(Self {
            source: source?,
            groups,
        })
    }
}

impl StaticGroup {
    fn read(entry: &mut Reader<'_>, family: Family, version: Version, policy: &Policy) -> Option<Self> {
        let group = entry.mandatory("group-addr", Address::Group(Some(family)));
        let source = entry.mandatory("source-addr", AddressOr(family, "*"))?;
        let group = group?;
        if Family::is_link_local_group(group) {
            entry.conflict("group-addr", format!("{group} is link-local, and is never forwarded"));
        } else if source.is_some() && version < Version::V3 {
            entry.conflict("source-addr", needs_newest_version("a static source", family, version));
        } else if source.is_none() && policy.is_source_specific(group) {
            entry.warn(
                "source-addr",
                format!("{group} is source-specific, so routers may ignore a join of \"*\""),
            );
        }
        Some(Self { group, source })
    }
}
