//! The socket that owns one kernel table of one family.
#![forbid(unsafe_code)]

use std::ffi::c_int;
use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use crate::error::Step;
use crate::syscall::{self, Counters};
use crate::{OpenError, Slot, Thresholds, Upcall, abi};

/// Room for a few thousand upcalls, for when many streams start at once.
const RECEIVE_BUFFER: c_int = 2 * 1024 * 1024;
/// The value of an option that is switched on.
const ON: [u8; 4] = 1i32.to_ne_bytes();
/// Where an IPv4 header has its protocol, an upcall has a zero.
const PROTOCOL_OFFSET: u32 = 9;
/// An ICMPv6 filter has a bit for each type that it blocks.
const BLOCK_ALL_TYPES: [u8; 32] = [0xff; 32];

/// The kernel forwards for as long as any process holds this socket.
#[derive(Debug)]
pub struct RoutingSocket {
    socket: Socket,
    domain: Domain,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RouteCounters {
    /// Includes the packets that came in on a wrong interface, as `bytes` does.
    pub packets: u64,
    pub bytes: u64,
    pub wrong_interface: u64,
}

/// What came in through an interface, and what went out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SlotCounters {
    pub packets: [u64; 2],
    pub bytes: [u64; 2],
}

impl RoutingSocket {
    /// Takes over an earlier process's socket, with its table as it is. `MRT_INIT` must not be repeated.
    pub fn adopt(domain: Domain, descriptor: OwnedFd) -> io::Result<Self> {
        let socket = Socket::from(descriptor);
        socket.set_nonblocking(true)?;
        Ok(Self { socket, domain })
    }

    /// Takes a VRF's table, or the default one. The socket does not block.
    pub fn open(domain: Domain, table: Option<u32>) -> Result<Self, OpenError> {
        let protocol = if domain == Domain::IPV4 {
            libc::IPPROTO_IGMP
        } else {
            libc::IPPROTO_ICMPV6
        };
        let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(protocol)))
            .map_err(|error| OpenError::new(domain, Step::Socket, error))?;
        let routing = Self { socket, domain };
        routing
            .take_only_upcalls()
            .map_err(|error| OpenError::new(domain, Step::Socket, error))?;
        if let Some(table) = table {
            routing
                .set(abi::MRT_TABLE, &table.to_ne_bytes())
                .map_err(|error| OpenError::new(domain, Step::Table, error))?;
        }
        routing
            .start_routing()
            .map_err(|error| OpenError::new(domain, Step::Init, error))?;
        // A user namespace refuses this, and the default size then serves.
        let _ = syscall::set_option(
            &routing.socket,
            libc::SOL_SOCKET,
            libc::SO_RCVBUFFORCE,
            &RECEIVE_BUFFER.to_ne_bytes(),
        );
        Ok(routing)
    }

    fn start_routing(&self) -> io::Result<()> {
        self.set(abi::MRT_INIT, &ON)?;
        self.set(abi::MRT_ASSERT, &ON)?;
        // Not every kernel has MRT_PIM. Without it, a wrong interface is reported only if it is an output.
        let _ = self.set(abi::MRT_PIM, &ON);
        Ok(())
    }

    /// The kernel also delivers IGMP and ICMPv6 here, and a flood of them would crowd out upcalls.
    fn take_only_upcalls(&self) -> io::Result<()> {
        if self.domain == Domain::IPV6 {
            return syscall::set_option(&self.socket, libc::IPPROTO_ICMPV6, abi::ICMP6_FILTER, &BLOCK_ALL_TYPES);
        }
        let load_protocol = SockFilter::new(
            (libc::BPF_LD | libc::BPF_B | libc::BPF_ABS) as u16,
            0,
            0,
            PROTOCOL_OFFSET,
        );
        let skip_one_unless_zero = SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ) as u16, 0, 1, 0);
        let accept = SockFilter::new(libc::BPF_RET as u16, 0, 0, u32::MAX);
        let discard = SockFilter::new(libc::BPF_RET as u16, 0, 0, 0);
        self.socket
            .attach_filter(&[load_protocol, skip_one_unless_zero, accept, discard])
    }

    fn set(&self, option: c_int, value: &[u8]) -> io::Result<()> {
        let level = if self.domain == Domain::IPV4 {
            libc::IPPROTO_IP
        } else {
            libc::IPPROTO_IPV6
        };
        syscall::set_option(&self.socket, level, option, value)
    }

    fn set_slot(&self, option: c_int, slot: Slot, index: u32) -> io::Result<()> {
        if self.domain == Domain::IPV4 {
            return self.set(option, &abi::vif(slot, index));
        }
        let index = u16::try_from(index).map_err(|_| {
            io::Error::other("its index is above 65535, the limit for IPv6 multicast; create it with a lower `index`")
        })?;
        self.set(option, &abi::mif(slot, index))
    }

    /// Deleting the device frees its slot silently, while routes keep the number.
    pub fn add_interface(&self, slot: Slot, index: u32) -> io::Result<()> {
        self.set_slot(abi::MRT_ADD_VIF, slot, index)
    }

    pub fn remove_interface(&self, slot: Slot) -> io::Result<()> {
        self.set_slot(abi::MRT_DEL_VIF, slot, 0)
    }

    /// Fails for an empty slot.
    pub fn slot_counters(&self, slot: Slot) -> io::Result<SlotCounters> {
        let [packets_in, packets_out, bytes_in, bytes_out] =
            syscall::read_counters(&self.socket, Counters::Slot, &slot.to_ne_bytes())?;
        Ok(SlotCounters {
            packets: [packets_in, packets_out],
            bytes: [bytes_in, bytes_out],
        })
    }

    /// Adds a route, or changes it without losing a packet. Outputs whose slot is empty now are left out for good.
    pub fn set_route(&self, source: IpAddr, group: IpAddr, input: Slot, outputs: &Thresholds) -> io::Result<()> {
        self.set(abi::MRT_ADD_MFC, &abi::route(source, group, input, outputs)?)
    }

    pub fn remove_route(&self, source: IpAddr, group: IpAddr) -> io::Result<()> {
        self.set(abi::MRT_DEL_MFC, &abi::route(source, group, 0, &Thresholds::default())?)
    }

    pub fn route_counters(&self, source: IpAddr, group: IpAddr) -> io::Result<RouteCounters> {
        let [packets, bytes, wrong_interface, _] =
            syscall::read_counters(&self.socket, Counters::Route, &abi::route_key(source, group))?;
        Ok(RouteCounters {
            packets,
            bytes,
            wrong_interface,
        })
    }

    /// Reads one message, which is `None` if it is no upcall that we know.
    pub fn read_upcall(&self) -> io::Result<Option<Upcall>> {
        let mut message = [0; 64];
        let length = (&self.socket).read(&mut message)?;
        Ok(Upcall::parse(self.domain, &message[..length]))
    }

    /// Empties the table and gives it up, even if another process holds a copy of the socket.
    pub fn release(&self) -> io::Result<()> {
        self.set(abi::MRT_DONE, &ON)
    }
}

impl AsFd for RoutingSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for RoutingSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}
