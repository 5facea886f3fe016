//! One TCP connection to a neighbour: its state, its timers and the bytes on their way.

use std::collections::BTreeSet;
use std::time::Duration;

use mcastd_config::{BgpIdentity, Family, Neighbor};

use super::{ConnectionId, SessionParameters, State};
use crate::time::{Time, earliest, fired};
use crate::wire::bgp::{AfiSafi, Capabilities, GracefulRestart, Notification, Open, Safi, put_keepalive};

/// Allows for two lost SYNs.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// The hold time until one is agreed. The four minutes that are suggested would stall the retry.
const OPEN_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Connection {
    pub id: ConnectionId,
    pub is_outgoing: bool,
    /// The neighbour made it while it had a session with us, which it has then lost.
    pub follows_session: bool,
    /// Never `Idle` or `Active`.
    pub state: State,
    pub parameters: Option<SessionParameters>,
    /// Less than one message.
    pub inbound: Vec<u8>,
    pub outbound: Vec<u8>,
    began: Time,
    hold_at: Option<Time>,
    keepalive_at: Option<Time>,
}

impl Connection {
    pub fn new(now: Time, id: ConnectionId, is_outgoing: bool) -> Self {
        Self {
            id,
            is_outgoing,
            follows_session: false,
            state: State::Connect,
            parameters: None,
            inbound: Vec::new(),
            outbound: Vec::new(),
            began: now,
            hold_at: Some(now + CONNECT_TIMEOUT),
            keepalive_at: None,
        }
    }

    pub fn send_open(
        &mut self,
        now: Time,
        identity: BgpIdentity,
        neighbor: &Neighbor,
        restart: Option<GracefulRestart>,
    ) {
        let open = Open {
            as_number: identity.as_number,
            hold_time: neighbor.hold_time,
            router_id: identity.router_id,
            capabilities: Capabilities {
                families: offered_families(identity, neighbor),
                four_octet_as: Some(identity.as_number),
                route_refresh: true,
                extended_next_hop: AfiSafi::all().filter(|family| family.has_ipv4_next_hops()).collect(),
                graceful_restart: restart,
            },
        };
        open.put(&mut self.outbound);
        self.state = State::OpenSent;
        self.hold_at = Some(now + OPEN_TIMEOUT);
    }

    /// Whether our OPEN has gone out so lately that the neighbour may be about to confirm it.
    pub fn awaits_answer(&self, now: Time) -> bool {
        self.state == State::OpenSent && now.since(self.began) < CONNECT_TIMEOUT
    }

    pub fn confirm(&mut self, now: Time, parameters: SessionParameters) {
        self.state = State::OpenConfirm;
        self.parameters = Some(parameters);
        put_keepalive(&mut self.outbound);
        self.restart_keepalive_timer(now);
        // Even without a hold time, a neighbour that never confirms must not block the others for ever.
        self.hold_at = Some(now + self.hold_time().unwrap_or(OPEN_TIMEOUT));
    }

    /// `None` until one is negotiated, and if that is zero.
    fn hold_time(&self) -> Option<Duration> {
        match self.parameters.as_ref()?.hold_time {
            0 => None,
            seconds => Some(Duration::from_secs(seconds.into())),
        }
    }

    fn restart_keepalive_timer(&mut self, now: Time) {
        self.keepalive_at = self.hold_time().map(|hold_time| now + hold_time / 3);
    }

    pub fn restart_hold_timer(&mut self, now: Time) {
        self.hold_at = self.hold_time().map(|hold_time| now + hold_time);
    }

    pub fn speaks(&self, family: AfiSafi) -> bool {
        self.parameters
            .as_ref()
            .is_some_and(|parameters| parameters.families.contains(&family))
    }

    pub fn has_four_octet_as(&self) -> bool {
        self.parameters
            .as_ref()
            .is_some_and(|parameters| parameters.four_octet_as)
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
            self.restart_keepalive_timer(now);
            self.send_keepalive();
        }
        fired(&mut self.hold_at, now)
    }
}

/// BFR-prefixes are unicast routes, of which another neighbour might send a million.
pub(super) fn offered_families(identity: BgpIdentity, neighbor: &Neighbor) -> BTreeSet<AfiSafi> {
    let mut families: BTreeSet<_> = AfiSafi::all().collect();
    if neighbor.has_bier {
        families.insert(AfiSafi(Family::of(identity.address), Safi::Unicast));
    }
    families
}

/// Section 6.2.
pub(super) fn negotiate(
    open: Open,
    identity: BgpIdentity,
    neighbor: &Neighbor,
) -> Result<SessionParameters, Notification> {
    if open.as_number != identity.as_number {
        return Err(Notification::BAD_PEER_AS);
    }
    if matches!(open.hold_time, 1 | 2) {
        return Err(Notification::UNACCEPTABLE_HOLD_TIME);
    }
    if open.router_id.is_unspecified() || open.router_id == identity.router_id {
        return Err(Notification::BAD_IDENTIFIER);
    }
    let mut theirs = open.capabilities;
    theirs.families = &theirs.families & &offered_families(identity, neighbor);
    if theirs.families.iter().all(|&family| family == AfiSafi::ROUTE_TARGET) {
        let needed = Capabilities {
            families: AfiSafi::of_vpns().collect(),
            ..Capabilities::default()
        };
        return Err(Notification::UNSUPPORTED_CAPABILITY.with(&needed.encode()));
    }
    // RFC 8950 section 4.
    let mut withheld = theirs.families.clone();
    withheld.retain(|family| {
        identity.address.is_ipv6() && family.has_ipv4_next_hops() && !theirs.extended_next_hop.contains(family)
    });
    Ok(SessionParameters {
        router_id: open.router_id,
        hold_time: open.hold_time.min(neighbor.hold_time),
        four_octet_as: theirs.four_octet_as.is_some(),
        families: theirs.families,
        withheld,
        route_refresh: theirs.route_refresh,
        graceful_restart: theirs.graceful_restart,
    })
}
