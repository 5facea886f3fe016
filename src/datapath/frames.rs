//! Labelled frames, which go through packet sockets since Linux cannot replicate MPLS.

use std::io::{self, IoSlice};

use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::Meters;
use super::open::{RECEIVE_BUFFER, SEND_BUFFER, enlarge_buffers};
use super::syscall::{Frame, MESSAGES_PER_CALL, send_frames};
use crate::tunnel::Branch;
use crate::wire::mpls::{ETHERTYPE, LABEL_SHIFT};

/// It receives nothing.
pub(super) fn open_sender() -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), None)?;
    enlarge_buffers(&socket, 0, SEND_BUFFER)?;
    Ok(socket)
}

/// It gets the frames of all links that are addressed to the box, and whose top label is not below `lowest_label`.
pub fn open_frame_socket(lowest_label: u32) -> io::Result<Socket> {
    const LOAD_WORD: u16 = (libc::BPF_LD | libc::BPF_W | libc::BPF_ABS) as u16;
    const JUMP_IF_EQUAL: u16 = (libc::BPF_JMP | libc::BPF_JEQ) as u16;
    const JUMP_IF_AT_LEAST: u16 = (libc::BPF_JMP | libc::BPF_JGE) as u16;
    const KEEP_BYTES: u16 = libc::BPF_RET as u16;
    let protocol = Protocol::from(i32::from(ETHERTYPE.to_be()));
    let socket = Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(protocol))?;
    socket.attach_filter(&[
        SockFilter::new(LOAD_WORD, 0, 0, (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32),
        SockFilter::new(JUMP_IF_EQUAL, 0, 3, libc::PACKET_HOST.into()),
        SockFilter::new(LOAD_WORD, 0, 0, 0),
        SockFilter::new(JUMP_IF_AT_LEAST, 0, 1, lowest_label << LABEL_SHIFT),
        SockFilter::new(KEEP_BYTES, 0, 0, u32::MAX),
        SockFilter::new(KEEP_BYTES, 0, 0, 0),
    ])?;
    enlarge_buffers(&socket, RECEIVE_BUFFER, 0)?;
    Ok(socket)
}

/// Sends each packet down each branch. All have to fit.
pub(super) fn replicate(socket: &Socket, packets: &[&[u8]], branches: &[Branch], meters: &Meters) {
    let mut frames = Vec::with_capacity(MESSAGES_PER_CALL);
    for packet in packets {
        for branch in branches {
            frames.push(Frame {
                link: branch.link,
                next_hop: branch.next_hop,
                parts: [IoSlice::new(&branch.header), IoSlice::new(packet)],
            });
            if frames.len() == MESSAGES_PER_CALL {
                send_all(socket, &frames, meters);
                frames.clear();
            }
        }
    }
    send_all(socket, &frames, meters);
}

/// One that fails is skipped, so that no link holds up another.
fn send_all(socket: &Socket, mut frames: &[Frame<'_>], meters: &Meters) {
    while !frames.is_empty() {
        let sent = send_frames(socket, frames).unwrap_or(0);
        meters.sent.add(sent as u64);
        if sent == 0 {
            meters.send_failures.add(1);
        }
        frames = &frames[sent.max(1)..];
    }
}
