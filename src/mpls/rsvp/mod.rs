//! The head and the tails of RSVP-TE P2MP LSPs (RFC 4875), on the soft state of RFC 2205.

mod head;
mod tail;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::{self as config, Family, Template};
use serde::{Deserialize, Serialize};

pub use self::head::SubLsp;
use self::head::{Heads, SavedHeads};
use self::tail::{SavedTails, Tails};
use super::labels::Labels;
use super::{Action, CoreLink, CoreLinks, Effects, MAX_LISTED, NextHop, RsvpCounters, RsvpStatus, links_named};
use crate::time::{Time, earliest};
use crate::wire::DecodeError;
use crate::wire::ip::Header;
use crate::wire::mpls::Session;
use crate::wire::rsvp::{HOP_LIMIT, Hop, Kind, Message, PROTOCOL};

const NETWORK_CONTROL: u8 = 48;
/// A neighbour's longer refresh period is cut to this, so that its state does not stay for weeks.
const LONGEST_PERIOD: Duration = Duration::from_secs(3600);

/// RFC 2205 section 3.7, with K = 3.
fn lifetime(message: &Message) -> Duration {
    let period = Duration::from_millis(message.refresh_period.unwrap_or(0).into());
    period.clamp(Duration::from_millis(100), LONGEST_PERIOD) * 21 / 4
}

/// What the head and the tails share.
struct Node {
    address: IpAddr,
    refresh_interval: Duration,
    templates: Vec<Template>,
    links: BTreeMap<u32, CoreLink>,
    random: fastrand::Rng,
    actions: Vec<Action>,
    counters: RsvpCounters,
}

impl Node {
    /// Between a half and one and a half of the interval, so that refreshes do not fall into step.
    fn next_refresh(&mut self, now: Time) -> Time {
        now + self.refresh_interval * self.random.u32(500..=1500) / 1000
    }

    fn refresh_period(&self) -> Option<u32> {
        self.refresh_interval.as_millis().try_into().ok()
    }

    /// An unnumbered link has the PE's.
    fn address_on(&self, link: u32) -> IpAddr {
        let first = self.links.get(&link).and_then(|link| link.addresses.first());
        first.copied().unwrap_or(self.address)
    }

    fn owns(&self, address: IpAddr) -> bool {
        address == self.address || self.links.values().any(|link| link.addresses.contains(&address))
    }

    fn hop_on(&self, link: u32, handle: u32) -> Option<Hop> {
        let address = self.address_on(link);
        Some(Hop { address, handle })
    }

    /// A Path and a PathTear are addressed to the leaf, and each router on the way is alerted to them.
    fn send(&mut self, hop: NextHop, leaf: Option<IpAddr>, message: &Message) {
        let header = Header {
            source: leaf.map_or(self.address_on(hop.link), |_| self.address),
            destination: leaf.unwrap_or(hop.address),
            protocol: PROTOCOL,
            hop_limit: HOP_LIMIT,
            dscp: NETWORK_CONTROL,
            router_alert: leaf.is_some(),
        };
        self.actions.push(Action::Rsvp(hop, header.encode(&message.encode())));
    }
}

pub struct Rsvp {
    node: Node,
    heads: Heads,
    tails: Tails,
}

/// With it, the next process keeps the labels, and refreshes the state that its neighbours have.
#[derive(Default, Serialize, Deserialize)]
pub struct SavedRsvp {
    heads: SavedHeads,
    tails: SavedTails,
}

impl SavedRsvp {
    pub fn is_empty(&self) -> bool {
        self.heads.is_empty() && self.tails.is_empty()
    }
}

impl Rsvp {
    pub(super) fn new(address: IpAddr, mut random: fastrand::Rng) -> Self {
        Self {
            heads: Heads::new(random.u16(..)),
            tails: Tails::default(),
            node: Node {
                address,
                refresh_interval: LONGEST_PERIOD,
                templates: Vec::new(),
                links: BTreeMap::new(),
                random,
                actions: Vec::new(),
                counters: RsvpCounters::default(),
            },
        }
    }

    pub(super) fn configure(&mut self, now: Time, address: IpAddr, settings: Option<&config::Rsvp>, links: &CoreLinks) {
        if settings.is_none() || address != self.node.address {
            self.stop();
        }
        self.node.address = address;
        let Some(settings) = settings else { return };
        self.node.refresh_interval = settings.refresh_interval;
        self.node.templates.clone_from(&settings.templates);
        let links = links_named(&settings.interfaces, links);
        self.tear_all_but_on(&links);
        self.node.links = links;
        self.heads.refresh_all(now);
        self.tails.refresh_all(now);
    }

    /// Tears all down. Nothing more is sent until it is configured again.
    pub fn stop(&mut self) {
        self.tear_all_but_on(&BTreeMap::new());
        self.node.links.clear();
    }

    fn tear_all_but_on(&mut self, links: &BTreeMap<u32, CoreLink>) {
        let is_gone = |link| !links.contains_key(&link);
        self.heads.tear_on(&is_gone, &mut self.node);
        self.tails.tear_on(&is_gone, &mut self.node);
    }

    /// What it has to send so far, such as the teardown on a link that has left the configuration.
    pub fn take_messages(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.node.actions)
    }

    /// Until each call has had its [`Rsvp::prune`], the leaf is signalled.
    pub fn graft(&mut self, now: Time, sub_lsp: SubLsp) {
        self.heads.graft(now, sub_lsp);
    }

    pub fn prune(&mut self, now: Time, sub_lsp: SubLsp) {
        self.heads.prune(now, sub_lsp);
    }

    pub(super) fn on_underlay_change(&mut self) {
        self.heads.may_have_other_routes = true;
    }

    /// The payload of an IP packet that came on a link.
    pub fn on_message(&mut self, now: Time, link: u32, payload: &[u8]) {
        let node = &mut self.node;
        match Message::decode(payload, Family::of(node.address)) {
            _ if !node.links.contains_key(&link) => node.counters.foreign += 1,
            Err(DecodeError::Foreign) => node.counters.foreign += 1,
            Err(_) => node.counters.malformed += 1,
            Ok(message) => match message.kind {
                Kind::Path => self.tails.on_path(now, link, &message, node),
                Kind::PathTear => self.tails.on_path_tear(link, &message),
                Kind::ResvErr => node.counters.errors_received += 1,
                Kind::Resv | Kind::ResvTear | Kind::PathErr => self.heads.on_answer(now, link, &message, node),
            },
        }
    }

    pub(super) fn next_labels(&self, session: Session) -> BTreeSet<(NextHop, u32)> {
        self.heads.next_labels(session)
    }

    pub(super) fn has_failure(&self, session: Session) -> bool {
        self.heads.has_failure(session)
    }

    pub(super) fn is_tail_of(&self, session: Session) -> bool {
        self.tails.has(session)
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        earliest([self.heads.deadline(), self.tails.deadline()])
    }

    pub(super) fn advance(&mut self, effects: &mut Effects<'_>) {
        self.heads.advance(&mut self.node, effects);
        self.tails.advance(&mut self.node, effects);
        effects.actions.append(&mut self.node.actions);
    }

    pub fn save(&self) -> SavedRsvp {
        SavedRsvp {
            heads: self.heads.save(),
            tails: self.tails.save(),
        }
    }

    pub(super) fn resume(&mut self, now: Time, saved: SavedRsvp, labels: &mut Labels) {
        self.heads.resume(now, saved.heads);
        self.tails.resume(now, saved.tails, labels);
    }

    pub(super) fn status(&self) -> RsvpStatus {
        RsvpStatus {
            head_sub_lsps: self.heads.count(),
            tail_sub_lsps: self.tails.count(),
            failures: self.heads.failures().take(MAX_LISTED).collect(),
            counters: self.node.counters,
        }
    }
}
