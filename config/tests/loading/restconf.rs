//! `restconf`, `nacm`, and the identifiers in its rules.

use mcastd_config::schema::InstanceIdentifier;
use mcastd_config::{Access, RuleTarget};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const SERVER: &str = "restconf: {certificate: /a, key: /b, client-ca: /c}\n";

fn with_rule(leaves: &str) -> String {
    let groups = "groups: {group: [{name: all}]}";
    format!(
        "{SERVER}nacm: {{{groups}, rule-list: [{{name: l, group: all, rule: [{{name: r, action: deny, {leaves}}}]}}]}}"
    )
}

#[test]
fn without_settings_it_listens_on_loopback_and_nobody_writes() {
    let config = load(SERVER);
    assert_eq!(config.restconf.unwrap().address.to_string(), "127.0.0.1:443");
    assert!(config.nacm.is_enabled && config.nacm.permits_reading && !config.nacm.permits_writing);
    assert_refused("restconf: {certificate: /a, key: /b}", "`client-ca` is missing");
    assert_refused(
        &format!("{SERVER}metrics: {{address: '::', port: 443}}"),
        "`restconf` has this port",
    );
}

#[test]
fn a_rule_is_read_into_its_canonical_form() {
    let config = load(&with_rule(
        r#"path: '/interfaces/interface[ name = "it''s" ]/ipv4', access-operations: exec read"#,
    ));
    let canonical = r#"/ietf-interfaces:interfaces/interface[name="it's"]/ietf-ip:ipv4"#;
    let rule = &config.nacm.rule_lists[0].rules[0];
    assert_eq!(rule.target, RuleTarget::Data(canonical.parse().unwrap()));
    assert_eq!(rule.accesses, [Access::Read, Access::Exec]);
    assert!(config.json.contains(&canonical.replace('"', "\\\"")), "{}", config.json);
}

#[test]
fn a_rule_that_could_never_match_is_refused_or_warned_of() {
    assert_refused(&with_rule("path: /interfaces/interfase"), "did you mean `interface`");
    assert_refused(&with_rule("path: '/if:interfaces'"), "no node `if:interfaces`");
    assert_refused(
        &with_rule("path: \"/interfaces/interface[type='x']\""),
        "`type` is no key",
    );
    assert_refused(&with_rule("path: /, rpc-name: get"), "only one of");
    assert_refused(&with_rule("access-operations: read write"), "some of create");
    assert_warned(&with_rule("module-name: igmp"), "never matches");
    assert_warned(&with_rule("").replace("group: all", "group: al"), "nobody is in `al`");
    assert_warned(&with_rule("").replace(SERVER, ""), "governs only `restconf`");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn what_is_understood_of_an_identifier_reads_back_the_same(
        text in r#"/interfaces(/interface(\[name=['"][a/\]é' ]{0,3}['"]\])?)?(/ipv4|/name|[\[\]/='é]){0,3}"#,
    ) {
        let understood = text.parse::<InstanceIdentifier>().unwrap_or_else(|error| error.understood);
        prop_assert_eq!(understood.to_string().parse::<InstanceIdentifier>().unwrap(), understood);
    }
}
