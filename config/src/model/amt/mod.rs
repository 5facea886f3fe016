//! ietf-amt: the relay and the gateways.

mod dns;
mod gateway;
mod relay;

use std::net::IpAddr;

pub use self::dns::{DnsRecord, RelayName};
pub use self::gateway::{Gateway, RelayCandidate, Retransmission};
pub use self::relay::{Relay, RelayAddress, RelayLimits};
use super::Context;
use super::upstream::ProxyInstance;
use crate::Family;
use crate::load::reader::Reader;

pub const AMT_PORT: u16 = 2268;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Amt {
    pub relay: Option<Relay>,
    pub dns_records: Vec<DnsRecord>,
    pub gateways: Vec<Gateway>,
}

impl Amt {
    pub(super) fn read(reader: &mut Reader<'_>, context: &mut Context, proxies: &[ProxyInstance]) -> Self {
        let mut amt = Self::default();
        if !cfg!(feature = "amt") {
            reader.not_built("amt");
            return amt;
        }
        reader.container("relay", |relay| {
            amt.relay = Relay::read(relay, context);
            amt.dns_records = DnsRecord::read_all(relay);
        });
        reader.container("gateway", |gateway| {
            amt.gateways = Gateway::read_all(gateway, context, proxies);
        });
        amt
    }
}

/// Refuses an address that is not of the family which the leaf `reference` has.
fn check_family(entry: &Reader<'_>, leaf: &'static str, address: Option<IpAddr>, family: Family, reference: &str) {
    let Some(address) = address else {
        return;
    };
    let found = Family::of(address);
    if found != family {
        entry.conflict(
            leaf,
            format!("address-family mismatch: {address} is {found}, but `{reference}` is {family}"),
        );
    }
}
