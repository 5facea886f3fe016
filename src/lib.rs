//! The parts of the mcastd binary. They are a library only so that benchmarks and fuzz targets can reach them.
//!
//! Dependencies point from `cli` and `daemon` towards `wire`. Only those two and `datapath` do I/O or read a
//! clock. Every part may use `built`, `sorted`, `text` and `time`.

pub mod amt;
pub mod bgp;
mod built;
pub mod cli;
mod daemon;
pub mod datapath;
mod doctor;
pub mod membership;
pub mod mpls;
pub mod mvpn;
pub mod pim;
pub mod proxy;
#[cfg(feature = "restconf")]
pub mod restconf;
mod sorted;
mod state;
#[cfg(test)]
mod testing;
mod text;
pub mod time;
pub mod tunnel;
pub mod wire;
