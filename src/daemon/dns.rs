//! Looks up a source's relays (RFC 8777). The resolver follows CNAMEs, and with them DNAMEs.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::rr::{RData, RecordType};
use mcastd_config::{RelayCandidate, RelayName};

use crate::amt::gateway::{MAX_CANDIDATES, Resolution};
use crate::wire::driad;
use crate::wire::ip::is_sender;

const QUERY_TIMEOUT: Duration = Duration::from_secs(2);
/// Bounds the queries that one answer can cause.
const MAX_NAMES: usize = 4;
/// How soon a name that had no address is tried again.
const RETRY: Duration = Duration::from_secs(10);

/// Each look-up reads /etc/resolv.conf anew, since a reconnect may have changed it. The gateway keeps the answer.
pub async fn resolve(source: IpAddr, servers: Vec<IpAddr>) -> Resolution {
    match look_up(source, servers).await {
        Ok(resolution) => resolution,
        Err(NetError::Dns(DnsError::NoRecordsFound(absence))) => {
            Resolution::NoRecord(absence.negative_ttl.map(|ttl| Duration::from_secs(ttl.into())))
        }
        Err(_) => Resolution::Failed,
    }
}

async fn look_up(source: IpAddr, servers: Vec<IpAddr>) -> Result<Resolution, NetError> {
    let mut builder = if servers.is_empty() {
        TokioResolver::builder_tokio()?
    } else {
        let servers =
            ResolverConfig::from_name_servers(servers.into_iter().map(NameServerConfig::udp_and_tcp).collect());
        TokioResolver::builder_with_config(servers, TokioRuntimeProvider::default())
    };
    let options = builder.options_mut();
    (options.timeout, options.cache_size, options.ip_strategy) = (QUERY_TIMEOUT, 16, LookupIpStrategy::Ipv4AndIpv6);
    let resolver = builder.build()?;
    let answer = resolver.lookup(driad::reverse_name(source), RecordType::from(driad::AMTRELAY)).await?;
    let records = answer.answers().iter().filter_map(|record| match &record.data {
        RData::Unknown { code, rdata } if u16::from(*code) == driad::AMTRELAY => {
            driad::decode(source, &rdata.anything).ok()
        }
        _ => None,
    });
    let mut records: Vec<_> = records.collect();
    records.sort_by_key(|record| record.precedence);
    let (mut relays, mut valid_until, mut names) = (Vec::new(), answer.valid_until(), 0..MAX_NAMES);
    let time_left = |until: Instant| until.saturating_duration_since(Instant::now());
    if records.is_empty() {
        return Ok(Resolution::NoRecord(Some(time_left(valid_until))));
    }
    let mut complete = records.len() <= MAX_CANDIDATES;
    // A record of type 0 forbids all relays but those that rank with it or before it.
    let cut = records.iter().find(|record| record.relay == RelayName::None).map_or(u8::MAX, |record| record.precedence);
    for record in records.into_iter().take(MAX_CANDIDATES).filter(|record| record.precedence <= cut) {
        let addresses = match record.relay {
            RelayName::Address(address) => vec![address],
            RelayName::Domain(name) if names.next().is_some() => {
                let found = resolver.lookup_ip(name).await.ok();
                complete &= found.is_some();
                valid_until =
                    valid_until.min(found.as_ref().map_or(Instant::now() + RETRY, |found| found.valid_until()));
                found.iter().flat_map(|found| found.iter()).collect()
            }
            RelayName::Domain(_) => {
                complete = false;
                Vec::new()
            }
            RelayName::None => Vec::new(),
        };
        let candidate = |address| (record.precedence, RelayCandidate { address, discover: !record.discovery_optional });
        relays.extend(addresses.into_iter().filter(|&address| is_sender(address)).map(candidate));
    }
    Ok(match (complete, relays.is_empty()) {
        (true, _) => Resolution::Relays(relays, time_left(valid_until)),
        (false, false) => Resolution::SomeRelays(relays, time_left(valid_until)),
        (false, true) => Resolution::Failed,
    })
}
