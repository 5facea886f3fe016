//! However a file is saved or spelt, it means the same.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const EXAMPLE: &str = include_str!("../../examples/ssm-dual-stack.yaml");

#[test]
fn encodings_and_line_ends_change_nothing() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let marked = format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n"));
    let clean = load(EXAMPLE).json;
    for bytes in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(EXAMPLE, u16::to_le_bytes),
        [b"# caf\xe9\n", EXAMPLE.as_bytes()].concat(),
        format!("---\n{EXAMPLE}...\n").into_bytes(),
        clean.clone().into_bytes(),
        clean.replace(',', ",\n\t").into_bytes(),
    ] {
        assert_eq!(Config::parse("f", &bytes).unwrap().json, clean);
    }
}

#[test]
fn spellings_change_nothing() {
    let clean = load(EXAMPLE).json;
    for (usual, other) in [
        ("version: 3", "version: '3'"),
        ("tracking: true", "tracking: yes"),
        ("tracking: true", "tracking: ON"),
        ("tracking: true", "tracking: [null]"),
        ("tracking: true", "tracking:"),
        ("tracking: true", "tracking: true\n                immediate-leave: off"),
        ("2001:db8:5::", "2001:DB8:0005:0::"),
        ("type: mld\n", "type: ietf-igmp-mld:mld\n"),
        ("routing:", "ietf-routing:routing:"),
        ("group-policy: channels-v6", "ietf-igmp-mld:group-policy: channels-v6"),
    ] {
        assert!(EXAMPLE.contains(usual));
        assert_eq!(load(&EXAMPLE.replace(usual, other)).json, clean, "{other}");
    }
}

#[test]
fn anchors_and_merge_keys_expand() {
    let interfaces = |list: &str| load(&protocol("mld", &format!("interfaces: {{interface: [{list}]}}"))).json;
    assert_eq!(
        interfaces("&a {interface-name: a, max-groups: &n 5, dscp: 1}, {<<: *a, interface-name: b, dscp: *n}"),
        interfaces("{interface-name: a, max-groups: 5, dscp: 1}, {interface-name: b, max-groups: 5, dscp: 5}")
    );
}

#[test]
fn own_keys_win_over_merged_ones_and_earlier_mappings_over_later() {
    let interfaces = |list: &str| load(&protocol("mld", &format!("interfaces: {{interface: [{list}]}}"))).json;
    assert_eq!(
        interfaces("{interface-name: a, <<: [{dscp: 1, interface-name: b}, {dscp: 2, max-groups: 5}]}"),
        interfaces("{interface-name: a, dscp: 1, max-groups: 5}")
    );
}

#[test]
fn a_name_keeps_its_spelling() {
    for name in [
        "no", "On", "0100", "100", "0x1F", "1e3", "1.10", "1_000", "+1", ".inf", "é1",
    ] {
        for spelling in [name.to_owned(), format!("&anchor {name}")] {
            let text = format!(
                "# héé\n{}",
                lan("igmp", "", "").replace("name: lan", &format!("name: {spelling}"))
            );
            assert_eq!(downstream(&text).name, name);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_is_refused_or_equals_its_canonical_form(
        damage in prop::collection::vec((0..EXAMPLE.len(), prop::sample::select(&b" \t\n:-*&[]{}#'\"0a\xff"[..])), 1..4),
    ) {
        let mut bytes = EXAMPLE.as_bytes().to_vec();
        for (offset, byte) in damage {
            bytes[offset] = byte;
        }
        match Config::parse("f", &bytes) {
            Ok(config) => {
                let again = load(&config.json);
                prop_assert_eq!((again.queriers, again.proxies), (config.queriers, config.proxies));
            }
            Err(error) => prop_assert!(error.faults.iter().all(|fault| fault.position.is_some()), "{}", error),
        }
    }
}
