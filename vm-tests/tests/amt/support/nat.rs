//! A NAT on the transit router.

use mcastd_vm_tests::amt::{Internet, PORT};

/// Maps the gateway to this port, and forgets any earlier mapping, since each port has its own zone of conntrack.
pub fn translate_to_port(net: &Internet, port: u16) {
    let rules = format!(
        "flush ruleset
         table inet nat {{
             chain zones {{ type filter hook prerouting priority raw; ct zone set {port}; }}
             chain outbound {{ type nat hook postrouting priority srcnat; udp dport {PORT} masquerade to :{port}; }}
         }}"
    );
    net.transit.run("nft", &[&rules]);
}
