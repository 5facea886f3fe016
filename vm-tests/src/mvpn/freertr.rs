//! freeRtr, from the folder of compiled classes that `MCASTD_FREERTR` names.

use std::fmt::Write;
use std::fs;
use std::io::Read;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use nix::sys::socket::bind;
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

use crate::{Host, Link, Process, Repeater, syscall};

/// How long a shuttle's thread may take to notice its end.
const READ_TIMEOUT: Option<Duration> = Some(Duration::from_millis(100));

pub struct FreeRtr {
    _process: Process,
    _shuttles: Vec<[Repeater; 2]>,
    _folder: TempDir,
}

impl FreeRtr {
    pub fn classes() -> Option<PathBuf> {
        std::env::var_os("MCASTD_FREERTR").map(PathBuf::from)
    }

    /// `links` become its ethernet1, ethernet2 and so on. It has an IP stack of its own, which wants whole checksums.
    pub fn start(classes: &Path, host: &Host, links: &[Link], config: &str) -> Self {
        host.ip("link set dev lo up");
        let mut hardware = String::new();
        let mut shuttles = Vec::new();
        for (link, number) in links.iter().zip(1..) {
            let [its_port, our_port] = [20_000 + number, 21_000 + number];
            shuttles.push(shuttle(link, its_port, our_port));
            let ends = format!("127.0.0.1 {its_port} 127.0.0.1 {our_port}");
            writeln!(hardware, "int eth{number} eth 0200.0000.{number:04} {ends}").unwrap();
        }
        let folder = TempDir::new_in("/run").unwrap();
        fs::write(folder.path().join("hw"), hardware).unwrap();
        fs::write(folder.path().join("sw"), config).unwrap();
        let mut command = Command::new("java");
        command
            .args(["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xmx256m", "-cp"])
            .arg(classes);
        command
            .args(["org.freertr.router", "routers", "hw", "sw"])
            .current_dir(&folder);
        Self {
            _process: Process::spawn(host, &mut command),
            _shuttles: shuttles,
            _folder: folder,
        }
    }
}

/// freeRtr's interfaces are UDP sockets that carry Ethernet frames. What cannot be passed on is lost, as on a wire.
fn shuttle(link: &Link, its_port: u16, our_port: u16) -> [Repeater; 2] {
    let frames = link
        .host
        .inside(|| Socket::new(Domain::PACKET, Type::RAW, None))
        .unwrap();
    let everything = syscall::link_address(link.index(), libc::ETH_P_ALL as u16, [0; 6]);
    bind(frames.as_raw_fd(), &everything).unwrap();
    frames.set_read_timeout(READ_TIMEOUT).unwrap();
    let datagrams = link
        .host
        .inside(|| UdpSocket::bind((Ipv4Addr::LOCALHOST, our_port)))
        .unwrap();
    datagrams.set_read_timeout(READ_TIMEOUT).unwrap();

    let (mut from_link, to_router) = (frames.try_clone().unwrap(), datagrams.try_clone().unwrap());
    let inwards = Repeater::start(Duration::ZERO, move || {
        let mut frame = [0; 2048];
        if let Ok(length) = from_link.read(&mut frame) {
            let _ = to_router.send_to(&frame[..length], (Ipv4Addr::LOCALHOST, its_port));
        }
    });
    let outwards = Repeater::start(Duration::ZERO, move || {
        let mut frame = [0; 2048];
        if let Ok(length) = datagrams.recv(&mut frame) {
            let _ = frames.send(&frame[..length]);
        }
    });
    [inwards, outwards]
}
