//! The configuration of mcastd: an RFC 7951 tree written as YAML, read into typed values and canonical JSON.
#![forbid(unsafe_code)]

mod diagnostic;
mod family;
mod load;
mod model;
mod pattern;
pub mod schema;

pub use diagnostic::{Diagnostic, Escaped, LoadError, Position};
pub use family::{Family, Version, is_source_specific};
pub use load::text::{MAX_FILE_BYTES, read_text};
pub use model::Config;
pub use model::acl::{Acl, AclEntry};
pub use model::amt::{
    AMT_PORT, Amt, DnsRecord, Gateway, Relay, RelayAddress, RelayCandidate, RelayLimits, RelayName, Retransmission,
};
pub use model::bgp::{Bgp, BgpIdentity, Key, Neighbor};
pub use model::downstream::{Downstream, Forwarding, Policy, Querier, RouterAlert, SsmMap, StaticGroup, Timers};
pub use model::file_name::{FileName, NoCredentials};
pub use model::mpls::{
    Bier, BitStringLength, Encapsulation, ExplicitHop, ExplicitPath, Ldp, LdpNeighbor, Mpls, Rsvp, StaticNeighbor,
    SubDomain, Template,
};
pub use model::nacm::{Access, Nacm, Rule, RuleList, RuleTarget, UserGroup};
pub use model::password::{PASSWORD_LEAF, hide_passwords};
pub use model::pim::{AnycastRp, Period, Pim, PimInterface, SptSwitch, SsmRange, StaticRp};
pub use model::pmsi::{InclusiveTunnel, SelectiveItem, SelectiveTunnels, Tracking, TunnelType, Wildcard};
pub use model::port::{Boundary, Marking, PortSettings};
pub use model::restconf::Restconf;
pub use model::signaling::{Discovery, Signaling};
pub use model::static_multicast::{StaticInterface, StaticJoin, StaticMulticast, StaticRoute};
pub use model::tree_settings::TreeSettings;
pub use model::upstream::{ProxyInstance, Upstream};
pub use model::vpn::{Vpn, groups_overlap, stable_hash};
pub use model::vpn_family::{LoadBalancing, Targets, VpnFamily};
pub use model::vpn_name::{RouteDistinguisher, RouteTarget};
pub use pattern::{is_pattern, name_matches, specificity};
