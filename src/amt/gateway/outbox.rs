//! What a gateway asks of its driver.

use std::net::{IpAddr, SocketAddr};

use super::{Counters, Fault};
use crate::wire::amt::Message;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    Send(SocketAddr, Vec<u8>),
    /// Writes a packet to the tun device.
    Deliver(Vec<u8>),
    /// To be answered with [`Gateway::on_resolution`](super::Gateway::on_resolution).
    Resolve(IpAddr),
    /// The data path's table has changed.
    Publish,
    /// The tunnel to this relay came up.
    TunnelUp(SocketAddr),
    /// A round of tries with this relay has failed.
    TunnelFailed(SocketAddr, Fault),
}

#[derive(Default)]
pub(super) struct Outbox {
    pub actions: Vec<Action>,
    pub counters: Counters,
}

impl Outbox {
    pub fn send(&mut self, to: SocketAddr, message: Message<'_>) {
        match message {
            Message::Discovery { .. } => self.counters.discoveries += 1,
            Message::Request { .. } => self.counters.requests += 1,
            Message::Teardown { .. } => self.counters.teardowns += 1,
            _ => self.counters.updates += 1,
        }
        self.actions.push(Action::Send(to, message.encode()));
    }
}
