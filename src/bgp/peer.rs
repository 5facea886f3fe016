//! The state machine of one neighbour (section 8.2.2), which starts automatically.

use std::sync::Arc;
use std::time::Duration;

use mcastd_config::Neighbor;

use super::advertiser::Advertiser;
use super::connection::{Connection, agree};
use super::{Action, Change, ConnectionId, Counters, Exports, NeighborStatus, Notice, Router, State};
use crate::time::{Time, earliest, fired};
use crate::wire::bgp::{Attributes, Destination, Message, Nlri, Notification, Open, Update};

const CONNECT_RETRY: Duration = Duration::from_secs(2);
/// A neighbour that went past its limit would do so again at once.
const IDLE_HOLD: Duration = Duration::from_secs(30);
/// The session, and one connection that contends with it in each direction.
const MAX_CONNECTIONS: usize = 3;

enum Ending {
    Sent(Notification),
    Received(Notification),
    Transport(String),
}

pub(super) struct Peer {
    settings: Neighbor,
    connections: Vec<Connection>,
    advertiser: Advertiser,
    retry_at: Option<Time>,
    idle_until: Option<Time>,
    since: Time,
    routes: usize,
    counters: Counters,
    last_error: Option<String>,
}

impl Peer {
    pub fn new(now: Time, settings: Neighbor) -> Self {
        Self {
            settings,
            connections: Vec::new(),
            advertiser: Advertiser::default(),
            retry_at: Some(now),
            idle_until: None,
            since: now,
            routes: 0,
            counters: Counters::default(),
            last_error: None,
        }
    }

    pub fn settings(&self) -> &Neighbor {
        &self.settings
    }

    pub fn reconfigure(&mut self, now: Time, settings: Neighbor, same_identity: bool, router: &mut Router) {
        let old = std::mem::replace(&mut self.settings, settings);
        if !same_identity || (&old.key, old.hold_time) != (&self.settings.key, self.settings.hold_time) {
            self.reset(now, &Notification::CONFIGURATION_CHANGE, router);
        }
        if !same_identity || old != self.settings {
            (self.idle_until, self.retry_at) = (None, Some(now));
        }
        if self.routes > self.settings.max_prefixes as usize {
            self.reset(now, &Notification::TOO_MANY_PREFIXES, router);
        }
    }

    pub fn reset(&mut self, now: Time, notification: &Notification, router: &mut Router) {
        while let Some(connection) = self.connections.last() {
            self.end(now, connection.id, Ending::Sent(notification.clone()), router);
        }
    }

    fn state(&self) -> State {
        let without = if self.idle_until.is_some() {
            State::Idle
        } else {
            State::Active
        };
        self.connections
            .iter()
            .map(|connection| connection.state)
            .max()
            .unwrap_or(without)
    }

    fn session(&self) -> Option<&Connection> {
        self.connections
            .iter()
            .find(|connection| connection.state == State::Established)
    }

    fn connection(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.connections.iter_mut().find(|connection| connection.id == id)
    }

    pub fn status(&self) -> NeighborStatus {
        NeighborStatus {
            address: self.settings.address,
            state: self.state(),
            since: self.since,
            session: self.session().and_then(|session| session.agreement.clone()),
            routes_received: self.routes,
            routes_advertised: self.advertiser.advertised(),
            counters: self.counters,
            last_error: self.last_error.clone(),
        }
    }

    pub fn note_export(&mut self, destination: Destination, exists: bool) {
        if self
            .session()
            .is_some_and(|session| session.speaks(destination.afi_safi()))
        {
            self.advertiser.note(destination, exists);
        }
    }

    pub fn output(&mut self, id: ConnectionId, exports: &Exports) -> Vec<u8> {
        let Some(connection) = self.connection(id) else {
            return Vec::new();
        };
        let mut bytes = std::mem::take(&mut connection.outbound);
        if connection.state == State::Established {
            self.advertiser.write(exports, &mut bytes);
        }
        bytes
    }

    fn add_connection(&mut self, now: Time, is_outgoing: bool, router: &mut Router) -> ConnectionId {
        router.serial += 1;
        let id = ConnectionId {
            neighbor: self.settings.address,
            serial: router.serial,
        };
        self.connections.push(Connection::new(now, id, is_outgoing));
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
        let pending = self
            .connections
            .iter_mut()
            .filter(|it| it.id == id && it.state == State::Connect);
        pending.for_each(|connection| connection.send_open(now, router.identity, &self.settings));
    }

    pub fn on_closed(&mut self, now: Time, id: ConnectionId, reason: String, router: &mut Router) {
        self.end(now, id, Ending::Transport(reason), router);
    }

    pub fn on_bytes(&mut self, now: Time, id: ConnectionId, bytes: &[u8], router: &mut Router) {
        let Some(connection) = self.connection(id) else { return };
        let stream = [&std::mem::take(&mut connection.inbound), bytes].concat();
        let mut rest = &stream[..];
        while let Some(connection) = self.connection(id) {
            let outcome = match Message::decode(rest, connection.agreement.as_ref().is_some_and(|it| it.four_octet_as))
            {
                Ok(None) => return connection.inbound.extend(rest),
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
                if let Some(family) = family.filter(|&family| connection.speaks(family)) {
                    self.advertiser.refresh(family);
                }
            }
            _ => return Err(Ending::Sent(Notification::STATE_MACHINE_ERROR)),
        }
        Ok(())
    }

    /// With the collision detection of section 6.8.
    fn on_open(&mut self, now: Time, id: ConnectionId, open: Open, router: &mut Router) -> Result<(), Notification> {
        let agreement = agree(open, router.identity, &self.settings)?;
        let is_outgoing = self.connection(id).is_some_and(|connection| connection.is_outgoing);
        if let Some(rival) = self
            .connections
            .iter_mut()
            .find(|rival| rival.state >= State::OpenConfirm)
        {
            let ours_is_kept = router.identity.router_id > agreement.router_id;
            if rival.state == State::Established {
                // If the neighbour has rebooted, this draws a reset that ends the old session before its hold time.
                rival.send_keepalive();
                return Err(Notification::COLLISION);
            } else if rival.is_outgoing != is_outgoing && rival.is_outgoing == ours_is_kept {
                return Err(Notification::COLLISION);
            }
            let rival = rival.id;
            self.end(now, rival, Ending::Sent(Notification::COLLISION), router);
        }
        self.connection(id)
            .into_iter()
            .for_each(|connection| connection.confirm(now, agreement.clone()));
        Ok(())
    }

    fn establish(&mut self, now: Time, id: ConnectionId, router: &mut Router) {
        for connection in self.connections.iter_mut().filter(|connection| connection.id == id) {
            connection.state = State::Established;
            connection.restart_hold_timer(now);
            connection
                .agreement
                .iter()
                .flat_map(|it| &it.families)
                .for_each(|&family| self.advertiser.refresh(family));
        }
        self.since = now;
        self.counters.sessions_established += 1;
        router.actions.push(Action::Tell(id.neighbor, Notice::Established));
    }

    fn on_update(&mut self, update: Update, bytes: &[u8], router: &mut Router) -> Result<(), Notification> {
        self.counters.updates_received += 1;
        self.counters.discarded_routes += update.discarded as u64;
        if let Some(attribute) = update.malformed {
            self.counters.malformed_updates += 1;
            router.actions.push(Action::Tell(
                self.settings.address,
                Notice::Malformed {
                    attribute,
                    message: bytes.into(),
                },
            ));
        }
        let oddity = Notice::Irregular("a wildcard route has the flag LIR-pF without LIR");
        router.actions.extend(
            update
                .has_odd_flags
                .then_some(Action::Tell(self.settings.address, oddity)),
        );
        update
            .withdrawn
            .into_iter()
            .for_each(|destination| self.set_route(destination, None, router));
        let Some((attributes, destinations)) = update.announced else {
            return Ok(());
        };
        let is_reflection = attributes.originator == Some(router.identity.router_id);
        let attributes = Arc::new(attributes);
        for destination in destinations {
            // A prefix without VRF Route Import leads to no PE (RFC 6513 section 5.1.2), and most of SAFI 128 are such.
            let is_useless = matches!(destination.1, Nlri::Prefix { .. }) && attributes.route_import.is_none();
            let is_agreed = self
                .session()
                .is_some_and(|session| session.speaks(destination.afi_safi()));
            let is_kept = is_agreed && !is_useless && !is_reflection;
            self.counters.discarded_routes += u64::from(!is_kept);
            self.set_route(destination, is_kept.then(|| Arc::clone(&attributes)), router);
            if self.routes > self.settings.max_prefixes as usize {
                return Err(Notification::TOO_MANY_PREFIXES);
            }
        }
        Ok(())
    }

    fn set_route(&mut self, destination: Destination, new: Option<Arc<Attributes>>, router: &mut Router) {
        let path = (destination, self.settings.address);
        let old = match &new {
            Some(attributes) => router.received.insert(path, Arc::clone(attributes)),
            None => router.received.remove(&path),
        };
        self.routes = self.routes + usize::from(new.is_some()) - usize::from(old.is_some());
        if old != new {
            router.changes.push(Change { path, old, new });
        }
    }

    fn end(&mut self, now: Time, id: ConnectionId, ending: Ending, router: &mut Router) {
        let Some(mut connection) = self.connections.extract_if(.., |it| it.id == id).next() else {
            return;
        };
        let (reason, notification) = match &ending {
            Ending::Sent(notification) => (format!("we sent: {notification}"), Some(notification)),
            Ending::Received(notification) => (format!("it sent: {notification}"), Some(notification)),
            Ending::Transport(reason) => (reason.clone(), None),
        };
        if let (Ending::Sent(notification), State::OpenSent | State::OpenConfirm | State::Established) =
            (&ending, connection.state)
        {
            notification.put(&mut connection.outbound);
            if notification.is(&Notification::TOO_MANY_PREFIXES) {
                self.idle_until = Some(now + IDLE_HOLD);
            }
        }
        router.actions.push(Action::Close(id, connection.outbound));
        if connection.state == State::Established {
            let lost = router
                .received
                .extract_if(.., |&(_, neighbor), _| neighbor == id.neighbor);
            router.changes.extend(lost.map(|(path, old)| Change {
                path,
                old: Some(old),
                new: None,
            }));
            (self.advertiser, self.routes, self.since) = (Advertiser::default(), 0, now);
            router
                .actions
                .push(Action::Tell(id.neighbor, Notice::Lost(reason.clone())));
        } else if notification.is_some_and(|it| !it.is_cease()) {
            router
                .actions
                .push(Action::Tell(id.neighbor, Notice::Refused(reason.clone())));
        }
        if self.session().is_none() && notification.is_none_or(|it| !it.is(&Notification::COLLISION)) {
            self.last_error = Some(reason);
        }
        // Jitter keeps two PEs from colliding again and again (section 10).
        self.retry_at = Some(now + CONNECT_RETRY.mul_f32(0.75 + router.random.f32() / 4.0));
    }

    fn may_connect(&self) -> bool {
        let is_under_way = |it: &Connection| it.is_outgoing || it.state >= State::OpenConfirm;
        !self.settings.passive && self.idle_until.is_none() && !self.connections.iter().any(is_under_way)
    }

    pub fn deadline(&self) -> Option<Time> {
        let own = [self.idle_until, self.retry_at.filter(|_| self.may_connect())];
        earliest(self.connections.iter().map(Connection::deadline).chain(own))
    }

    pub fn advance(&mut self, now: Time, router: &mut Router) {
        let expired = self
            .connections
            .iter_mut()
            .filter_map(|it| it.advance(now).then_some((it.id, it.state)));
        for (id, state) in expired.collect::<Vec<_>>() {
            let ending = match state {
                State::Connect => Ending::Transport("no answer on TCP port 179".into()),
                _ => Ending::Sent(Notification::HOLD_TIMER_EXPIRED),
            };
            self.end(now, id, ending, router);
        }
        fired(&mut self.idle_until, now);
        if self.may_connect() && fired(&mut self.retry_at, now) {
            let id = self.add_connection(now, true, router);
            router.actions.push(Action::Connect(id));
        }
    }
}
