//! What is wanted on the pseudo-interface.
//!
//! The tun device is a link with two hosts: the kernel, for local programs, and the proxy, where it lists the device as
//! an upstream. The gateway is that link's router, so neither needs to know of AMT.

use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{Downstream, Family, RouterAlert, Timers, is_source_specific};

use super::{Action, Outbox};
use crate::amt::inner_address;
use crate::membership::router::{Census, Event, Router, SavedRouter};
use crate::membership::{Attachment, Filter};
use crate::time::{Time, earliest};
use crate::wire::gmp::{Class, Message, Packet, Record, RecordKind};

/// The proxy can answer only once the whole daemon has started, which on a slow or busy box takes seconds.
const TIME_TO_CONFIRM: Duration = Duration::from_secs(10);

pub(super) struct LocalLink {
    routers: [Router; 2],
}

impl LocalLink {
    pub fn new(now: Time, name: &str) -> Self {
        Self {
            routers: Family::BOTH.map(|family| start_router(now, family, name)),
        }
    }

    fn router(&self, family: Family) -> &Router {
        &self.routers[family as usize]
    }

    pub fn filter(&self, group: IpAddr) -> Filter {
        self.router(Family::of(group)).filter(group)
    }

    pub fn save(&self) -> [SavedRouter; 2] {
        self.routers.each_ref().map(Router::save)
    }

    pub fn restore(&mut self, now: Time, saved: [SavedRouter; 2]) {
        for (router, saved) in self.routers.iter_mut().zip(saved) {
            router.restore_until(now, saved, now + TIME_TO_CONFIRM);
        }
    }

    /// Takes a packet that a host sent into the device.
    pub fn handle(&mut self, now: Time, bytes: &[u8]) {
        let Ok(mut packet) = Packet::decode(bytes) else {
            return;
        };
        if packet.message.class() == Class::Query {
            return;
        }
        let family = packet.header.family();
        // The device may have no address to report from.
        packet.header.source = inner_address(family, 2);
        if let Message::Report(records) = &mut packet.message {
            for record in records {
                self.keep_named_sources(record);
            }
        }
        // Nobody reads why this link refused a packet.
        let _ = self.routers[family as usize].handle(now, packet);
    }

    /// Once one program joins a source-specific group without a source, the kernel names no other program's any more.
    fn keep_named_sources(&self, record: &mut Record) {
        if record.kind.is_any_source() && is_source_specific(&[], record.group) {
            record.kind = RecordKind::IsInclude;
            record.sources = self.filter(record.group).sources.to_vec();
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(self.routers.iter().map(Router::deadline))
    }

    /// Has the queries that are due written to the device. Returns the groups that changed.
    pub fn advance(&mut self, now: Time, outbox: &mut Outbox) -> Vec<IpAddr> {
        let mut changed = Vec::new();
        for (router, family) in self.routers.iter_mut().zip(Family::BOTH) {
            router.advance(now);
            for event in router.take_events() {
                match event {
                    Event::Changed(group) => changed.push(group),
                    Event::Send(query) => {
                        let packet = Packet::new(inner_address(family, 1), 0, Message::Query(query));
                        outbox.actions.push(Action::Deliver(packet.encode()));
                    }
                    _ => {}
                }
            }
        }
        changed
    }
}

fn start_router(now: Time, family: Family, name: &str) -> Router {
    // Both hosts have one address and cannot be tracked, but they answer at once and lose nothing.
    let timers = Timers {
        query_response_interval: Duration::from_millis(500),
        last_member_query_interval: Duration::from_millis(300),
        ..Timers::default()
    };
    let settings = Downstream {
        timers,
        router_alert: RouterAlert::Optional,
        mrd_interval: None,
        ..Downstream::new(name)
    };
    let mut router = Router::new(family, settings, Census::default());
    let link = Attachment::new(inner_address(family, 1), 1500, 1);
    router.set_link(now, Some(link));
    router
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{at, both};

    #[test]
    fn a_restored_membership_outlasts_a_slow_start_but_not_a_host_that_is_gone() {
        for plan in both() {
            let group = plan.group(1);
            let report = Message::Report(vec![plan.record(RecordKind::ToExclude, &[])]);
            let mut earlier = LocalLink::new(at(0), "amt0");
            earlier.handle(at(0), &Packet::new(plan.neighbour(2), 0, report).encode());

            let mut link = LocalLink::new(at(1), "amt0");
            link.restore(at(1), earlier.save());
            link.advance(at(9), &mut Outbox::default());
            assert_eq!(link.filter(group), Filter::any_source());
            link.advance(at(12), &mut Outbox::default());
            assert!(link.filter(group).is_empty());
        }
    }
}
