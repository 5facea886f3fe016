//! The proxies that are compared. Both do IPv4, and leave a group without delay.

use std::fs;
use std::process::Command;

use mcastd_vm_tests::{Daemon, Edge, Family, Launch, Process};
use tempfile::NamedTempFile;

const IGMPPROXY_CONFIG: &str = "quickleave\nphyint wan upstream altnet 0.0.0.0/0\nphyint lan downstream\n";

#[derive(Clone, Copy)]
pub enum Proxy {
    Mcastd,
    Igmpproxy,
}

enum Program {
    Mcastd(Daemon),
    Peer(Process),
}

/// A proxy on a network of its own.
pub struct Running {
    pub edge: Edge,
    program: Program,
}

impl Proxy {
    pub const ALL: [Self; 2] = [Self::Mcastd, Self::Igmpproxy];

    pub fn name(self) -> &'static str {
        match self {
            Self::Mcastd => "mcastd",
            Self::Igmpproxy => "igmpproxy",
        }
    }

    /// Returns when the proxy has sent its first query.
    pub fn start(self) -> Running {
        let edge = Edge::build();
        let config = NamedTempFile::new().unwrap();
        let program = match self {
            Self::Mcastd => Program::Mcastd(
                Launch::with_arguments(&edge.router, &["--upstream", "wan", "--downstream", "lan"]).start(),
            ),
            Self::Igmpproxy => {
                fs::write(&config, IGMPPROXY_CONFIG).unwrap();
                Program::Peer(Process::spawn(
                    &edge.router,
                    Command::new("igmpproxy").arg("-n").arg(config.path()),
                ))
            }
        };
        edge.lan.expect_query(Family::Ipv4.unspecified());
        Running { edge, program }
    }
}

impl Running {
    pub fn process(&self) -> &Process {
        match &self.program {
            Program::Mcastd(daemon) => &daemon.process,
            Program::Peer(process) => process,
        }
    }
}
