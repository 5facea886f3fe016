//! The data of an AMTRELAY record.
#![no_main]

use std::net::IpAddr;

use libfuzzer_sys::fuzz_target;
use mcastd::wire::driad;
use mcastd_config::RelayName;

fuzz_target!(|bytes: &[u8]| {
    let Ok(record) = driad::decode(IpAddr::from([203, 0, 113, 1]), bytes) else {
        return;
    };
    let (kind, relay) = match &record.relay {
        RelayName::None => (0, Vec::new()),
        RelayName::Address(IpAddr::V4(address)) => (1, address.octets().into()),
        RelayName::Address(IpAddr::V6(address)) => (2, address.octets().into()),
        RelayName::Domain(name) => (3, labels(name)),
    };
    let encoded = [
        &[record.precedence, u8::from(record.discovery_optional) << 7 | kind],
        &relay[..],
    ]
    .concat();
    // The root label may be missing.
    assert!(encoded == bytes || (kind == 3 && encoded == [bytes, &[0]].concat()));
    assert!(
        driad::zone_line(&record)
            .bytes()
            .all(|byte| byte == b' ' || byte.is_ascii_graphic())
    );
});

/// The name in DNS's own form, within the limits of RFC 1035 section 2.3.4.
fn labels(name: &str) -> Vec<u8> {
    assert!(name.split('.').all(|label| label.len() <= 63) && name.len() < 255);
    name.split('.')
        .flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes()))
        .collect()
}
