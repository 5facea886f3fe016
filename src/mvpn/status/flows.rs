//! The table of C-flows.

use std::collections::btree_map::Range;
use std::net::IpAddr;

use mcastd_config::{Family, TunnelType};

use super::{FlowFault, FlowRow, Role, after};
use crate::mvpn::instance::Instance;
use crate::mvpn::joining::ExpectedPmsi;
use crate::mvpn::receiving::ReceivedFlow;
use crate::mvpn::sending::{OwnPmsi, SentFlow};
use crate::mvpn::vrf::Umh;
use crate::mvpn::{ProviderEdge, VpnId};
use crate::proxy::Channel;
use crate::wire::bgp::Selector;

impl ProviderEdge {
    pub fn flows_after(
        &self,
        id: VpnId,
        family: Family,
        last: Option<(Role, Channel)>,
    ) -> Box<dyn Iterator<Item = FlowRow> + '_> {
        match self.instance(id, family) {
            Some(instance) => Box::new(instance.flows_after(last)),
            None => Box::new(std::iter::empty()),
        }
    }
}

impl Instance {
    /// Those that we send come first.
    fn flows_after(&self, last: Option<(Role, Channel)>) -> impl Iterator<Item = FlowRow> {
        let (sent, last_received) = match last {
            None => (self.sending.flows.all().range(..), None),
            Some((Role::Root, channel)) => (self.sending.flows.all().range(after(Some(channel))), None),
            Some((Role::Leaf, channel)) => (Range::default(), Some(channel)),
        };
        let received = self.receiving.flows.all().range(after(last_received));

        let sent = sent.map(|(&channel, flow)| self.sent_row(channel, flow));
        let received = received
            .filter(|(_, flow)| flow.umh != Umh::Local)
            .map(|(&channel, flow)| self.received_row(channel, flow));
        sent.chain(received)
    }

    fn sent_row(&self, channel: Channel, flow: &SentFlow) -> FlowRow {
        let fault = match (flow.refusal, flow.pmsi) {
            (Some(refusal), _) => Some(refusal),
            (None, None) => Some(FlowFault::NoTunnel),
            (None, Some(_)) => None,
        };
        FlowRow {
            role: Role::Root,
            channel,
            upstream: None,
            tunnel: flow.pmsi.and_then(|pmsi| self.own_tunnel_of(pmsi)),
            fault,
            packets: None,
        }
    }

    fn own_tunnel_of(&self, pmsi: OwnPmsi) -> Option<(TunnelType, Option<Selector>)> {
        match pmsi {
            OwnPmsi::Inclusive => Some((self.vrf.settings().inclusive?.kind, None)),
            OwnPmsi::Selective(selector) => {
                let tunnel = self.selective_pmsi(self.vrf.own_route(selector))?.tunnel;
                Some((tunnel.kind()?, Some(selector)))
            }
        }
    }

    fn received_row(&self, channel: Channel, flow: &ReceivedFlow) -> FlowRow {
        let upstream = match flow.umh {
            Umh::Remote(upstream) => Some(upstream.import.pe),
            Umh::Local | Umh::Unknown => None,
        };
        let tunnel = match (upstream, flow.pmsi) {
            (None, _) if self.vrf.is_announced(channel.source) => Err(FlowFault::UnreachablePe),
            (None, _) => Err(FlowFault::NoUpstreamPe),
            (Some(_), None) => Err(FlowFault::MaxFlows),
            (Some(pe), Some(pmsi)) => self.expected_tunnel_of(pe, pmsi).ok_or(FlowFault::NoUsableTunnel),
        };
        FlowRow {
            role: Role::Leaf,
            channel,
            upstream,
            tunnel: tunnel.ok(),
            fault: tunnel.err(),
            packets: Some(flow.packets.read()),
        }
    }

    fn expected_tunnel_of(&self, upstream: IpAddr, pmsi: ExpectedPmsi) -> Option<(TunnelType, Option<Selector>)> {
        match pmsi {
            ExpectedPmsi::Inclusive => {
                let member = self.vrf.routes.member(upstream);
                Some((self.inclusive_type(member.as_ref())?, None))
            }
            ExpectedPmsi::Selective(route) => {
                let tunnel = self.selective_pmsi(route)?.tunnel;
                Some((tunnel.kind()?, Some(route.selector)))
            }
            ExpectedPmsi::Unusable => None,
        }
    }
}
