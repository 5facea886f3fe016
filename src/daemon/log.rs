//! Where the log goes, and what it says of the protocols' notices.

use std::collections::HashMap;
use std::mem::{Discriminant, discriminant};
use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{Escaped, Family};
use tracing::level_filters::LevelFilter;
use tracing::{info, warn};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::amt::{gateway, relay};
use crate::membership::{Reason, Refusal};
use crate::mvpn::bgp;
use crate::proxy::{Notice, PortId};
use crate::time::Time;

/// A message on one topic is logged at most this often.
const REPEAT_INTERVAL: Duration = Duration::from_secs(60);

/// Logs to the journal if standard error leads there, so that fields stay fields.
pub fn start(verbose: bool) {
    let registry = tracing_subscriber::registry().with(if verbose { LevelFilter::DEBUG } else { LevelFilter::INFO });
    match stderr_is_journal().then(tracing_journald::layer) {
        Some(Ok(journal)) => {
            let priorities = tracing_journald::PriorityMappings {
                info: tracing_journald::Priority::Informational,
                debug: tracing_journald::Priority::Debug,
                ..Default::default()
            };
            registry.with(journal.with_field_prefix(None).with_priority_mappings(priorities)).init();
        }
        _ => {
            // The message already says what the fields do.
            let message = tracing_subscriber::fmt::format::debug_fn(|writer, field, value| {
                if field.name() == "message" { write!(writer, "{value:?}") } else { Ok(()) }
            });
            let layer = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
            registry.with(layer.fmt_fields(message).log_internal_errors(false)).init();
        }
    }
}

fn stderr_is_journal() -> bool {
    let stderr = nix::sys::stat::fstat(std::io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stderr.is_ok_and(|stderr| std::env::var("JOURNAL_STREAM") == Ok(stderr))
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Topic {
    Querier(PortId, bool),
    Version(PortId),
    Refused(PortId, Reason),
    SendFailed(PortId),
    RouteFailed,
    RelayRefused(relay::Reason),
    Tunnel(Option<gateway::Fault>),
    Bgp(IpAddr, Discriminant<bgp::Notice>),
    Device,
    Netlink,
    HostStack,
}

#[derive(Default)]
pub struct RateLimit(HashMap<Topic, Time>);

impl RateLimit {
    pub fn allows(&mut self, now: Time, topic: Topic) -> bool {
        let allowed = self.0.get(&topic).is_none_or(|&last| now.since(last) >= REPEAT_INTERVAL);
        if allowed {
            self.0.retain(|_, last| now.since(*last) < REPEAT_INTERVAL);
            self.0.insert(topic, now);
        }
        allowed
    }

    pub fn tell_of_session(&mut self, now: Time, neighbor: IpAddr, is_configured: bool, notice: bgp::Notice) {
        match &notice {
            _ if !self.allows(now, Topic::Bgp(neighbor, discriminant(&notice))) => {}
            bgp::Notice::Established => info!(%neighbor, "the BGP session with {neighbor} is established"),
            bgp::Notice::Lost(why) if is_configured => {
                warn!(%neighbor, "the BGP session with {neighbor} is lost: {why}")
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

    pub fn tell(&mut self, now: Time, port: PortId, name: &str, family: Family, notice: Notice) {
        let topic = match notice {
            Notice::Querier(querier) => Topic::Querier(port, querier.is_some()),
            Notice::OtherVersion { .. } | Notice::FellBack(_) => Topic::Version(port),
            Notice::Refused(refusal) => Topic::Refused(port, refusal.reason),
        };
        if !self.allows(now, topic) {
            return;
        }
        let (interface, protocol) = (Escaped(name), family.protocol());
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
            Notice::Refused(Refusal { reason, sender, group }) => {
                let what = group.map_or("a message".into(), |group| group.to_string());
                let group = group.map(tracing::field::display);
                warn!(%interface, protocol, %sender, group,
                    "{interface}: refused {what} from {sender}: {}", reason.explanation());
            }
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
        assert_eq!([allows(0, 1), allows(59, 1), allows(59, 2), allows(60, 1)], [true, false, true, true]);
    }
}
