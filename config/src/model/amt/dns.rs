//! The DNS records that point gateways to the relay.

use std::net::IpAddr;

use crate::load::leaf::{Address, Boolean, DomainName, OneOf};
use crate::load::reader::Reader;

/// An AMTRELAY record (RFC 8777) to publish for a source.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct DnsRecord {
    pub source: IpAddr,
    pub precedence: u8,
    pub discovery_optional: bool,
    pub relay: RelayName,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum RelayName {
    /// No relay is to be used for this source.
    None,
    Address(IpAddr),
    Domain(String),
}

/// RFC 8777 section 4.2.3.
#[derive(Clone, Copy)]
enum RelayType {
    Empty,
    Ipv4,
    Ipv6,
    Domain,
}

const RELAY_TYPES: [(&str, RelayType); 4] = [
    ("empty", RelayType::Empty),
    ("ipv4-address", RelayType::Ipv4),
    ("ipv6-address", RelayType::Ipv6),
    ("domain-name", RelayType::Domain),
];

impl DnsRecord {
    pub(super) fn read_all(relay: &mut Reader<'_>) -> Vec<Self> {
        let records = relay.container("relay-dns-resource-records", |records| {
            records.formerly("record", "relay-dns-resource-record");
            records.list("record", &["source-address"], Self::read)
        });
        records.unwrap_or_default()
    }

    fn read(entry: &mut Reader<'_>) -> Option<Self> {
        entry.formerly("d-bit", "d-flag");
        let source = entry.mandatory("source-address", Address::Unicast(None));
        let precedence = entry.leaf("precedence", 0..=255u8).unwrap_or(10);
        let discovery_optional = entry.leaf("d-bit", Boolean).unwrap_or(false);
        let kind = entry.leaf("relay-type", OneOf(&RELAY_TYPES));
        let address = entry.leaf("discovery-address", Address::Unicast(None));
        let domain = entry.leaf("domain-name", DomainName);
        let relay = match (kind, address, domain) {
            (Some(RelayType::Empty), None, None) => RelayName::None,
            (Some(RelayType::Ipv4), Some(address), None) if address.is_ipv4() => RelayName::Address(address),
            (Some(RelayType::Ipv6), Some(address), None) if address.is_ipv6() => RelayName::Address(address),
            (Some(RelayType::Domain), None, Some(domain)) => RelayName::Domain(domain),
            _ => {
                let message = "expected `relay-type` ipv4-address or ipv6-address with a `discovery-address` of that \
                               family, domain-name with a `domain-name`, or empty with neither";
                entry.conflict("relay-type", message);
                return None;
            }
        };
        Some(Self {
            source: source?,
            precedence,
            discovery_optional,
            relay,
        })
    }
}
