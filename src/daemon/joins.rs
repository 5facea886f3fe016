//! Memberships that the kernel's own host stack holds for us.

use std::io;
use std::net::IpAddr;

use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

/// `join-group` on one link. Dropping it leaves.
#[derive(Default)]
pub struct KernelJoins {
    groups: Vec<IpAddr>,
    sockets: Vec<Socket>,
}

impl KernelJoins {
    pub fn groups(&self) -> &[IpAddr] {
        &self.groups
    }

    /// Joins before it leaves, so that the groups which stay are never left.
    pub fn set(&mut self, index: u32, groups: &[IpAddr]) -> io::Result<()> {
        if groups == self.groups {
            return Ok(());
        }
        let mut sockets = Vec::<Socket>::new();
        for &group in groups {
            // A socket holds only 20 IPv4 groups by default.
            if sockets.last().is_none_or(|socket| join(socket, index, group).is_err()) {
                let socket = Socket::new(if group.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 }, Type::DGRAM, None)?;
                join(&socket, index, group)?;
                sockets.push(socket);
            }
        }
        (self.groups, self.sockets) = (groups.to_vec(), sockets);
        Ok(())
    }
}

fn join(socket: &Socket, index: u32, group: IpAddr) -> io::Result<()> {
    match group {
        IpAddr::V4(group) => socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index)),
        IpAddr::V6(group) => socket.join_multicast_v6(&group, index),
    }
}
