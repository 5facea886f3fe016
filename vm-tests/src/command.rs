//! The binary under test, for where [`crate::Daemon::call`] does not fit.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

pub fn workspace_root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// `MCASTD`, or else the release build. A relative path starts at the workspace's root.
pub fn mcastd_path() -> PathBuf {
    let path = workspace_root().join(env::var_os("MCASTD").unwrap_or("target/release/mcastd".into()));
    assert!(
        path.is_file(),
        "{} is missing; run `make`, or set MCASTD",
        path.display()
    );
    path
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
