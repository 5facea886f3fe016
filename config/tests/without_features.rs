//! What the proxy-only build makes of the other builds' settings. It needs `--no-default-features`.
#![cfg(not(any(
    feature = "amt",
    feature = "metrics",
    feature = "mvpn",
    feature = "pim",
    feature = "restconf"
)))]

use std::path::Path;

use mcastd_config::Config;

fn load(path: &str) -> Result<Config, String> {
    Config::load(&Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).map_err(|error| error.to_string())
}

#[test]
fn each_setting_is_refused_by_its_name_and_its_feature() {
    for (path, setting, feature) in [
        ("examples/amt-relay.yaml", "amt", "amt"),
        ("examples/amt-gateway.yaml", "amt", "amt"),
        ("examples/mvpn-pe.yaml", "bgp", "mvpn"),
        ("examples/mvpn-pe.yaml", "l3vpn", "mvpn"),
        ("examples/mpls-pe.yaml", "ldp", "mpls"),
        ("examples/pim-router.yaml", "pim", "pim"),
        ("../tests/every-leaf.yaml", "metrics", "metrics"),
        ("../tests/every-leaf.yaml", "restconf", "restconf"),
        ("../tests/every-leaf.yaml", "nacm", "restconf"),
    ] {
        let text = load(path).unwrap_err();
        let refusal = format!("{setting}: this cannot run, as this mcastd was built without the feature `{feature}`");
        assert!(text.contains(&refusal), "{path}: {text}");
    }
}

#[test]
fn the_proxys_settings_are_taken() {
    for path in ["examples/home-iptv.yaml", "examples/static-routes.yaml"] {
        assert_eq!(load(path).err(), None);
    }
}
