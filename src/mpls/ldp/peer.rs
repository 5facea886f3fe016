//! Another LSR: its Hello adjacencies, and when a session with it is tried (sections 2.5.3 and 2.5.5).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use super::session::{Ending, Session, State};
use crate::mpls::NextHop;
use crate::time::{Time, earliest};
use crate::wire::ldp::Message;

const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// After an Initialization was refused.
const FIRST_BACKOFF: Duration = Duration::from_secs(15);
const LONGEST_BACKOFF: Duration = Duration::from_secs(120);

pub(super) struct Adjacency {
    /// The source of its Hellos.
    pub address: IpAddr,
    pub hold_time: Duration,
    pub expires_at: Time,
}

pub(super) struct Peer {
    pub transport_address: IpAddr,
    /// Whether it is for us to connect.
    pub is_active: bool,
    /// By link.
    pub adjacencies: BTreeMap<u32, Adjacency>,
    pub session: Option<Session>,
    pub connect_at: Option<Time>,
    backoff: Duration,
    /// It may have restarted, and can have no session until it has heard us.
    pub needs_hello: bool,
    pub since: Time,
    pub last_error: Option<String>,
}

impl Peer {
    pub fn new(now: Time, transport_address: IpAddr, own_address: IpAddr) -> Self {
        let is_active = own_address > transport_address;
        Self {
            transport_address,
            is_active,
            adjacencies: BTreeMap::new(),
            session: None,
            connect_at: is_active.then_some(now),
            backoff: FIRST_BACKOFF,
            needs_hello: false,
            since: now,
            last_error: None,
        }
    }

    pub fn operational(&self) -> Option<&Session> {
        self.session
            .as_ref()
            .filter(|session| session.state == State::Operational)
    }

    /// Where its labelled frames go, if they may take any of these links.
    pub fn first_hop(&self, links: &BTreeSet<u32>) -> Option<NextHop> {
        let (&link, adjacency) = self.adjacencies.iter().find(|(link, _)| links.contains(link))?;
        let address = adjacency.address;
        Some(NextHop { link, address })
    }

    /// Section 2.7.
    pub fn is(&self, hop: NextHop) -> bool {
        let Some(adjacency) = self.adjacencies.get(&hop.link) else {
            return false;
        };
        adjacency.address == hop.address
            || self
                .operational()
                .is_some_and(|session| session.addresses.contains(&hop.address))
    }

    /// Returns the session that there was, with its last words queued.
    pub fn end_session(&mut self, now: Time, ending: &Ending) -> Option<Session> {
        let mut session = self.session.take()?;
        match ending {
            Ending::Sent(status) if session.state != State::NonExistent => {
                session.send(&Message::Notification(*status));
            }
            _ => session.outbound.clear(),
        }
        let mut pause = RETRY_INTERVAL;
        if session.state == State::Operational {
            self.since = now;
            self.needs_hello = true;
            self.backoff = FIRST_BACKOFF;
        } else if !matches!(ending, Ending::Closed(_)) {
            pause = self.backoff;
            self.backoff = LONGEST_BACKOFF.min(2 * pause);
        }
        self.connect_at = self.is_active.then_some(now + pause);
        self.last_error = Some(ending.to_string());
        Some(session)
    }

    pub fn deadline(&self) -> Option<Time> {
        let expiry = self.adjacencies.values().map(|adjacency| adjacency.expires_at).min();
        earliest([
            expiry,
            self.connect_at,
            self.session.as_ref().and_then(Session::deadline),
        ])
    }
}
