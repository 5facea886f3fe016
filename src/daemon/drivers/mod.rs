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

pub use self::driver::{Driver, Ending, Fault};
pub use self::set::{Drivers, Occasion};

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
