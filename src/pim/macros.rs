//! The state summarization macros (sections 4.1.5, 4.2 and 4.6.5). Each set of interfaces is a test for one of them.

use std::net::IpAddr;

use super::assert::{Assert, Metric, Stance};
use super::mrib::Rpf;
use super::state::{Flow, Shared, Source, Tree};
use super::{Interface, LinkId, Links, NeighborId};
use crate::membership::FilterMode;

/// What holds for a group, apart from its state.
#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub links: &'a Links,
    pub is_source_specific: bool,
    pub is_bidirectional: bool,
    pub rp: Option<IpAddr>,
    /// At the RP, its interface is the register tunnel.
    pub rp_rpf: Option<Rpf>,
}

/// The macros of (*,G).
#[derive(Clone, Copy)]
pub(super) struct SharedView<'a> {
    pub setting: Setting<'a>,
    pub state: &'a Shared,
}

/// The macros of (S,G) and (S,G,rpt).
#[derive(Clone, Copy)]
pub(super) struct SourceView<'a> {
    pub shared: SharedView<'a>,
    pub address: IpAddr,
    pub rpf: Rpf,
    pub state: &'a Source,
}

impl Tree {
    fn joins(&self, interface: Interface) -> bool {
        interface
            .link()
            .is_some_and(|link| self.downstream.of(link).is_joined())
    }

    fn assert_on(&self, interface: Interface) -> Assert {
        interface.link().map(|link| self.asserts.of(link)).unwrap_or_default()
    }

    /// The neighbour to which we have lost on the interface.
    fn assert_winner(&self, interface: Interface) -> Option<NeighborId> {
        Some(NeighborId {
            link: interface.link()?,
            address: self.assert_on(interface).lost_to()?.address,
        })
    }
}

impl Setting<'_> {
    pub fn i_am_rp(&self) -> bool {
        self.rp_interface() == Some(Interface::Register)
    }

    pub fn rp_interface(&self) -> Option<Interface> {
        self.rp_rpf.map(|rpf| rpf.interface)
    }

    /// Where there is no PIM, nobody else could be.
    pub fn i_am_dr(&self, interface: Interface) -> bool {
        let link = interface.link().and_then(|link| self.links.get(&link));
        link.is_none_or(|link| link.other_dr.is_none())
    }

    fn metric(&self, rpt_bit: bool, rpf: Option<Rpf>, link: LinkId) -> Option<Metric> {
        let (preference, metric) = rpf.unwrap_or(Rpf::without_pim(None)).cost();
        Some(Metric {
            rpt_bit,
            preference,
            metric,
            address: self.links.get(&link)?.address(),
        })
    }
}

impl SharedView<'_> {
    /// All that can be in an olist by (*,G) state or by membership, some of them twice.
    pub fn interfaces(&self) -> impl Iterator<Item = Interface> + Clone {
        let joined = self.state.tree.downstream.keys().map(Interface::Link);
        joined.chain(self.state.members.keys())
    }

    fn joins(&self, interface: Interface) -> bool {
        !self.setting.is_source_specific && self.state.tree.joins(interface)
    }

    fn local_receiver_include(&self, interface: Interface) -> bool {
        let members = self.state.members.get(interface);
        !self.setting.is_source_specific && members.is_some_and(|members| members.filter.mode == FilterMode::Exclude)
    }

    fn pim_include(&self, interface: Interface) -> bool {
        let serves_hosts = (self.setting.i_am_dr(interface) && !self.lost_assert(interface))
            || self.state.tree.assert_on(interface).is_winner();
        serves_hosts && self.local_receiver_include(interface)
    }

    fn lost_assert(&self, interface: Interface) -> bool {
        self.setting.rp_interface() != Some(interface) && self.state.tree.assert_winner(interface).is_some()
    }

    pub fn immediate_olist(&self, interface: Interface) -> bool {
        if self.setting.is_bidirectional {
            let is_wanted = self.joins(interface) || self.state.members.get(interface).is_some();
            return is_wanted && self.setting.i_am_df(interface);
        }
        (self.joins(interface) || self.pim_include(interface)) && !self.lost_assert(interface)
    }

    pub fn join_desired(&self) -> bool {
        self.interfaces().any(|interface| self.immediate_olist(interface))
    }

    /// RPF'(*,G).
    pub fn rpf_neighbor(&self) -> Option<NeighborId> {
        let rpf = self.setting.rp_rpf?;
        self.state.tree.assert_winner(rpf.interface).or(rpf.neighbor)
    }

    fn could_assert(&self, interface: Interface) -> bool {
        (self.joins(interface) || self.pim_include(interface)) && self.setting.rp_interface() != Some(interface)
    }

    /// `None` if the link has gone.
    pub fn stance(&self, link: LinkId) -> Option<Stance> {
        let interface = Interface::Link(link);
        let has_asserts = !self.setting.is_bidirectional;
        let could_assert = has_asserts && self.could_assert(interface);
        let could_serve_hosts = self.setting.i_am_dr(interface) || self.state.tree.assert_on(interface).is_winner();
        let is_upstream = self.setting.rp_interface() == Some(interface) && self.join_desired();
        let has_hosts = self.local_receiver_include(interface) && could_serve_hosts;
        let metric = self.setting.metric(true, self.setting.rp_rpf, link)?;
        Some(Stance {
            is_shared: true,
            could_assert,
            tracking_desired: could_assert || (has_asserts && (has_hosts || is_upstream)),
            my_metric: if could_assert {
                metric
            } else {
                Metric::infinite(metric.address)
            },
        })
    }
}

impl SourceView<'_> {
    /// All that can be in an olist, some of them twice.
    pub fn interfaces(&self) -> impl Iterator<Item = Interface> + Clone {
        let joined = self.state.tree.downstream.keys().map(Interface::Link);
        joined.chain(self.shared.interfaces())
    }

    pub fn is_directly_connected(&self) -> bool {
        self.rpf.is_connected || (self.rpf.interface == Interface::Others && self.state.flow >= Flow::Attached)
    }

    fn local_receiver_include(&self, interface: Interface) -> bool {
        let members = self.shared.state.members.get(interface);
        members.is_some_and(|members| members.named.contains(self.address))
    }

    /// pim_include(*,G) (-) pim_exclude(S,G).
    fn pim_include_by_any_source(&self, interface: Interface) -> bool {
        let members = self.shared.state.members.get(interface);
        self.shared.pim_include(interface) && members.is_some_and(|members| members.filter.admits(self.address))
    }

    fn pim_include(&self, interface: Interface) -> bool {
        let serves_hosts = (self.shared.setting.i_am_dr(interface) && !self.lost_assert(interface))
            || self.state.tree.assert_on(interface).is_winner();
        serves_hosts && self.local_receiver_include(interface)
    }

    fn prunes(&self, interface: Interface) -> bool {
        let link = interface.link();
        link.is_some_and(|link| self.state.rpt_downstream.of(link).is_pruned())
    }

    fn lost_assert(&self, interface: Interface) -> bool {
        let (Some(link), Some(winner)) = (interface.link(), self.state.tree.assert_on(interface).lost_to()) else {
            return false;
        };
        let ours = self.shared.setting.metric(false, Some(self.rpf), link);
        self.rpf.interface != interface && ours.is_some_and(|ours| winner.is_better_than(ours))
    }

    /// lost_assert(S,G,rpt,I).
    fn lost_assert_on_rpt(&self, interface: Interface) -> bool {
        let is_upstream = self.shared.setting.rp_interface() == Some(interface)
            || (self.rpf.interface == interface && self.state.spt_bit);
        !is_upstream && self.state.tree.assert_winner(interface).is_some()
    }

    /// inherited_olist(S,G,rpt), if no (S,G) Assert were lost.
    fn is_wanted_on_rpt(&self, interface: Interface) -> bool {
        let is_joined = self.shared.joins(interface) && !self.prunes(interface);
        (is_joined || self.pim_include_by_any_source(interface)) && !self.shared.lost_assert(interface)
    }

    /// inherited_olist(S,G,rpt).
    pub fn rpt_olist(&self, interface: Interface) -> bool {
        self.is_wanted_on_rpt(interface) && !self.lost_assert_on_rpt(interface)
    }

    pub fn is_rpt_olist_empty(&self) -> bool {
        !self.shared.interfaces().any(|interface| self.rpt_olist(interface))
    }

    pub fn immediate_olist(&self, interface: Interface) -> bool {
        (self.state.tree.joins(interface) || self.pim_include(interface)) && !self.lost_assert(interface)
    }

    pub fn inherited_olist(&self, interface: Interface) -> bool {
        (self.rpt_olist(interface) && !self.lost_assert(interface)) || self.immediate_olist(interface)
    }

    pub fn is_inherited_olist_empty(&self) -> bool {
        !self.interfaces().any(|interface| self.inherited_olist(interface))
    }

    pub fn join_desired(&self) -> bool {
        let is_joined_by_name = self.interfaces().any(|interface| self.immediate_olist(interface));
        is_joined_by_name || (self.state.keepalive.is_some() && !self.is_inherited_olist_empty())
    }

    /// RPF'(S,G).
    pub fn rpf_neighbor(&self) -> Option<NeighborId> {
        self.state
            .tree
            .assert_winner(self.rpf.interface)
            .or(self.mrib_neighbor())
    }

    /// A directly connected source needs no Join, even if it is a router.
    pub fn mrib_neighbor(&self) -> Option<NeighborId> {
        if self.rpf.is_connected { None } else { self.rpf.neighbor }
    }

    /// RPF'(S,G,rpt).
    pub fn rpt_neighbor(&self) -> Option<NeighborId> {
        let winner = self.state.tree.assert_winner(self.shared.setting.rp_interface()?);
        winner.or(self.shared.rpf_neighbor())
    }

    /// PruneDesired(S,G,rpt), given RPTJoinDesired(G).
    pub fn prune_desired(&self) -> bool {
        self.is_rpt_olist_empty() || (self.state.spt_bit && self.shared.rpf_neighbor() != self.rpf_neighbor())
    }

    /// Whether a Join(*,G) has a Prune(S,G,rpt) with it (section 4.5.6).
    pub fn is_pruned_periodically(&self) -> bool {
        let shared_neighbor = self.shared.rpf_neighbor();
        if self.state.spt_bit {
            return shared_neighbor != self.rpf_neighbor();
        }
        self.is_rpt_olist_empty() || shared_neighbor != self.rpt_neighbor()
    }

    /// Whether a packet on RPF_interface(S) sets the SPTbit (section 4.2.2).
    pub fn data_sets_spt_bit(&self) -> bool {
        let neighbor = self.rpf_neighbor();
        self.join_desired()
            && (self.is_directly_connected()
                || self.shared.setting.rp_interface() != Some(self.rpf.interface)
                || self.is_rpt_olist_empty()
                || (neighbor.is_some() && neighbor == self.shared.rpf_neighbor())
                || self.state.tree.assert_winner(self.rpf.interface).is_some())
    }

    /// The condition of CheckSwitchToSpt(S,G), but for the policy. Members beyond PIM may be other PEs, to which we
    /// could not pass what comes from there.
    pub fn has_local_receivers(&self) -> bool {
        let could_gain = |&interface: &Interface| interface != Interface::Others || self.rpf.interface != interface;
        let mut members = self.shared.state.members.keys().filter(could_gain);
        members.any(|interface| self.pim_include_by_any_source(interface) || self.pim_include(interface))
    }

    /// Whether a VPN would have to join the source for us. Its packets are no reason to stop, unless the shared tree
    /// comes that way too.
    pub fn is_beyond_pim(&self) -> bool {
        let comes_only_if_joined =
            self.state.flow == Flow::FromVpn && self.shared.setting.rp_interface() != Some(Interface::Others);
        self.rpf.interface == Interface::Others && (!self.is_directly_connected() || comes_only_if_joined)
    }

    pub fn could_register(&self) -> bool {
        let setting = &self.shared.setting;
        let is_ours = self.is_directly_connected() && self.state.flow != Flow::FromVpn;
        setting.rp.is_some() && is_ours && setting.i_am_dr(self.rpf.interface) && self.state.keepalive.is_some()
    }

    /// The kernel takes a source from one interface. That is the source's own wherever the shared tree would bring
    /// nothing, so that the packet which sets the SPTbit is forwarded too.
    pub fn input(&self) -> Interface {
        let awaits_no_register = self.state.is_register_stopped != Some(false);
        match self.shared.setting.rp_interface() {
            _ if self.state.spt_bit || self.is_directly_connected() || self.is_rpt_olist_empty() => self.rpf.interface,
            Some(Interface::Register) if awaits_no_register => self.rpf.interface,
            Some(interface @ (Interface::Register | Interface::Link(_))) => interface,
            Some(Interface::Others) | None => self.rpf.interface,
        }
    }

    /// Whether what comes through [`SourceView::input`] goes to inherited_olist(S,G), rather than to that of the RPT.
    pub fn forwards_on_spt(&self) -> bool {
        self.state.spt_bit || (self.input() == self.rpf.interface && self.data_sets_spt_bit())
    }

    /// `None` if the link has gone.
    pub fn stance(&self, link: LinkId) -> Option<Stance> {
        let interface = Interface::Link(link);
        let setting = &self.shared.setting;
        let is_joined = self.is_wanted_on_rpt(interface) || self.state.tree.joins(interface);
        let could_assert =
            self.state.spt_bit && self.rpf.interface != interface && (is_joined || self.pim_include(interface));
        let could_serve_hosts = setting.i_am_dr(interface) || self.state.tree.assert_on(interface).is_winner();
        let is_upstream = (self.rpf.interface == interface && self.join_desired())
            || (setting.rp_interface() == Some(interface) && self.shared.join_desired() && !self.state.spt_bit);
        Some(Stance {
            is_shared: false,
            could_assert,
            tracking_desired: is_joined || (self.local_receiver_include(interface) && could_serve_hosts) || is_upstream,
            my_metric: if could_assert {
                setting.metric(false, Some(self.rpf), link)?
            } else {
                self.shared.stance(link)?.my_metric
            },
        })
    }
}
