//! What a host does on hearing a query (sections 5.2 and 7.2.1).

use std::ops::Bound;

use mcastd_config::{Timers, Version};

use super::{BURST_PAUSE, Host};
use crate::membership::{Addressing, Reason, SourceSet};
use crate::time::Time;
use crate::wire::gmp::{Message, Packet, Query};

impl Host {
    /// Queries from 0.0.0.0 or without Router Alert are answered, as switches send them so.
    pub fn handle(&mut self, now: Time, packet: Packet) -> Result<(), Reason> {
        let Message::Query(query) = packet.message else {
            return Ok(());
        };
        let Some(link) = &self.link else { return Ok(()) };
        if !link.could_be_from_here(&packet.header) {
            return Err(Reason::NotFromThisLink);
        }
        match link.addressing(packet.header.destination, &query) {
            Addressing::Elsewhere => return Ok(()),
            Addressing::Multicast if query.group.is_none() => {
                self.last_query = Some((packet.header.source, now));
                self.adopt_timers(&query);
                self.note_querier_version(now, &query);
            }
            Addressing::Multicast | Addressing::Unicast => {}
        }
        self.schedule_answer(now, query);
        Ok(())
    }

    /// Reports the state of every group without the usual delay, as an AMT gateway may (RFC 7450 section 5.2.1).
    pub fn answer_at_once(&mut self, query: &Query) {
        self.adopt_timers(query);
        self.sweep = Some(Bound::Unbounded);
    }

    fn schedule_answer(&mut self, now: Time, query: Query) {
        // An IGMPv1 host knows only General Queries, and an IGMPv2 host no sources.
        let (group, sources) = match self.version() {
            Version::V1 => (None, SourceSet::default()),
            Version::V2 => (query.group, SourceSet::default()),
            Version::V3 => (query.group, SourceSet::from(query.sources)),
        };
        let groups_to_report = match group {
            Some(group) => usize::from(self.groups.contains_key(&group)),
            None => self.groups.len(),
        };
        if groups_to_report == 0 {
            return;
        }
        // The last burst, too, has to arrive in time.
        let time_for_bursts = BURST_PAUSE * (2 * groups_to_report / self.burst_size()) as u32;
        let longest_delay = (query.max_response * 9 / 10).saturating_sub(time_for_bursts);
        let delay = self.random_delay(longest_delay);
        self.answers.schedule(now + delay, group, sources);
    }

    fn adopt_timers(&mut self, query: &Query) {
        if query.robustness > 0 {
            self.timers.robustness = query.robustness;
        }
        if !query.interval.is_zero() {
            self.timers.query_interval = query.interval;
        }
    }

    /// Section 7.2.1.
    fn note_querier_version(&mut self, now: Time, query: &Query) {
        // Section 8.12, and RFC 9777 section 9.12. An older query carries no interval, so the defaults apply.
        let defaults = Timers::default();
        let slack = self
            .family
            .pick(query.max_response * 10, defaults.query_response_interval);
        let until = now + defaults.query_interval * defaults.robustness.into() + slack;

        let old_version = self.version();
        match query.version {
            Version::V1 => self.v1_querier_until = Some(until),
            Version::V2 => self.v2_querier_until = Some(until),
            Version::V3 => {}
        }
        if self.version() != old_version {
            self.on_version_change();
        }
    }
}
