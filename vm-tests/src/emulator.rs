//! Keeps the kernel from patching its packet path while scenarios send, which can crash it under QEMU.

use std::sync::OnceLock;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};

use crate::Host;
use crate::syscall::set_md5_key;

const FIREWALL_HOOKS: [&str; 5] = ["prerouting", "input", "forward", "output", "postrouting"];

/// Linux patches a feature in for its first user in any namespace, and out after its last. So an idle host uses each
/// one that scenarios use, from before the first of them starts.
pub fn steady_kernel() {
    static USERS: OnceLock<(Host, [Socket; 2])> = OnceLock::new();
    if std::env::var_os("MCASTD_EMULATED").is_none() {
        return;
    }
    USERS.get_or_init(|| {
        let host = Host::create();
        let chains = FIREWALL_HOOKS.map(|hook| format!("chain on_{hook} {{ type filter hook {hook} priority 0; }};"));
        host.run("nft", &[&format!("table inet idle {{ {} }}", chains.join(" "))]);

        // An IPv6 socket turns coalescing on for both families.
        let udp = host.inside(|| Socket::new(Domain::IPV6, Type::DGRAM, None)).unwrap();
        setsockopt(&udp, sockopt::UdpGroSegment, &true).unwrap();
        setsockopt(&udp, sockopt::ReceiveTimestampns, &true).unwrap();

        let tcp = host.inside(|| Socket::new(Domain::IPV4, Type::STREAM, None)).unwrap();
        set_md5_key(&tcp).unwrap();
        (host, [udp, tcp])
    });
}
