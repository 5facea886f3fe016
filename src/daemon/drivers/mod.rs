//! The protocols' drivers, which join logic to sockets, devices and threads.

#[cfg(feature = "amt")]
mod amt;
mod driver;
#[cfg(any(feature = "mvpn", feature = "pim"))]
mod exchange;
#[cfg(feature = "mvpn")]
mod mvpn;
#[cfg(feature = "pim")]
mod pim;
mod proxy;
mod set;

use mcastd_config::Config;

pub use self::driver::{Driver, Ending, Fault};
pub use self::set::{Drivers, Occasion};

const BUILT_FEATURES: &[&str] = &[
    #[cfg(feature = "amt")]
    "amt",
    #[cfg(feature = "mvpn")]
    "mvpn",
    #[cfg(feature = "pim")]
    "pim",
];

/// All but the proxy, which every build has.
fn optional_drivers() -> Vec<Box<dyn Driver>> {
    #[cfg(any(feature = "mvpn", feature = "pim"))]
    let exchanges = exchange::Exchanges::default();
    vec![
        #[cfg(feature = "amt")]
        Box::new(amt::AmtDriver::default()),
        #[cfg(feature = "mvpn")]
        Box::new(mvpn::MvpnDriver::new(&exchanges)),
        // Last, since the memberships of the others make it join.
        #[cfg(feature = "pim")]
        Box::new(pim::PimDriver::new(&exchanges)),
    ]
}

#[derive(Debug, thiserror::Error)]
#[error("`{setting}` cannot run, as this mcastd was built without the feature `{feature}`; use a full build")]
pub struct NotBuilt {
    setting: &'static str,
    feature: &'static str,
}

/// Refuses the settings of the drivers that this build lacks.
pub fn check_built(config: &Config) -> Result<(), NotBuilt> {
    check_against(config, BUILT_FEATURES)
}

fn check_against(config: &Config, built_features: &[&str]) -> Result<(), NotBuilt> {
    let needs = [
        ("amt/relay", "amt", config.amt.relay.is_some()),
        ("amt/gateway", "amt", !config.amt.gateways.is_empty()),
        ("amt", "amt", !config.amt.dns_records.is_empty()),
        ("network-instances", "mvpn", !config.vpns.is_empty()),
        ("bgp", "mvpn", config.bgp.is_some()),
        ("pim", "pim", !config.pim.is_empty()),
    ];
    for (setting, feature, is_set) in needs {
        if is_set && !built_features.contains(&feature) {
            return Err(NotBuilt { setting, feature });
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    fn refusal(example: &str, built_features: &[&str]) -> Option<String> {
        let path = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("config/examples")
            .join(example);
        let outcome = check_against(&Config::load(&path).unwrap(), built_features);
        outcome.err().map(|error| error.to_string())
    }

    #[test]
    fn a_build_refuses_by_name_what_it_lacks_and_nothing_else() {
        for (example, setting, feature, other) in [
            ("amt-relay.yaml", "`amt/relay`", "amt", "mvpn"),
            ("amt-gateway.yaml", "`amt/gateway`", "amt", "mvpn"),
            ("mvpn-pe.yaml", "`network-instances`", "mvpn", "amt"),
        ] {
            let text = refusal(example, &[other]).unwrap();
            assert!(
                text.contains(setting) && text.contains(&format!("`{feature}`")),
                "{text}"
            );
            assert_eq!(refusal(example, &[feature]), None);
        }
        assert_eq!(refusal("home-iptv.yaml", &[]), None);
    }
}
