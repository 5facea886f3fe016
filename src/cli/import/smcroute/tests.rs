use mcastd_config::{StaticMulticast, StaticRoute};
use proptest::prelude::*;

use super::*;
use crate::testing::seeded;

fn import(text: &str) -> Result<Imported, Diagnostic> {
    let mut rules = Rules::default();
    for (line, text) in (1..).zip(text.lines()) {
        rules.read_line("smcroute.conf", line, text);
    }
    finish(rules)
}

fn statics(imported: &Imported) -> StaticMulticast {
    Config::parse("", imported.yaml.as_bytes()).unwrap().statics
}

fn route(from: &str, sources: Option<&str>, groups: &str, to: &[&str]) -> StaticRoute {
    StaticRoute {
        from: from.into(),
        sources: sources.map(|sources| sources.parse().unwrap()),
        groups: groups.parse().unwrap(),
        to: to.iter().map(|&name| name.into()).collect(),
    }
}

#[test]
fn routes_keep_their_outputs_and_one_channel_goes_before_ranges() {
    let text = "mroute from eth+ source 0.0.0.0 group 225.0.0.7/24 to lan # a comment
                mroute from wan group ff3e::1 source 2001:db8::/32 to eth0:1
                mroute from wan source 192.0.2.1 group 225.0.0.1 to lan
                mroute from wan source 192.0.2.1/32 group 225.0.0.1/0 to lan2 lan";
    let imported = import(text).unwrap();
    assert_eq!(
        statics(&imported).routes,
        [
            route("wan", Some("192.0.2.1/32"), "225.0.0.1/32", &["lan", "lan2"]),
            route("eth*", None, "225.0.0.0/24", &["lan"]),
            route("wan", Some("2001:db8::/32"), "ff3e::1/128", &["eth0"]),
        ]
    );
    assert!(imported.differences.is_empty() && imported.warnings.is_empty());
}

#[test]
fn a_pattern_takes_nothing_from_an_interface_that_is_named_too() {
    let text = "phyint eth+ disable\nphyint eth0 enable
                mroute from eth+ group 225.0.0.1 to lan\nmroute from eth0 group 225.0.0.1 to lan2";
    let imported = import(text).unwrap();
    assert_eq!(
        statics(&imported).routes,
        [
            route("eth0", None, "225.0.0.1/32", &["lan2", "lan"]),
            route("eth*", None, "225.0.0.1/32", &["lan"]),
        ]
    );
    assert!(!imported.yaml.contains("enabled: false") && imported.yaml.contains("`eth*` is not disabled"));
}

#[test]
fn joins_thresholds_and_disabled_interfaces_carry_over() {
    let text = "phyint lan enable ttl-threshold 5\nphyint wan enable ttl-threshold 9\nphyint lan9 disable
                ssmgroup from wan source 192.0.2.0/31 group 232.1.1.0/30\nmroute from wan group 232.1.1.0/30 to lan+";
    let imported = import(text).unwrap();
    let config = Config::parse("", imported.yaml.as_bytes()).unwrap();
    assert_eq!(config.statics.joins[0].memberships().len(), 8);
    let [threshold] = &config.statics.interfaces[..] else {
        panic!("{}", imported.yaml)
    };
    assert_eq!((threshold.name.as_str(), threshold.ttl_threshold), ("lan", 5));
    assert!(config.disabled_interfaces.iter().any(|(name, _)| name == "lan9"));
}

#[test]
fn what_is_left_out_is_said_with_its_line() {
    let text = "mgroup from wan group 225.1.1.1\nphyint wan mrdisc\nmroute from wan group 10.0.0.1 to lan\nroute";
    let imported = import(text).unwrap();
    let said: Vec<_> = imported
        .differences
        .iter()
        .map(|(file, difference)| difference.in_file(file))
        .collect();
    for (message, words) in said
        .iter()
        .zip([[":2:", "mrdisc"], [":3:", "10.0.0.1"], [":4:", "`route`"]])
    {
        assert!(
            words.iter().all(|word| message.contains(word)) && imported.yaml.contains(message),
            "{message}"
        );
    }
    assert_eq!(said.len(), 3);
}

#[test]
fn included_files_are_read_in_order_and_each_once() {
    let folder = tempfile::tempdir().unwrap();
    let include = format!("include {}/*.conf\n", folder.path().display());
    for (name, group) in [("b.conf", 2), ("a.conf", 1), ("c.txt", 3)] {
        let text = format!("mroute from wan group 225.0.0.{group} to lan\n{include}");
        fs::write(folder.path().join(name), text).unwrap();
    }
    fs::write(folder.path().join("main"), include).unwrap();
    let routes = statics(&smcroute(&folder.path().join("main")).unwrap()).routes;
    assert_eq!(
        routes,
        ["225.0.0.1/32", "225.0.0.2/32"].map(|groups| route("wan", None, groups, &["lan"]))
    );
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn any_further_lines_leave_a_valid_configuration_with_the_first_route(
        lines in prop::collection::vec(
            "(mroute|mgroup|phyint|x)( (from e[a-z+:\"]{0,3}|group (225.1.1.1|ff0e::1)(/(3[0-3]|12[6-9]))?|source (10.0.0.1|::1|0.0.0.0)|to e[a-z#]{0,2}|disable|ttl-threshold [0-9]{1,3}|mrdisc)){0,5}",
            0..8,
        ),
    ) {
        let lines: Vec<_> = lines.into_iter().filter(|line| !line.contains("ff0e::1/3")).collect();
        let imported = import(&format!("mroute from wan group 239.0.0.1 to lan\n{}", lines.join("\n")));
        let routes = statics(&imported.unwrap()).routes;
        prop_assert!(routes.contains(&route("wan", None, "239.0.0.1/32", &["lan"])));
    }
}
