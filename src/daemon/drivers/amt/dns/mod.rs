//! Looks up a source's relays (RFC 8777).

mod files;
mod resolver;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::{RData, RecordType};
use mcastd_config::{AMT_PORT, DnsRecord, Family, RelayCandidate, RelayName};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::files::Settings;
use self::resolver::Resolver;
use crate::amt::gateway::{MAX_CANDIDATES, Resolution};
use crate::datapath::route_to;
use crate::wire::driad;
use crate::wire::ip::is_sender;

/// Bounds the queries that one answer can cause.
const MAX_NAMES: usize = 4;
/// How soon a name that had no address, or whose query failed, is tried again.
const RETRY: Duration = Duration::from_secs(10);
/// How long one family's addresses are waited for, once the other has given a usable one (RFC 8305 section 3).
const RESOLUTION_DELAY: Duration = Duration::from_millis(250);

/// What is known of a relay's name.
struct Addresses {
    found: Vec<IpAddr>,
    ttl: Duration,
    /// The families for which no answer came.
    in_doubt: Vec<Family>,
}

impl Addresses {
    fn certain(found: Vec<IpAddr>, ttl: Duration) -> Self {
        Self {
            found,
            ttl,
            in_doubt: Vec::new(),
        }
    }

    fn unknown() -> Self {
        Self {
            found: Vec::new(),
            ttl: Duration::MAX,
            in_doubt: Family::BOTH.into(),
        }
    }

    fn has_route(&self) -> bool {
        self.found
            .iter()
            .any(|&address| route_to(SocketAddr::new(address, AMT_PORT), None).is_some())
    }
}

/// Each look-up reads /etc/resolv.conf anew, since a reconnect may have changed it. The gateway keeps the answer.
pub async fn resolve(source: IpAddr, servers: Vec<IpAddr>) -> Resolution {
    let resolver = Arc::new(Resolver::new(Settings::find(&servers)));
    let Some(answer) = resolver
        .look_up(&driad::reverse_name(source), driad::AMTRELAY.into())
        .await
    else {
        return Resolution::Failed;
    };
    let records = answer.records.iter().filter_map(|data| match data {
        RData::Unknown { rdata, .. } => driad::decode(source, &rdata.anything).ok(),
        _ => None,
    });
    let records: Vec<_> = records.collect();
    if records.is_empty() {
        return Resolution::NoRecord(answer.ttl);
    }
    relays_of(&resolver, records, answer.ttl.unwrap_or(RETRY)).await
}

async fn relays_of(resolver: &Arc<Resolver>, mut records: Vec<DnsRecord>, mut ttl: Duration) -> Resolution {
    records.sort_by_key(|record| record.precedence);
    // A record of type 0 forbids all relays but those that rank with it or before it.
    let cut = records
        .iter()
        .find(|record| record.relay == RelayName::None)
        .map_or(u8::MAX, |record| record.precedence);
    records.retain(|record| record.precedence <= cut);
    let mut in_doubt = if records.len() > MAX_CANDIDATES {
        Family::BOTH.into()
    } else {
        Vec::new()
    };
    let (mut relays, mut names, mut has_name) = (Vec::new(), 0..MAX_NAMES, false);
    for record in records.into_iter().take(MAX_CANDIDATES) {
        has_name |= matches!(record.relay, RelayName::Domain(_));
        let addresses = match record.relay {
            RelayName::Address(address) => Addresses::certain(vec![address], ttl),
            RelayName::Domain(name) if names.next().is_some() => addresses_of(resolver, name).await,
            RelayName::Domain(_) => Addresses::unknown(),
            RelayName::None => continue,
        };
        ttl = ttl.min(addresses.ttl);
        in_doubt.extend(addresses.in_doubt);
        let candidate = |address| {
            (
                record.precedence,
                RelayCandidate {
                    address,
                    discover: !record.discovery_optional,
                },
            )
        };
        relays.extend(
            addresses
                .found
                .into_iter()
                .filter(|&address| is_sender(address))
                .map(candidate),
        );
    }
    if relays.is_empty() && (has_name || !in_doubt.is_empty()) {
        Resolution::Failed
    } else if in_doubt.is_empty() {
        Resolution::Relays(relays, ttl)
    } else {
        Resolution::SomeRelays(relays, ttl, in_doubt)
    }
}

async fn addresses_of(resolver: &Arc<Resolver>, name: String) -> Addresses {
    let listed = files::addresses_in_hosts_file(&name);
    if !listed.is_empty() {
        return Addresses::certain(listed, Duration::MAX);
    }
    let mut queries = JoinSet::new();
    for family in Family::BOTH {
        let (resolver, name) = (Arc::clone(resolver), name.clone());
        queries.spawn(async move {
            (
                family,
                resolver
                    .look_up(&name, family.pick(RecordType::A, RecordType::AAAA))
                    .await,
            )
        });
    }
    let mut addresses = Addresses::unknown();
    loop {
        let patience = if addresses.has_route() {
            RESOLUTION_DELAY
        } else {
            Duration::MAX
        };
        let Ok(Some(Ok((family, answer)))) = timeout(patience, queries.join_next()).await else {
            break;
        };
        let Some(answer) = answer else { continue };
        addresses.in_doubt.retain(|&other| other != family);
        if !answer.records.is_empty() {
            addresses.found.extend(answer.records.iter().filter_map(RData::ip_addr));
            addresses.ttl = addresses.ttl.min(answer.ttl.unwrap_or(RETRY));
        }
    }
    if addresses.found.is_empty() || !addresses.in_doubt.is_empty() {
        addresses.ttl = addresses.ttl.min(RETRY);
    }
    addresses
}
