//! Who queries, and so forwards, on a link with several routers.
//!
//! The election of section 6.6.2 takes minutes to settle. Three habits make it a matter of moments, and a router that
//! lacks them sees nothing but ordinary queries:
//!
//! - The querier answers a losing General Query with its own.
//! - A non-querier with reason for doubt challenges it with such a query, and takes over if no answer comes.
//! - A router without an upstream sends a Termination before each query, and loses to any that does not.

use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{Family, Forwarding};

use super::discovery::{SHORTEST_PAUSE, Schedule};
use super::election::{Election, other_querier_present_interval, outranks};
use super::queries::SpecificQueries;
use super::{Event, LINK_GRACE, Router};
use crate::membership::Attachment;
use crate::time::{Time, earliest, fired};
use crate::wire::gmp::Query;
use crate::wire::mrd;

const CHALLENGE_TIME: Duration = Duration::from_millis(300);
/// What a new querier gets, beyond the hosts' time to answer, to obtain the streams from its upstream.
const UPSTREAM_DELAY: Duration = Duration::from_secs(4);
const LONGEST_HANDOVER: Duration = Duration::from_secs(30);
/// A router that forwards whoever queries costs no more than one query in this time.
const DUPLICATE_QUERY_PAUSE: Duration = Duration::from_secs(10);

/// What a router has to remember for the above.
#[derive(Debug, Default)]
pub(super) struct Standing {
    lacks_upstream: bool,
    /// Whether the link has run before.
    returning: bool,
    /// The next General Query is to be answered quickly, as viewers may be waiting.
    hurry: bool,
    /// The next General Query is news to switches and routers, so an Advertisement goes with it.
    introduce: bool,
    /// When a General Query is due outside the schedule.
    extra_query: Option<Time>,
    last_query: Option<Time>,
    last_duplicate: Option<Time>,
    handover_until: Option<Time>,
    /// When the next query of the election's winner is overdue.
    winner_due: Option<Time>,
    /// [`Router::shares_link`] when [`Event::StandingChanged`] last told of it.
    shared: bool,
}

impl Standing {
    pub fn deadline(&self) -> Option<Time> {
        earliest([self.extra_query, self.handover_until])
    }
}

impl Router {
    /// Whether another router may be forwarding to this link.
    pub fn shares_link(&self) -> bool {
        self.other_querier().is_some() || self.neighbours.may_exist()
    }

    /// Whether the querier is another multicast router, rather than a switch.
    pub fn is_standing_by(&self) -> bool {
        self.other_querier()
            .is_some_and(|querier| self.neighbours.advertises(querier))
    }

    /// Whether the election is lost so recently that the winner may not have the streams yet.
    pub fn is_handing_over(&self) -> bool {
        self.standing.handover_until.is_some()
    }

    pub fn set_link(&mut self, now: Time, link: Option<Attachment>) {
        let old = std::mem::replace(&mut self.link, link.clone());
        match (old, link) {
            (None, None) => {}
            (Some(_), None) => self.on_link_down(now),
            (Some(old), Some(new)) if old.run == new.run => self.on_link_change(now, &old, &new),
            (old, Some(_)) => self.on_link_up(now, old.is_none()),
        }
    }

    fn on_link_down(&mut self, now: Time) {
        if self.is_querier() {
            self.election = Election::Idle;
        }
        self.forget_at = Some(now + LINK_GRACE);
        self.queries = SpecificQueries::default();
        self.standing.extra_query = None;
    }

    /// Also after an outage that was too short to be seen, or only may have happened.
    fn on_link_up(&mut self, now: Time, was_away: bool) {
        let returning = self.standing.returning;
        self.standing.returning = true;
        self.forget_at = None;
        if was_away {
            self.neighbours.await_introductions(now);
            self.send_discovery(mrd::Message::Solicitation);
        }
        self.advertisements = Schedule::starting(now);
        self.standing.hurry = returning;
        if self.other_querier().is_some() {
            self.challenge(now);
        } else if returning {
            self.elect(Election::returning(now, self.settings.timers));
        } else {
            self.elect(Election::starting(now, self.settings.timers));
        }
    }

    fn on_link_change(&mut self, now: Time, old: &Attachment, new: &Attachment) {
        if old.announcement != new.announcement {
            self.advertisements = Schedule::starting(now);
            self.assert_role(now);
        }
        if old.address != new.address && self.is_querier() {
            self.elect(Election::starting(now, self.settings.timers));
            self.standing.introduce = true;
        }
        // VRRP moves its address here when the master has gone.
        let is_gained = |address| !old.own_addresses.contains(address);
        if new.own_addresses.iter().any(is_gained) {
            self.challenge(now);
        }
    }

    /// False while the table has upstreams and none of them runs.
    pub fn set_has_upstream(&mut self, now: Time, has_upstream: bool) {
        let lacks_upstream = !has_upstream && self.settings.forwarding == Forwarding::WhenQuerier;
        if self.standing.lacks_upstream == lacks_upstream {
            return;
        }
        self.standing.lacks_upstream = lacks_upstream;
        if lacks_upstream {
            self.assert_role(now);
        } else {
            self.challenge(now);
        }
    }

    /// A standby forwards nothing while we query, so its viewers wait until we know of them.
    pub(super) fn on_introduction(&mut self, now: Time) {
        self.standing.hurry = true;
        self.assert_role(now);
    }

    /// Another router sends a stream here that we send too, so it may have missed the election.
    pub fn on_duplicate(&mut self, now: Time) {
        if let Some(last) = self.standing.last_duplicate
            && now.since(last) < DUPLICATE_QUERY_PAUSE
        {
            return;
        }
        self.standing.last_duplicate = Some(now);
        self.assert_role(now);
    }

    /// Asks whether the querier is still there. One that is not known to answer is left to its timer.
    pub fn challenge(&mut self, now: Time) {
        if self.is_standing_by() && self.link.is_some() {
            let asked_at = self.schedule_extra_query(now);
            self.election.expect_query_by(asked_at + CHALLENGE_TIME);
        }
    }

    fn assert_role(&mut self, now: Time) {
        if self.is_querier() {
            self.schedule_extra_query(now);
        }
    }

    fn schedule_extra_query(&mut self, now: Time) -> Time {
        let soonest = match self.standing.last_query {
            Some(last) => now.max(last + SHORTEST_PAUSE),
            None => now,
        };
        *self.standing.extra_query.get_or_insert(soonest)
    }

    /// A router with an upstream beats one without. Between equals, the address decides.
    fn loses_to(&self, now: Time, other: IpAddr) -> bool {
        if other.is_unspecified() {
            return false;
        }
        let other_lacks_upstream = self.neighbours.has_resigned(now, other);
        if self.standing.lacks_upstream == other_lacks_upstream {
            outranks(other, self.own_address())
        } else {
            self.standing.lacks_upstream
        }
    }

    /// The part of a query that concerns the election. IGMP elects by General Queries, MLD by any.
    pub(super) fn on_rival(&mut self, now: Time, rival: IpAddr, query: &Query) {
        if query.group.is_some() && self.family == Family::Ipv4 {
            return;
        }
        if !rival.is_unspecified() {
            self.neighbours
                .on_query(rival, now + other_querier_present_interval(query, self.settings.timers));
        }
        if self.loses_to(now, rival) {
            self.yield_to(now, rival, query);
        } else if query.group.is_none() {
            self.assert_role(now);
        }
    }

    /// The known querier, if it beats `rival` too. One that we stand by for says so itself, by answering.
    fn better_querier(&self, now: Time, rival: IpAddr) -> Option<IpAddr> {
        let known = self.other_querier()?;
        let is_punctual = self.standing.winner_due.is_some_and(|due| now < due);
        if !is_punctual || self.is_standing_by() || self.neighbours.has_resigned(now, known) {
            return None;
        }
        outranks(known, rival).then_some(known)
    }

    fn yield_to(&mut self, now: Time, querier: IpAddr, query: &Query) {
        let was_querier = self.is_querier();
        let winner = self.better_querier(now, querier).unwrap_or(querier);
        self.elect(Election::lost(now, winner, query, self.settings.timers));
        if winner == querier {
            self.standing.winner_due = Some(now + self.timers().query_interval + query.max_response);
        }
        self.standing.extra_query = None;
        if !was_querier {
            return;
        }
        let delay = if self.is_standing_by() {
            UPSTREAM_DELAY
        } else {
            Duration::ZERO
        };
        self.standing.handover_until = Some(now + (query.max_response + delay).min(LONGEST_HANDOVER));
        // The winner has to know that what we still forward is not from a sender on this link.
        self.advertise(now);
    }

    pub(super) fn on_resignation(&mut self, now: Time, router: IpAddr) {
        if self.other_querier() == Some(router) && !self.loses_to(now, router) {
            self.election.expect_query_by(now);
        }
    }

    pub(super) fn elect(&mut self, election: Election) {
        let before = self.other_querier();
        self.election = election;
        if self.other_querier().is_some() != before.is_some() {
            self.events.push(Event::Querier(self.other_querier()));
        }
    }

    /// What a long outage leaves of the election, since the link may return on another network.
    pub(super) fn forget_querier(&mut self) {
        if !self.is_standing_by() {
            self.election = Election::Idle;
        }
    }

    pub(super) fn advance_role(&mut self, now: Time) {
        self.neighbours.expire(now);
        self.tell_of_standing(now);
        let Some(link) = &self.link else { return };
        if let Some(querier) = self.other_querier() {
            // We may have gained its address or a lower one, or an upstream again.
            let still_beats_us = self.standing.lacks_upstream || outranks(querier, link.address);
            if link.is_own(querier) || !still_beats_us {
                self.election.expect_query_by(now);
            }
        }

        let is_scheduled = self.advance_election(now);
        let is_extra = fired(&mut self.standing.extra_query, now);
        let is_introduction = is_scheduled && self.standing.introduce;
        if is_introduction {
            self.standing.introduce = false;
        }
        let is_advertisement_due = self.advertisement_deadline().is_some_and(|due| due <= now);
        if is_introduction || is_extra || is_advertisement_due {
            self.advertise(now);
        }
        if is_scheduled || is_extra {
            self.send_general_query(now);
        }
    }

    fn tell_of_standing(&mut self, now: Time) {
        let has_handed_over = fired(&mut self.standing.handover_until, now);
        let shared = self.shares_link();
        if has_handed_over || shared != self.standing.shared {
            self.standing.shared = shared;
            self.events.push(Event::StandingChanged);
        }
    }

    /// Returns whether the schedule has a General Query now.
    fn advance_election(&mut self, now: Time) -> bool {
        let mut election = self.election;
        let is_scheduled = election.advance(now, self.settings.timers);
        let takes_over = is_scheduled && !self.is_querier();
        if takes_over {
            self.standing.hurry = true;
            self.standing.introduce = true;
        }
        self.elect(election);
        is_scheduled
    }

    fn send_general_query(&mut self, now: Time) {
        let timers = self.timers();
        let max_response = if self.standing.hurry {
            timers.last_member_query_interval.min(timers.query_response_interval)
        } else {
            timers.query_response_interval
        };
        self.standing.hurry = false;
        self.standing.last_query = Some(now);
        self.standing.extra_query = None;
        self.send_query(Query {
            max_response,
            ..self.query(None, false, &[])
        });
    }

    pub(super) fn send_query(&mut self, query: Query) {
        if self.standing.lacks_upstream && (query.group.is_none() || !self.is_querier()) {
            self.send_discovery(mrd::Message::Termination);
        }
        self.events.push(Event::Send(query));
    }
}
