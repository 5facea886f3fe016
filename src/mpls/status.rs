//! The protocols' state, for the operator. yang/mcastd.yang describes each counter under the same name.

use std::net::IpAddr;

use mcastd_config::{Encapsulation, SubDomain};
use serde::{Deserialize, Serialize};

use super::bier::own_encapsulations;
use super::{Mpls, State};
use crate::time::Time;
use crate::wire::bgp::Bfr;
use crate::wire::ldp::{Capabilities, LdpId};
use crate::wire::mpls::{Lsp, Session};
use crate::wire::rsvp::ErrorSpec;

/// Of lists that BGP can make as long as it likes.
pub const MAX_LISTED: usize = 1024;

/// Why a tree does not carry all that it should.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TreeFault {
    NoRoute,
    NoSession,
    NoCapability,
    NoLabel,
    NoBranch,
    NoPath,
    NoReservation,
}

impl TreeFault {
    /// Cause and remedy.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::NoRoute => "no route to its root leads over a link with LDP; check the routes, and `ldp/interface`",
            Self::NoSession => "the next hop to its root has no LDP session with us; enable LDP on that router's link",
            Self::NoCapability => "the next hop to its root does not offer such LSPs; enable mLDP on that router",
            Self::NoLabel => {
                "it has no label towards its root; check that the root is up, and that all routers have mLDP"
            }
            Self::NoBranch => "no LDP neighbour has joined it; run doctor on its leaves, and check mLDP in the core",
            Self::NoPath => "its head has not signalled it to us; run doctor on that PE, and check RSVP-TE in the core",
            Self::NoReservation => "some leaves have not answered; check RSVP-TE on them and in the core",
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct MplsStatus {
    pub ldp: Option<LdpStatus>,
    pub rsvp: Option<RsvpStatus>,
    pub bier: Option<Vec<SubDomainStatus>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LdpStatus {
    pub id: LdpId,
    pub transport_address: IpAddr,
    /// The links that run, and have no Hello adjacency.
    pub lonely_links: Vec<String>,
    pub neighbors: Vec<LdpNeighborStatus>,
    pub counters: LdpCounters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LdpNeighborStatus {
    pub id: LdpId,
    pub transport_address: IpAddr,
    pub links: Vec<String>,
    pub state: State,
    /// When it last became operational, or ceased to be.
    pub since: Time,
    pub capabilities: Capabilities,
    /// The trees that we have joined through it.
    pub upstream_trees: usize,
    /// Those of ours that it has joined.
    pub downstream_trees: usize,
    pub last_error: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct LdpCounters {
    pub malformed: u64,
    pub refused_hellos: u64,
    pub refused_connections: u64,
    pub transit_requests: u64,
    pub over_limit: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RsvpStatus {
    pub head_sub_lsps: usize,
    pub tail_sub_lsps: usize,
    /// Those of ours without a reservation.
    pub failures: Vec<SubLspFailure>,
    pub counters: RsvpCounters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SubLspFailure {
    pub session: Session,
    pub leaf: IpAddr,
    pub has_route: bool,
    pub error: Option<ErrorSpec>,
}

impl SubLspFailure {
    pub fn reason(&self) -> String {
        match self.error {
            _ if !self.has_route => "no route leads there over a link with RSVP-TE".to_owned(),
            Some(error) => error.to_string(),
            None => "no Resv has come".to_owned(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct RsvpCounters {
    pub malformed: u64,
    pub foreign: u64,
    pub transit_requests: u64,
    pub over_limit: u64,
    pub errors_received: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SubDomainStatus {
    pub id: u8,
    pub bfr_id: u16,
    pub encapsulations: Vec<Encapsulation>,
    pub prefixes: Vec<BfrPrefix>,
    /// The BFERs that want a flow, and that no label leads to.
    pub unreachable: Vec<Bfr>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BfrPrefix {
    pub prefix: IpAddr,
    pub bfr_id: u16,
    pub is_duplicate: bool,
}

impl Mpls {
    pub fn status(&self) -> MplsStatus {
        let sub_domains = self.settings.bier.as_ref().map(|bier| &bier.sub_domains);
        MplsStatus {
            ldp: self.settings.ldp.is_some().then(|| self.ldp.status(&self.links)),
            rsvp: self.settings.rsvp.is_some().then(|| self.rsvp.status()),
            bier: sub_domains.map(|all| all.iter().map(|one| self.sub_domain_status(one)).collect()),
        }
    }

    fn sub_domain_status(&self, settings: &SubDomain) -> SubDomainStatus {
        let missed = self.impositions.missed_bfers().into_iter();
        SubDomainStatus {
            id: settings.id,
            bfr_id: settings.bfr_id,
            encapsulations: own_encapsulations(settings).map(|(own, _)| own).collect(),
            prefixes: self.bier.prefixes(settings.id).take(MAX_LISTED).collect(),
            unreachable: missed
                .filter(|bfer| bfer.sub_domain == settings.id)
                .take(MAX_LISTED)
                .collect(),
        }
    }

    /// Of an LSP that we are to receive from.
    pub fn fault_as_leaf(&self, lsp: Lsp) -> Option<TreeFault> {
        match lsp {
            Lsp::Mldp(fec) => self.ldp.fault(fec),
            Lsp::Rsvp(session) => (!self.rsvp.is_tail_of(session)).then_some(TreeFault::NoPath),
        }
    }

    /// Of one that we send on, and that is known to have leaves.
    pub fn fault_as_root(&self, lsp: Lsp) -> Option<TreeFault> {
        let has_branch = !self.next_labels(lsp).is_empty();
        match lsp {
            Lsp::Mldp(_) if has_branch => None,
            Lsp::Mldp(fec) if fec.root == self.address => Some(TreeFault::NoBranch),
            Lsp::Mldp(fec) => self.ldp.fault(fec).or(Some(TreeFault::NoLabel)),
            Lsp::Rsvp(session) => self.rsvp.has_failure(session).then_some(TreeFault::NoReservation),
        }
    }
}
