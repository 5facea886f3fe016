//! The state machine of one neighbour (section 8.2.2), which starts automatically.

mod collision;
mod restart;
mod updates;

use std::time::Duration;

use mcastd_config::Neighbor;

use self::restart::Restart;
pub(super) use self::restart::SavedRestart;
use self::updates::Foreign;
use super::adj_rib_out::AdjRibOut;
use super::connection::{Connection, negotiate};
use super::{Action, ConnectionId, Counters, NeighborStatus, Notice, Router, SessionParameters, State};
use crate::time::{Time, earliest, fired};
use crate::wire::bgp::{Destination, Message, Notification, Open};

const CONNECT_RETRY: Duration = Duration::from_secs(2);
/// A neighbour that went past its limit would do so again at once.
const IDLE_HOLD: Duration = Duration::from_secs(30);
/// The session, and one connection that contends with it in each direction.
const MAX_CONNECTIONS: usize = 3;

/// Why a connection ends.
#[derive(Debug, thiserror::Error)]
enum Ending {
    #[error("we sent: {0}")]
    Sent(Notification),
    #[error("it sent: {0}")]
    Received(Notification),
    #[error("no answer on TCP port 179")]
    ConnectTimeout,
    #[error("{0}")]
    Transport(String),
    #[error("it has restarted")]
    Superseded,
}

impl Ending {
    fn notification(&self) -> Option<&Notification> {
        match self {
            Self::Sent(notification) | Self::Received(notification) => Some(notification),
            Self::ConnectTimeout | Self::Transport(_) | Self::Superseded => None,
        }
    }

    fn is_protocol_error(&self) -> bool {
        self.notification().is_some_and(|notification| !notification.is_cease())
    }

    fn is_collision(&self) -> bool {
        self.notification()
            .is_some_and(|notification| notification.is(&Notification::COLLISION))
    }
}

pub(super) struct Peer {
    settings: Neighbor,
    connections: Vec<Connection>,
    adj_rib_out: AdjRibOut,
    retry_at: Option<Time>,
    idle_until: Option<Time>,
    since: Time,
    routes: usize,
    foreign: Foreign,
    restart: Restart,
    is_reflector: bool,
    counters: Counters,
    last_error: Option<String>,
}

impl Peer {
    pub fn new(now: Time, settings: Neighbor) -> Self {
        Self {
            settings,
            connections: Vec::new(),
            adj_rib_out: AdjRibOut::default(),
            retry_at: Some(now),
            idle_until: None,
            since: now,
            routes: 0,
            foreign: Foreign::default(),
            restart: Restart::default(),
            is_reflector: false,
            counters: Counters::default(),
            last_error: None,
        }
    }

    pub fn settings(&self) -> &Neighbor {
        &self.settings
    }

    pub fn reconfigure(&mut self, now: Time, settings: Neighbor, same_identity: bool, router: &mut Router) {
        let old = std::mem::replace(&mut self.settings, settings);
        let new = &self.settings;
        if !same_identity || old.key != new.key || old.hold_time != new.hold_time || old.has_bier != new.has_bier {
            self.reset(now, &Notification::CONFIGURATION_CHANGE, router);
        }
        if !same_identity || old != self.settings {
            self.idle_until = None;
            self.retry_at = Some(now);
        }
        if self.settings.restart_time == 0 && self.session().is_none() {
            self.withdraw_all(router);
        }
        if self.has_too_many_prefixes() {
            self.reset(now, &Notification::TOO_MANY_PREFIXES, router);
        }
    }

    pub fn reset(&mut self, now: Time, notification: &Notification, router: &mut Router) {
        while let Some(connection) = self.connections.last() {
            self.end(now, connection.id, Ending::Sent(notification.clone()), router);
        }
        // Those that were kept for its return.
        self.withdraw_all(router);
    }

    fn state(&self) -> State {
        let furthest = self.connections.iter().map(|connection| connection.state).max();
        match furthest {
            Some(state) => state,
            None if self.idle_until.is_some() => State::Idle,
            None => State::Active,
        }
    }

    fn session(&self) -> Option<&Connection> {
        self.connections
            .iter()
            .find(|connection| connection.state == State::Established)
    }

    fn session_parameters(&self) -> Option<&SessionParameters> {
        self.session()?.parameters.as_ref()
    }

    /// Whether there is a session, and it has the destination's AFI and SAFI.
    fn exchanges(&self, destination: Destination) -> bool {
        self.session()
            .is_some_and(|session| session.speaks(destination.afi_safi()))
    }

    fn connection(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.connections.iter_mut().find(|connection| connection.id == id)
    }

    pub fn status(&self) -> NeighborStatus {
        NeighborStatus {
            address: self.settings.address,
            state: self.state(),
            since: self.since,
            session: self.session_parameters().cloned(),
            routes_received: self.routes,
            routes_advertised: self.adj_rib_out.advertised(),
            stale_routes: self.restart.stale_routes(),
            foreign_targets: self.foreign.targets.iter().copied().collect(),
            is_reflector: self.is_reflector,
            counters: self.counters,
            last_error: self.last_error.clone(),
        }
    }

    pub fn note_export(&mut self, destination: Destination, exists: bool) {
        self.adj_rib_out.note(destination, exists);
    }

    pub fn output(&mut self, id: ConnectionId, router: &Router) -> Vec<u8> {
        let Some(connection) = self.connection(id) else {
            return Vec::new();
        };
        let mut bytes = std::mem::take(&mut connection.outbound);
        if connection.state == State::Established {
            self.adj_rib_out.write(router, &mut bytes);
            self.foreign.write_refreshes(&mut bytes);
        }
        bytes
    }

    fn add_connection(&mut self, now: Time, is_outgoing: bool, router: &mut Router) -> ConnectionId {
        router.serial += 1;
        let id = ConnectionId {
            neighbor: self.settings.address,
            serial: router.serial,
        };
        let mut connection = Connection::new(now, id, is_outgoing);
        connection.follows_session = self.session().is_some();
        self.connections.push(connection);
        id
    }

    pub fn on_accepted(&mut self, now: Time, router: &mut Router) -> Option<ConnectionId> {
        if self.idle_until.is_some() {
            return None;
        }
        if self.connections.len() >= MAX_CONNECTIONS {
            let oldest = self
                .connections
                .iter()
                .find(|connection| connection.state < State::Established)?
                .id;
            self.end(now, oldest, Ending::Sent(Notification::COLLISION), router);
        }
        let id = self.add_connection(now, false, router);
        self.on_connected(now, id, router);
        Some(id)
    }

    pub fn on_connected(&mut self, now: Time, id: ConnectionId, router: &Router) {
        let restart = self.restart_capability(router);
        let settings = self.settings.clone();
        if let Some(connection) = self.connection(id)
            && connection.state == State::Connect
        {
            connection.send_open(now, router.identity, &settings, restart);
        }
    }

    pub fn on_closed(&mut self, now: Time, id: ConnectionId, reason: String, router: &mut Router) {
        self.end(now, id, Ending::Transport(reason), router);
    }

    pub fn on_bytes(&mut self, now: Time, id: ConnectionId, bytes: &[u8], router: &mut Router) {
        let Some(connection) = self.connection(id) else { return };
        let stream = [&std::mem::take(&mut connection.inbound), bytes].concat();
        let mut rest = &stream[..];
        while let Some(connection) = self.connection(id) {
            let outcome = match Message::decode(rest, connection.has_four_octet_as()) {
                Ok(None) => {
                    connection.inbound.extend(rest);
                    return;
                }
                Ok(Some((message, length))) => {
                    let bytes = rest.split_off(..length).unwrap_or_default();
                    self.on_message(now, id, message, bytes, router)
                }
                Err(notification) => Err(Ending::Sent(notification)),
            };
            if let Err(ending) = outcome {
                self.end(now, id, ending, router);
            }
        }
    }

    fn on_message(
        &mut self,
        now: Time,
        id: ConnectionId,
        message: Message,
        bytes: &[u8],
        router: &mut Router,
    ) -> Result<(), Ending> {
        let Some(connection) = self.connection(id) else {
            return Ok(());
        };
        match (connection.state, message) {
            (_, Message::Notification(notification)) => return Err(Ending::Received(notification)),
            (State::OpenSent, Message::Open(open)) => self.on_open(now, id, open, router).map_err(Ending::Sent)?,
            (State::OpenConfirm, Message::Keepalive) => self.establish(now, id, router),
            (State::Established, Message::Keepalive) => connection.restart_hold_timer(now),
            (State::Established, Message::Update(update)) => {
                connection.restart_hold_timer(now);
                self.on_update(update, bytes, router).map_err(Ending::Sent)?;
            }
            (State::Established, Message::RouteRefresh(family)) => {
                if let Some(family) = family {
                    self.adj_rib_out.refresh(family);
                }
            }
            _ => return Err(Ending::Sent(Notification::STATE_MACHINE_ERROR)),
        }
        Ok(())
    }

    fn on_open(&mut self, now: Time, id: ConnectionId, open: Open, router: &mut Router) -> Result<(), Notification> {
        let parameters = negotiate(open, router.identity, &self.settings)?;
        self.end_superseded_session(now, id, router);
        self.resolve_collision(now, id, parameters.router_id, router)?;
        if let Some(connection) = self.connection(id) {
            connection.confirm(now, parameters);
        }
        Ok(())
    }

    fn establish(&mut self, now: Time, id: ConnectionId, router: &mut Router) {
        let Some(connection) = self.connection(id) else { return };
        connection.state = State::Established;
        connection.restart_hold_timer(now);
        if let Some(parameters) = connection.parameters.clone() {
            self.adj_rib_out = AdjRibOut::new(&parameters);
            self.review_stale_routes(now, &parameters, router);
        }
        self.foreign = Foreign::default();
        // If it got through later, the neighbour would take it for a sign that we have restarted.
        if let Some(attempt) = self.connections.iter().find(|other| other.state == State::Connect) {
            self.end(now, attempt.id, Ending::Sent(Notification::COLLISION), router);
        }
        self.since = now;
        self.counters.sessions_established += 1;
        router.tell(id.neighbor, Notice::Established);
    }

    fn end(&mut self, now: Time, id: ConnectionId, ending: Ending, router: &mut Router) {
        let Some(position) = self.connections.iter().position(|connection| connection.id == id) else {
            return;
        };
        let mut connection = self.connections.remove(position);
        if let Ending::Sent(notification) = &ending
            && connection.state >= State::OpenSent
        {
            notification.put(&mut connection.outbound);
            if notification.is(&Notification::TOO_MANY_PREFIXES) {
                self.idle_until = Some(now + IDLE_HOLD);
            }
        }
        router.actions.push(Action::Close(id, connection.outbound));

        if connection.state == State::Established {
            match (ending.notification(), &connection.parameters) {
                (None, Some(session)) => self.retain_routes(now, session, router),
                _ => self.withdraw_all(router),
            }
            self.adj_rib_out = AdjRibOut::default();
            self.since = now;
            router.tell(id.neighbor, Notice::Lost(ending.to_string()));
        } else if ending.is_protocol_error() {
            router.tell(id.neighbor, Notice::Refused(ending.to_string()));
        }
        if self.session().is_none() && !ending.is_collision() {
            self.last_error = Some(ending.to_string());
        }
        // Jitter keeps two speakers from colliding again and again (section 10).
        let jitter = 0.75 + router.random.f32() / 4.0;
        self.retry_at = Some(now + CONNECT_RETRY.mul_f32(jitter));
    }

    fn may_connect(&self) -> bool {
        let is_under_way = |connection: &Connection| connection.is_outgoing || connection.state >= State::OpenConfirm;
        !self.settings.passive && self.idle_until.is_none() && !self.connections.iter().any(is_under_way)
    }

    pub fn deadline(&self) -> Option<Time> {
        let of_connections = earliest(self.connections.iter().map(Connection::deadline));
        let retry_at = if self.may_connect() { self.retry_at } else { None };
        earliest([of_connections, self.idle_until, retry_at, self.restart.deadline()])
    }

    pub fn advance(&mut self, now: Time, router: &mut Router) {
        let mut expired = Vec::new();
        for connection in &mut self.connections {
            if connection.advance(now) {
                expired.push((connection.id, connection.state));
            }
        }
        for (id, state) in expired {
            let ending = match state {
                State::Connect => Ending::ConnectTimeout,
                _ => Ending::Sent(Notification::HOLD_TIMER_EXPIRED),
            };
            self.end(now, id, ending, router);
        }
        self.expire_stale_routes(now, router);
        fired(&mut self.idle_until, now);
        if self.may_connect() && fired(&mut self.retry_at, now) {
            let id = self.add_connection(now, true, router);
            router.actions.push(Action::Connect(id));
        }
    }
}
