//! The BGP speaker, joined to its connections and to the log.

use std::net::IpAddr;

use super::Mvpn;
use super::error::Error;
use super::sessions::Protocol;
use crate::bgp::{Action, ConnectionId, Notice, Speaker};
use crate::daemon::management::events;
use crate::state::event::Event;
use crate::time::Time;

impl Protocol for Speaker {
    type Id = ConnectionId;
    const PORT: u16 = crate::wire::bgp::PORT;
    const HOP_LIMIT: Option<u32> = None;

    fn on_accepted(&mut self, now: Time, from: IpAddr) -> Option<ConnectionId> {
        self.on_accepted(now, from)
    }

    fn on_connected(&mut self, now: Time, id: ConnectionId) {
        self.on_connected(now, id);
    }

    fn on_closed(&mut self, now: Time, id: ConnectionId, reason: String) {
        self.on_closed(now, id, reason);
    }

    fn on_bytes(&mut self, now: Time, id: ConnectionId, bytes: &[u8]) {
        self.on_bytes(now, id, bytes);
    }

    fn output(&mut self, id: ConnectionId) -> Vec<u8> {
        self.output(id)
    }
}

impl Mvpn {
    pub(super) fn listen_for_bgp(&mut self) -> Result<(), Error> {
        if !self.settings.listen {
            self.sessions.stop_listening();
            return Ok(());
        }
        let local = self.settings.identity.address;
        let neighbors = self.settings.neighbors.iter();
        let keys = neighbors.filter_map(|neighbor| Some((neighbor.address, neighbor.key.clone()?)));
        self.sessions
            .listen(local, keys.collect())
            .map_err(|error| Error::Listen { local, error })
    }

    pub(super) fn execute_bgp(&mut self, now: Time, action: Action) {
        let speaker = &self.logic.speaker;
        match action {
            Action::Connect(id) => {
                let key = speaker.neighbor(id.neighbor).and_then(|neighbor| neighbor.key.clone());
                self.sessions.connect(id, speaker.identity().address, id.neighbor, key);
            }
            Action::Close(id, last) => self.sessions.close(id, &last),
            Action::Tell(neighbor, notice) => {
                let is_configured = speaker.neighbor(neighbor).is_some();
                publish_session_change(neighbor, &notice);
                self.log.tell_of_session(now, neighbor, is_configured, notice);
            }
        }
    }
}

fn publish_session_change(address: IpAddr, notice: &Notice) {
    let reason = match notice {
        Notice::Established => None,
        Notice::Lost(reason) => Some(reason.as_str()),
        Notice::Refused(_) | Notice::Irregular(_) | Notice::Malformed { .. } => return,
    };
    events::publish(&Event::Neighbor {
        address,
        is_up: reason.is_none(),
        reason,
    });
}
