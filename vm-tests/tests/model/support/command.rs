//! The command line, for where `Daemon::call` does not fit.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

/// The binary that the library runs as the daemon.
pub fn mcastd_path() -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    root.join(env::var_os("MCASTD").unwrap_or("target/release/mcastd".into()))
}

pub fn mcastd() -> Command {
    Command::new(mcastd_path())
}

/// Through a program that ends by executing its arguments.
pub fn mcastd_through(wrapper: &[&str]) -> Command {
    let mut command = Command::new(wrapper[0]);
    command.args(&wrapper[1..]).arg(mcastd_path());
    command
}

pub fn text(output: &[u8]) -> &str {
    str::from_utf8(output).unwrap()
}
