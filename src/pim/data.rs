//! What data sets off: the forwarding rules (section 4.2) and Asserts (4.6).

use std::net::IpAddr;

use mcastd_config::Family;

use super::assert::{self, Assert, Metric};
use super::state::{Flow, Group};
use super::step::Step;
use super::{Interface, Mrib, NeighborId, Router};
use crate::proxy::Channel;
use crate::time::Time;
use crate::wire::ip::is_link_local;
use crate::wire::pim;

impl Router {
    /// The kernel has got packets of the channel on this interface. It tells of the first, late if they were expected,
    /// of those on another than the route's input, and about once a minute that there are more. `None` is for an
    /// interface that cannot be the way to their source, and `is_from_vpn` for a VPN's tunnels.
    pub fn on_data(
        &mut self,
        now: Time,
        channel: Channel,
        arrival: Option<Interface>,
        is_from_vpn: bool,
        mrib: &dyn Mrib,
    ) {
        if Family::is_link_local_group(channel.group) || is_link_local(channel.source) {
            return;
        }
        self.change_group(now, channel.group, mrib, |step, group| {
            step.on_data(group, channel.source, arrival, is_from_vpn);
        });
    }

    /// Whether the source may have a route, and no packet is known to have come through its input.
    pub fn awaits_data(&self, channel: Channel) -> bool {
        let group = self.groups.get(&channel.group);
        let Some(source) = group.and_then(|group| group.sources.get(&channel.source)) else {
            return false;
        };
        let may_have_route = source.flow != Flow::None || source.tree.upstream.is_joined();
        may_have_route && source.arrives_on != source.input
    }

    /// The kernel has no route for the channel any more.
    pub fn on_flow_end(&mut self, channel: Channel) {
        let group = self.groups.get_mut(&channel.group);
        if let Some(source) = group.and_then(|group| group.sources.get_mut(&channel.source)) {
            source.flow = Flow::None;
            source.arrives_on = None;
            self.changed.insert(channel.group);
        }
    }

    /// Every flow that is still there is about to be told of again.
    pub fn forget_flows(&mut self) {
        for source in self.groups.values_mut().flat_map(|group| group.sources.values_mut()) {
            source.flow = Flow::None;
            source.arrives_on = None;
        }
        self.everything_changed = true;
    }

    pub(super) fn on_assert(&mut self, now: Time, sender: NeighborId, message: &pim::Assert, mrib: &dyn Mrib) {
        if self.groups.contains_key(&message.group) {
            self.change_group(now, message.group, mrib, |step, group| {
                step.on_assert(group, sender, message);
            });
        }
    }
}

impl Step<'_> {
    fn on_data(&mut self, group: &mut Group, source: IpAddr, arrival: Option<Interface>, is_from_vpn: bool) {
        if self.setting.is_bidirectional {
            return self.on_bidir_data(group, source, arrival);
        }
        let Some(subject) = self.provide_source(group, source) else {
            return;
        };
        let is_own = |link| self.setting.links.get(&link).is_some_and(|link| link.is_own(source));
        let flow = match arrival {
            _ if is_from_vpn && !subject.rpf.is_connected => Flow::FromVpn,
            Some(Interface::Link(link)) if subject.state.flow == Flow::None && is_own(link) => Flow::Own(link),
            Some(Interface::Others) if subject.rpf.interface == Interface::Others => Flow::Attached,
            _ => Flow::InDomain,
        };
        subject.state.flow = flow.max(subject.state.flow);
        // The flow has a say in the RPF interface.
        let (Some(mut subject), Some(arrival)) = (self.provide_source(group, source), arrival) else {
            return;
        };
        self.receive_data(&mut subject, arrival);
        if subject.view().input() == arrival {
            subject.state.arrives_on = Some(arrival);
        }

        let Some(link) = arrival.link() else { return };
        let view = subject.view();
        let event = assert::Event::DataArrives;
        if view.state.spt_bit {
            let stance = view.stance(link);
            self.step_assert(&mut subject.state.tree, link, event, stance, Some(source));
        } else if view.rpt_olist(arrival) && view.input() != arrival {
            let stance = view.shared.stance(link);
            self.step_assert(&mut group.shared.tree, link, event, stance, Some(source));
        }
    }

    /// The (*,G) machine sees only what leaves that of (S,G) without information (section 4.6.2).
    fn on_assert(&mut self, group: &mut Group, sender: NeighborId, message: &pim::Assert) {
        if self.setting.is_bidirectional {
            return;
        }
        let link = sender.link;
        let event = assert::Event::Receive(Metric::of(message, sender.address));
        if let Some(source) = message.source
            && let Some(subject) = self.provide_source(group, source)
        {
            let stance = subject.view().stance(link);
            let is_rpf_interface = subject.rpf.interface == Interface::Link(link);
            let state = subject.state;
            let before = state.tree.asserts.of(link);
            self.step_assert(&mut state.tree, link, event, stance, Some(source));
            let after = state.tree.asserts.of(link);
            // Action A6.
            let has_just_lost = before == Assert::NoInfo && after.lost_to().is_some();
            state.spt_bit |= has_just_lost && is_rpf_interface && state.tree.upstream.is_joined();
            if before != Assert::NoInfo || after != Assert::NoInfo {
                return;
            }
        }
        let stance = self.view(&group.shared).stance(link);
        self.step_assert(&mut group.shared.tree, link, event, stance, None);
    }
}
