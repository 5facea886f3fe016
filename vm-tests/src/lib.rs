//! Tests, demo and benchmarks that put real packets through a real kernel.
//!
//! Every helper panics when it fails, and cleans up when it is dropped. Nothing here shares code with the daemon, so
//! that a mistake in one does not hide the same mistake in the other.

pub mod amt;
mod command;
pub mod config;
mod daemon;
mod edge;
mod emulator;
mod family;
mod host;
pub mod inspect;
mod link;
pub mod mvpn;
pub mod pim;
mod process;
pub mod restconf;
mod scenario;
mod stream;
mod subscribers;
mod supervisor;
mod syscall;
mod tap;
mod viewer;
mod wait;
pub mod wire;

pub use nix::sys::signal::Signal;

pub use crate::command::{mcastd, mcastd_path, mcastd_through, text, workspace_root};
pub use crate::config::{Model, ProxyConfig};
pub use crate::daemon::{Daemon, Launch};
pub use crate::edge::Edge;
pub use crate::emulator::steady_kernel;
pub use crate::family::{Family, address, numbered_groups, only};
pub use crate::host::{Host, Route};
pub use crate::link::Link;
pub use crate::process::{Process, find_program, processor_time, stay_on_one_core};
pub use crate::stream::{Stream, expect_consecutive};
pub use crate::subscribers::{Subscribers, expect_whole_for_all};
pub use crate::supervisor::Supervisor;
pub use crate::tap::Tap;
pub use crate::viewer::Viewer;
pub use crate::wait::{PATIENCE, Repeater, eventually, wait_for, wait_up_to};
