//! The protocols' drivers, which join logic to sockets, devices and threads. This file alone knows which there are.

#[cfg(feature = "amt")]
mod amt;
mod driver;
#[cfg(feature = "mvpn")]
mod mvpn;
mod proxy;
mod set;

use mcastd_config::Config;

pub use self::driver::{Driver, Ending, Fault};
pub use self::set::{Drivers, Occasion};

/// All but the proxy, which every build has.
fn optional_drivers() -> Vec<Box<dyn Driver>> {
    vec![
        #[cfg(feature = "amt")]
        Box::new(amt::AmtDriver::default()),
        #[cfg(feature = "mvpn")]
        Box::new(mvpn::MvpnDriver::default()),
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
    let amt = &config.amt;
    let needs = [
        ("amt/relay", amt.relay.is_some(), "amt", cfg!(feature = "amt")),
        ("amt/gateway", !amt.gateways.is_empty(), "amt", cfg!(feature = "amt")),
        ("amt", !amt.dns_records.is_empty(), "amt", cfg!(feature = "amt")),
        (
            "network-instances",
            !config.vpns.is_empty(),
            "mvpn",
            cfg!(feature = "mvpn"),
        ),
        ("bgp", config.bgp.is_some(), "mvpn", cfg!(feature = "mvpn")),
    ];
    for (setting, is_set, feature, is_built) in needs {
        if is_set && !is_built {
            return Err(NotBuilt { setting, feature });
        }
    }
    Ok(())
}
