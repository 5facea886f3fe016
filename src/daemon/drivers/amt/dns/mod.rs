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
use self::resolver::{Answer, Resolver};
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

    fn add(&mut self, family: Family, answer: &Answer) {
        self.in_doubt.retain(|&other| other != family);
        if !answer.records.is_empty() {
            self.found.extend(answer.records.iter().filter_map(RData::ip_addr));
            self.ttl = self.ttl.min(answer.ttl.unwrap_or(RETRY));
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
    let name = driad::reverse_name(source);
    let Some(answer) = resolver.look_up(&name, driad::AMTRELAY.into()).await else {
        return Resolution::Failed;
    };
    let records: Vec<_> = answer
        .records
        .iter()
        .filter_map(|data| decode_record(source, data))
        .collect();
    if records.is_empty() {
        return Resolution::NoRecord { ttl: answer.ttl };
    }
    relays_of(&resolver, records, answer.ttl.unwrap_or(RETRY)).await
}

/// hickory does not know AMTRELAY.
fn decode_record(source: IpAddr, data: &RData) -> Option<DnsRecord> {
    let RData::Unknown { rdata, .. } = data else {
        return None;
    };
    driad::decode(source, &rdata.anything).ok()
}

/// A record of type 0 forbids all relays but those that rank with it or before it.
fn permitted_by_precedence(mut records: Vec<DnsRecord>) -> Vec<DnsRecord> {
    records.sort_by_key(|record| record.precedence);
    if let Some(no_relay) = records.iter().find(|record| record.relay == RelayName::None) {
        let last_precedence = no_relay.precedence;
        records.retain(|record| record.precedence <= last_precedence);
    }
    records
}

async fn relays_of(resolver: &Arc<Resolver>, records: Vec<DnsRecord>, mut ttl: Duration) -> Resolution {
    let mut records = permitted_by_precedence(records);
    let mut in_doubt = Vec::new();
    if records.len() > MAX_CANDIDATES {
        records.truncate(MAX_CANDIDATES);
        in_doubt.extend(Family::BOTH);
    }
    let mut relays = Vec::new();
    let mut names_looked_up = 0;
    for record in records {
        let addresses = match record.relay {
            RelayName::Address(address) => Addresses::certain(vec![address], ttl),
            RelayName::Domain(name) if names_looked_up < MAX_NAMES => {
                names_looked_up += 1;
                addresses_of(resolver, name).await
            }
            RelayName::Domain(_) => Addresses::unknown(),
            RelayName::None => continue,
        };
        ttl = ttl.min(addresses.ttl);
        in_doubt.extend(addresses.in_doubt);
        let discover = !record.discovery_optional;
        for address in addresses.found {
            if is_sender(address) {
                relays.push((record.precedence, RelayCandidate { address, discover }));
            }
        }
    }
    if relays.is_empty() && (names_looked_up > 0 || !in_doubt.is_empty()) {
        Resolution::Failed
    } else if in_doubt.is_empty() {
        Resolution::Relays { relays, ttl }
    } else {
        Resolution::SomeRelays { relays, ttl, in_doubt }
    }
}

async fn addresses_of(resolver: &Arc<Resolver>, name: String) -> Addresses {
    let listed = files::addresses_in_hosts_file(&name);
    if !listed.is_empty() {
        return Addresses::certain(listed, Duration::MAX);
    }
    let mut queries = JoinSet::new();
    for family in Family::BOTH {
        let resolver = Arc::clone(resolver);
        let name = name.clone();
        let kind = family.pick(RecordType::A, RecordType::AAAA);
        queries.spawn(async move { (family, resolver.look_up(&name, kind).await) });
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
        if let Some(answer) = answer {
            addresses.add(family, &answer);
        }
    }
    if addresses.found.is_empty() || !addresses.in_doubt.is_empty() {
        addresses.ttl = addresses.ttl.min(RETRY);
    }
    addresses
}
