//! A tunnel as the relay's last Query described it, and its Teardown (section 5.2.3.7).

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::amt::gateway::Outbox;
use crate::time::Time;
use crate::wire::amt::{Message, Proof};

const TEARDOWN_INTERVAL: Duration = Duration::from_secs(1);

/// Part of the restart state's format.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Tunnel {
    pub relay: SocketAddr,
    /// For IGMP and for MLD. Both have the newest nonce, since a Linux relay honours no other.
    pub proofs: [Proof; 2],
    /// Our address as the relay sees it.
    pub mapping: Option<SocketAddr>,
    /// At least 1.
    pub robustness: u8,
    /// Differs whenever the relay has to hear every join anew.
    pub run: u64,
    /// The L flag.
    pub full: bool,
}

impl Tunnel {
    /// A Teardown names our address, so none goes to a relay that has not told us that.
    pub fn send_teardown(&self, outbox: &mut Outbox) {
        if let Some(gateway) = self.mapping {
            let proof = self.proofs[0];
            outbox.send(self.relay, Message::Teardown { proof, gateway });
        }
    }
}

/// The Teardown of a tunnel that another has replaced. It is sent as often as the robustness says.
pub(super) struct Teardown {
    tunnel: Tunnel,
    transmissions_left: u8,
    send_at: Time,
}

impl Teardown {
    pub fn new(now: Time, tunnel: Tunnel) -> Self {
        Self {
            tunnel,
            transmissions_left: tunnel.robustness,
            send_at: now,
        }
    }

    pub fn deadline(&self) -> Time {
        self.send_at
    }

    pub fn advance(&mut self, now: Time, outbox: &mut Outbox) {
        if self.send_at <= now {
            self.tunnel.send_teardown(outbox);
            self.transmissions_left -= 1;
            self.send_at = now + TEARDOWN_INTERVAL;
        }
    }

    pub fn is_done(&self) -> bool {
        self.transmissions_left == 0
    }
}
