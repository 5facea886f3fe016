//! One TCP connection to a neighbour: its state, its timers and the bytes on their way.

use std::time::Duration;

use mcastd_config::{BgpIdentity, Neighbor};

use super::{Agreement, ConnectionId, State};
use crate::time::{Time, earliest, fired};
use crate::wire::bgp::{AfiSafi, Notification, Open, put_keepalive};

/// Allows for two lost SYNs.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// The hold time until one is agreed. The four minutes that are suggested would stall the retry.
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Connection {
    pub id: ConnectionId,
    pub is_outgoing: bool,
    /// Never `Idle` or `Active`.
    pub state: State,
    pub agreement: Option<Agreement>,
    /// Less than one message.
    pub inbound: Vec<u8>,
    pub outbound: Vec<u8>,
    hold_at: Option<Time>,
    keepalive_at: Option<Time>,
}

impl Connection {
    pub fn new(now: Time, id: ConnectionId, is_outgoing: bool) -> Self {
        Self {
            id,
            is_outgoing,
            state: State::Connect,
            agreement: None,
            inbound: Vec::new(),
            outbound: Vec::new(),
            hold_at: Some(now + CONNECT_TIMEOUT),
            keepalive_at: None,
        }
    }

    pub fn send_open(&mut self, now: Time, identity: BgpIdentity, neighbor: &Neighbor) {
        let BgpIdentity {
            as_number, router_id, ..
        } = identity;
        let families = AfiSafi::all().collect();
        Open {
            as_number,
            four_octet_as: true,
            hold_time: neighbor.hold_time,
            router_id,
            families,
        }
        .put(&mut self.outbound);
        (self.state, self.hold_at) = (State::OpenSent, Some(now + OPEN_TIMEOUT));
    }

    pub fn confirm(&mut self, now: Time, agreement: Agreement) {
        (self.state, self.agreement) = (State::OpenConfirm, Some(agreement));
        put_keepalive(&mut self.outbound);
        self.keepalive_at = self.hold_time().map(|hold_time| now + hold_time / 3);
        // Even without a hold time, a neighbour that never confirms must not block the others for ever.
        self.hold_at = Some(now + self.hold_time().unwrap_or(OPEN_TIMEOUT));
    }

    fn hold_time(&self) -> Option<Duration> {
        Some(Duration::from_secs(self.agreement.as_ref()?.hold_time.into())).filter(|time| !time.is_zero())
    }

    pub fn restart_hold_timer(&mut self, now: Time) {
        self.hold_at = self.hold_time().map(|hold_time| now + hold_time);
    }

    pub fn speaks(&self, family: AfiSafi) -> bool {
        self.agreement
            .as_ref()
            .is_some_and(|agreement| agreement.families.contains(&family))
    }

    pub fn send_keepalive(&mut self) {
        if self.outbound.is_empty() {
            put_keepalive(&mut self.outbound);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.hold_at, self.keepalive_at])
    }

    /// Returns whether the hold timer has expired.
    pub fn advance(&mut self, now: Time) -> bool {
        if fired(&mut self.keepalive_at, now) {
            self.keepalive_at = self.hold_time().map(|hold_time| now + hold_time / 3);
            self.send_keepalive();
        }
        fired(&mut self.hold_at, now)
    }
}

/// Section 6.2.
pub(super) fn agree(open: Open, identity: BgpIdentity, neighbor: &Neighbor) -> Result<Agreement, Notification> {
    let Open {
        as_number,
        four_octet_as,
        hold_time,
        router_id,
        families,
    } = open;
    if as_number != identity.as_number {
        Err(Notification::BAD_PEER_AS)
    } else if matches!(hold_time, 1 | 2) {
        Err(Notification::UNACCEPTABLE_HOLD_TIME)
    } else if router_id.is_unspecified() || router_id == identity.router_id {
        Err(Notification::BAD_IDENTIFIER)
    } else if families.is_empty() {
        let ours: Vec<_> = AfiSafi::all().flat_map(Open::multiprotocol_capability).collect();
        Err(Notification::UNSUPPORTED_CAPABILITY.with(&ours))
    } else {
        Ok(Agreement {
            router_id,
            hold_time: hold_time.min(neighbor.hold_time),
            four_octet_as,
            families,
        })
    }
}
