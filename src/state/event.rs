//! What has just happened, as the notifications of yang/mcastd.yang.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::SystemTime;

use mcastd_config::Family;
use serde_json::{Value, json};

use super::Condition;
#[cfg(feature = "pim")]
use crate::pim;
use crate::proxy::Join;
use crate::text::address_or_wildcard;

pub const ENVELOPE: &str = "ietf-restconf:notification";
pub const EVENT_TIME: &str = "eventTime";
pub const MODULE: &str = "mcastd";

pub enum Event<'a> {
    OnInterface(&'a str, Family, InterfaceEvent<'a>),
    Tunnel {
        interface: &'a str,
        peer: SocketAddr,
        is_up: bool,
        reason: Option<&'a str>,
    },
    Neighbor {
        address: IpAddr,
        is_up: bool,
        reason: Option<&'a str>,
    },
    LdpNeighbor {
        lsr_id: Ipv4Addr,
        /// Why the session has ended, if it has.
        reason: Option<&'a str>,
    },
    Configuration {
        user: Option<&'a str>,
    },
}

pub enum InterfaceEvent<'a> {
    Join {
        channel: Join,
        host: IpAddr,
    },
    Leave(Join),
    /// `None` if we are the querier again.
    Querier(Option<IpAddr>),
    Condition(&'a Condition),
    Removed,
    Upstream {
        channel: Join,
        former: Option<&'a str>,
    },
    Silence {
        channel: Join,
        is_silent: bool,
    },
    #[cfg(feature = "pim")]
    Pim(pim::Notice),
}

pub struct Notification {
    pub name: &'static str,
    /// One line of JSON (RFC 8040 section 6.4).
    pub line: String,
}

impl Event<'_> {
    pub fn at(&self, time: SystemTime) -> Notification {
        let (name, leaves) = self.content();
        let leaves: Value = leaves.into_iter().filter(|(_, value)| !value.is_null()).collect();
        let time = jiff::Timestamp::try_from(time).unwrap_or_default();
        let notification = json!({EVENT_TIME: format!("{time:.3}"), format!("{MODULE}:{name}"): leaves});
        Notification {
            name,
            line: json!({ENVELOPE: notification}).to_string(),
        }
    }

    fn content(&self) -> (&'static str, Leaves) {
        match *self {
            Self::OnInterface(interface, family, ref event) => {
                let (name, own) = event.content();
                let mut leaves = vec![
                    ("interface", interface.into()),
                    ("address-family", family.name().into()),
                ];
                leaves.extend(own);
                (name, leaves)
            }
            Self::Tunnel {
                interface,
                peer,
                is_up,
                reason,
            } => {
                let leaves = vec![
                    ("interface", interface.into()),
                    ("peer-address", json!(peer.ip())),
                    ("peer-port", peer.port().into()),
                    ("up", is_up.into()),
                    ("reason", reason.into()),
                ];
                ("tunnel-change", leaves)
            }
            Self::Neighbor { address, is_up, reason } => (
                "neighbor-change",
                vec![
                    ("neighbor", json!(address)),
                    ("up", is_up.into()),
                    ("reason", reason.into()),
                ],
            ),
            Self::LdpNeighbor { lsr_id, reason } => (
                "ldp-neighbor-change",
                vec![
                    ("lsr-id", json!(lsr_id)),
                    ("up", reason.is_none().into()),
                    ("reason", reason.into()),
                ],
            ),
            Self::Configuration { user } => ("configuration-change", vec![("user", user.into())]),
        }
    }
}

type Leaves = Vec<(&'static str, Value)>;

impl InterfaceEvent<'_> {
    fn content(&self) -> (&'static str, Leaves) {
        match *self {
            Self::Join { channel, host } => ("join", channel_and(channel, "host-address", json!(host))),
            Self::Leave(channel) => ("leave", channel_leaves(channel)),
            Self::Querier(querier) => ("querier-change", vec![("querier", json!(querier))]),
            Self::Condition(condition) => (
                "interface-change",
                vec![
                    ("condition", condition.name().into()),
                    ("fault", condition.fault().into()),
                ],
            ),
            Self::Removed => ("interface-change", vec![("removed", true.into())]),
            Self::Upstream { channel, former } => (
                "upstream-change",
                channel_and(channel, "former-interface", former.into()),
            ),
            Self::Silence { channel, is_silent } => {
                ("upstream-silence", channel_and(channel, "silent", is_silent.into()))
            }
            #[cfg(feature = "pim")]
            Self::Pim(notice) => match notice {
                pim::Notice::NeighborUp(neighbor) | pim::Notice::NeighborDown(neighbor) => {
                    let is_up = notice == pim::Notice::NeighborUp(neighbor);
                    (
                        "pim-neighbor-change",
                        vec![("neighbor", json!(neighbor)), ("up", is_up.into())],
                    )
                }
                pim::Notice::Dr(dr) => ("pim-dr-change", vec![("dr", json!(dr))]),
            },
        }
    }
}

fn channel_leaves(Join { group, source }: Join) -> Leaves {
    vec![
        ("source-address", address_or_wildcard(source).into()),
        ("group-address", json!(group)),
    ]
}

fn channel_and(channel: Join, name: &'static str, value: Value) -> Leaves {
    let mut leaves = channel_leaves(channel);
    leaves.push((name, value));
    leaves
}
