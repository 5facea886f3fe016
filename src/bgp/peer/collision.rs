//! Which of two connections to one neighbour stays (section 6.8).

use std::net::Ipv4Addr;

use super::{Ending, Peer};
use crate::bgp::{ConnectionId, Router, State};
use crate::time::Time;
use crate::wire::bgp::Notification;

impl Peer {
    /// An OPEN has come on the connection `id`. Fails if that has to go, and otherwise ends its rival.
    pub(super) fn resolve_collision(
        &mut self,
        now: Time,
        id: ConnectionId,
        remote_id: Ipv4Addr,
        router: &mut Router,
    ) -> Result<(), Notification> {
        let is_outgoing = self.connection(id).is_some_and(|connection| connection.is_outgoing);
        let outgoing_is_kept = router.identity.router_id > remote_id;
        let Some(rival) = self
            .connections
            .iter_mut()
            .find(|rival| rival.state >= State::OpenConfirm)
        else {
            if outgoing_is_kept && !is_outgoing {
                return self.settle_own_attempt(now, router);
            }
            return Ok(());
        };
        if rival.state == State::Established {
            // If the neighbour has rebooted, this draws a reset that ends the old session before its hold time.
            rival.send_keepalive();
            return Err(Notification::COLLISION);
        }
        if rival.is_outgoing != is_outgoing && rival.is_outgoing == outgoing_is_kept {
            return Err(Notification::COLLISION);
        }
        let rival = rival.id;
        self.end(now, rival, Ending::Sent(Notification::COLLISION), router);
        Ok(())
    }

    /// Our own connection would win once it is answered. Were the neighbour's confirmed meanwhile, one side could have
    /// a session on it that the other then ends, with a NOTIFICATION that takes all retained routes along.
    fn settle_own_attempt(&mut self, now: Time, router: &mut Router) -> Result<(), Notification> {
        let Some(own) = self.connections.iter().find(|connection| connection.is_outgoing) else {
            return Ok(());
        };
        if own.awaits_answer(now) {
            return Err(Notification::COLLISION);
        }
        self.end(now, own.id, Ending::Sent(Notification::COLLISION), router);
        Ok(())
    }
}
