//! What the log says of the protocols' notices, and how often.

mod format;
mod queue;
mod syslog;

use std::collections::HashMap;
use std::io;
use std::mem::{Discriminant, discriminant};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use mcastd_config::{Escaped, Family};
use tracing::level_filters::LevelFilter;
use tracing::{Level, info, warn};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use self::format::Destination;
pub use self::queue::{Writer, dropped_lines};
pub use self::syslog::{Facility, Syslog};
use crate::amt::{gateway, relay};
use crate::membership::{Reason, Refusal};
use crate::proxy::{Join, Notice, PortId};
use crate::text::address_or_wildcard;
use crate::time::Time;
use crate::{bgp, pim};

/// A message on one topic is logged at most this often.
const REPEAT_INTERVAL: Duration = Duration::from_secs(60);

/// How long the reason for a failure waits for a syslogd that does not read.
const FAILURE_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogTarget {
    /// Or the journal if standard error leads there, so that fields stay fields.
    StandardError,
    /// Without time and level.
    BareStandardError,
    Syslog(Syslog),
    SyslogAndStandardError(Syslog),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LogSettings {
    pub target: LogTarget,
    pub level: LevelFilter,
}

impl LogSettings {
    /// Tells syslog, if that is in use, why the process ends. The log's thread may never have run.
    pub fn copy_failure_to_syslog(self, reason: &str) {
        let (LogTarget::Syslog(syslog) | LogTarget::SyslogAndStandardError(syslog)) = self.target else {
            return;
        };
        for line in reason.lines() {
            if syslog
                .send(format::severity(Level::ERROR), line, Some(FAILURE_PATIENCE))
                .is_err()
            {
                return;
            }
        }
    }
}

pub fn start(settings: LogSettings) -> io::Result<Writer> {
    let (queue, writer) = queue::open(Destination::of(settings.target))?;
    tracing_subscriber::registry().with(settings.level).with(queue).init();
    Ok(writer)
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Topic {
    Querier(PortId, bool),
    Version(PortId),
    Silence(PortId, bool),
    Refused(PortId, Reason),
    SendFailed(PortId),
    RouteFailed,
    RelayRefused(relay::Reason),
    Tunnel(Option<gateway::Fault>),
    Bgp(IpAddr, Discriminant<bgp::Notice>),
    Ldp(Ipv4Addr, bool),
    Pim(pim::LinkId, Discriminant<pim::Notice>),
    Device,
    Netlink,
    HostStack,
    RestconfRefused,
}

#[derive(Default)]
pub struct RateLimit(HashMap<Topic, Time>);

impl RateLimit {
    pub fn allows(&mut self, now: Time, topic: Topic) -> bool {
        let is_recent = |last: &Time| now.since(*last) < REPEAT_INTERVAL;
        if self.0.get(&topic).is_some_and(is_recent) {
            return false;
        }
        self.0.retain(|_, last| is_recent(last));
        self.0.insert(topic, now);
        true
    }

    pub fn tell_of_session(&mut self, now: Time, neighbor: IpAddr, is_configured: bool, notice: bgp::Notice) {
        if !self.allows(now, Topic::Bgp(neighbor, discriminant(&notice))) {
            return;
        }
        match &notice {
            bgp::Notice::Established => info!(%neighbor, "the BGP session with {neighbor} is established"),
            bgp::Notice::Lost(why) if is_configured => {
                warn!(%neighbor, "the BGP session with {neighbor} is lost: {why}");
            }
            bgp::Notice::Lost(_) => info!(%neighbor, "the BGP session with {neighbor} is closed"),
            bgp::Notice::Refused(why) => warn!(%neighbor, "no BGP session with {neighbor}: {why}"),
            bgp::Notice::Irregular(what) => warn!(%neighbor, "from {neighbor}: {what}"),
            bgp::Notice::Malformed { attribute, message } => {
                let hex: String = message.iter().map(|byte| format!("{byte:02x}")).collect();
                warn!(%neighbor, "{neighbor} sent an UPDATE with a fault in {attribute}; its routes count as withdrawn: {hex}");
            }
        }
    }

    /// With the reason if it has ended.
    pub fn tell_of_ldp_session(&mut self, now: Time, neighbor: Ipv4Addr, reason: Option<&str>) {
        if !self.allows(now, Topic::Ldp(neighbor, reason.is_none())) {
            return;
        }
        match reason {
            None => info!(%neighbor, "the LDP session with {neighbor} is operational"),
            Some(why) => warn!(%neighbor, "the LDP session with {neighbor} has ended: {why}"),
        }
    }

    pub fn tell(&mut self, now: Time, port: PortId, name: &str, family: Family, notice: Notice) {
        let topic = match notice {
            Notice::Querier(querier) => Topic::Querier(port, querier.is_some()),
            Notice::OtherVersion { .. } | Notice::FellBack(_) => Topic::Version(port),
            Notice::Silent(_) => Topic::Silence(port, true),
            Notice::Steady(_) => Topic::Silence(port, false),
            Notice::Refused(refusal) => Topic::Refused(port, refusal.reason),
            Notice::Joined(..) | Notice::Left(_) | Notice::TookOver(..) => return,
        };
        if !self.allows(now, topic) {
            return;
        }
        let interface = Escaped(name);
        let protocol = family.protocol();
        match notice {
            Notice::Querier(Some(querier)) => {
                info!(%interface, protocol, %querier, "{interface}: {querier} has won the {protocol} querier election");
            }
            Notice::Querier(None) => info!(%interface, protocol, "{interface}: we are the {protocol} querier again"),
            Notice::OtherVersion { querier, version } => {
                let version = version.label(family);
                warn!(%interface, protocol, %querier,
                    "{interface}: {querier} queries with {version}; give all routers of a link the oldest one's `version`");
            }
            Notice::FellBack(version) => {
                let version = version.label(family);
                info!(%interface, protocol, "{interface}: the querier speaks {version}, so reports name no sources");
            }
            Notice::Silent(Join { group, source }) => {
                let source = address_or_wildcard(source);
                info!(%interface, protocol, %source, %group, "{interface}: ({source}, {group}) is silent, so the next upstream is asked too");
            }
            Notice::Steady(Join { group, source }) => {
                let source = address_or_wildcard(source);
                info!(%interface, protocol, %source, %group, "{interface}: ({source}, {group}) is steady again, and moves back");
            }
            Notice::Refused(Refusal { reason, sender, group }) => {
                let what = group.map_or("a message".into(), |group| group.to_string());
                let group = group.map(tracing::field::display);
                warn!(%interface, protocol, %sender, group,
                    "{interface}: refused {what} from {sender}: {}", reason.explanation());
            }
            Notice::Joined(..) | Notice::Left(_) | Notice::TookOver(..) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_topic_repeats_once_a_minute_and_silences_no_other() {
        let mut limit = RateLimit::default();
        let mut allows =
            |seconds, port| limit.allows(Time::START + Duration::from_secs(seconds), Topic::Version(PortId(port)));
        assert_eq!(
            [allows(0, 1), allows(59, 1), allows(59, 2), allows(60, 1)],
            [true, false, true, true]
        );
    }
}
