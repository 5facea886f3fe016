//! PIM in one routing table and family: its router, joined to its sockets and to that table's proxy.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::task::Context;

use mcastd_config::{Escaped, Pim};
use mcastd_netlink::Links;
use tracing::{debug, info, warn};

use super::routes::Routes;
use super::sockets::{LinkEnd, UnicastEnd, receive_unicast};
use super::tunnel::{RegisterTunnel, device_name};
use crate::daemon::drivers::exchange::{Exchanges, PimEnd};
use crate::daemon::drivers::proxy::ProxyDriver;
use crate::daemon::kernel::link_socket::{LinkSocket, Origin};
use crate::daemon::kernel::read_batch;
use crate::daemon::management::events;
use crate::daemon::management::log::{RateLimit, Topic};
use crate::pim::{Action, Interface, LinkId, Notice, Router, SavedRouter};
use crate::proxy::{Channel, Port, PortId, Proxy};
use crate::state::event::{Event, InterfaceEvent};
use crate::state::{PimTableStatus, TableId};
use crate::time::Time;
use crate::wire::pim::{Assert, Message, Packet};

/// For messages on a VPN's device. It fits any tunnel through a core with IPv6's least MTU.
const TUNNEL_MTU: u16 = 1200;

pub(super) struct Table {
    pub id: TableId,
    /// The index and name of its VRF's device.
    pub vrf: Option<(u32, String)>,
    pub router: Router,
    pub routes: Routes,
    pub links: BTreeMap<LinkId, LinkEnd>,
    pub unicast: Option<UnicastEnd>,
    /// What the last process left. It waits for the links.
    pub saved: Option<SavedRouter>,
    /// The flows of that state are believed until the kernel's routes have been taken over.
    has_saved_flows: bool,
    ports: BTreeMap<Interface, PortId>,
    interfaces: BTreeMap<PortId, Interface>,
    /// Those of this turn that have to wait for a look at the kernel's counters.
    asserts: Vec<(LinkId, Packet)>,
    send_failures: u64,
    log: RateLimit,
}

/// A VRF that has static RPs of its own takes no others.
fn settings_for(vrf: Option<&str>, pim: &Pim) -> Pim {
    let is_own = |rp: &&mcastd_config::StaticRp| rp.vrfs.iter().any(|name| Some(name.as_str()) == vrf);
    let mut static_rps: Vec<_> = pim.static_rps.iter().filter(is_own).cloned().collect();
    if static_rps.is_empty() {
        static_rps.extend(pim.static_rps.iter().filter(|rp| rp.vrfs.is_empty()).cloned());
    }
    Pim {
        family: pim.family,
        interfaces: Vec::new(),
        static_rps,
        anycast_rps: pim.anycast_rps.clone(),
        ssm_range: pim.ssm_range.clone(),
        spt_switch: pim.spt_switch.clone(),
    }
}

/// The flow that an Assert is about, if the router does not know whether it gets that itself.
fn awaiting_data(router: &Router, packet: &Packet) -> Option<Channel> {
    let Message::Assert(Assert { group, source, .. }) = packet.message else {
        return None;
    };
    Some(Channel { group, source: source? }).filter(|&channel| router.awaits_data(channel))
}

impl Table {
    pub fn new(now: Time, id: TableId, vrf: Option<(u32, String)>, exchanges: &Exchanges) -> Self {
        let vpn = vrf.as_ref().map(|(_, name)| exchanges.pim_end(name, id.family));
        Self {
            id,
            router: Router::new(now, Pim::new(id.family), fastrand::u64(..)),
            routes: Routes::new(vrf.as_ref().map(|&(index, _)| index), vpn),
            vrf,
            links: BTreeMap::new(),
            unicast: None,
            saved: None,
            has_saved_flows: false,
            ports: BTreeMap::new(),
            interfaces: BTreeMap::new(),
            asserts: Vec::new(),
            send_failures: 0,
            log: RateLimit::default(),
        }
    }

    pub fn vrf_index(&self) -> Option<u32> {
        self.vrf.as_ref().map(|&(index, _)| index)
    }

    pub fn configure(&mut self, pim: &Pim) {
        let vrf = self.vrf.as_ref().map(|(_, name)| name.as_str());
        self.router.configure(settings_for(vrf, pim));
    }

    /// Says goodbye on a link, and closes its socket.
    pub fn close_link(&mut self, now: Time, id: LinkId) {
        self.stop_link(now, id);
        if let Some(end) = self.links.remove(&id) {
            LinkSocket::close_in_background(vec![end.socket.into_inner()]);
        }
    }

    pub fn stop_link(&mut self, now: Time, id: LinkId) {
        for action in self.router.remove_link(id) {
            self.execute(now, action, None, None);
        }
    }

    /// Has the router run on the ports that do.
    pub fn follow_ports(&mut self, now: Time, pim: &Pim, tunnel: Option<&RegisterTunnel>, driver: &mut ProxyDriver) {
        let mut ports = BTreeMap::new();
        for mut port in driver.pim_ports(self.id) {
            let link = LinkId(port.link.index);
            if tunnel.is_some_and(|tunnel| tunnel.device.index == link.0) {
                ports.insert(Interface::Register, port.id);
            } else if let Some(settings) = pim.interfaces.iter().find(|settings| settings.name == port.name)
                && self.links.contains_key(&link)
            {
                if let Some(address) = settings.pe_address {
                    port.attachment.address = address;
                    port.attachment.mtu = TUNNEL_MTU.into();
                }
                self.router.set_link(now, link, settings, &port.attachment);
                ports.insert(Interface::Link(link), port.id);
            }
        }
        for link in self.router.link_ids() {
            if !ports.contains_key(&Interface::Link(link)) {
                self.stop_link(now, link);
            }
        }
        let Some(proxy) = driver.proxy_mut(self.id) else { return };
        if !proxy.is_pim_attached() {
            proxy.attach_pim();
            self.router.forget_flows();
        }
        let old = std::mem::replace(&mut self.ports, ports);
        for interface in BTreeSet::from_iter(old.keys().chain(self.ports.keys()).copied()) {
            let ids = [&old, &self.ports].map(|ports| ports.get(&interface).copied());
            if ids[0] != ids[1] {
                for id in ids.into_iter().flatten() {
                    proxy.reset_pim_side(id);
                }
                self.router.republish(interface);
            }
        }
        self.interfaces = self.ports.iter().map(|(&interface, &id)| (id, interface)).collect();
        if let Some(saved) = self.saved.take() {
            self.router.restore(now, saved, &self.routes);
            self.has_saved_flows = true;
        }
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time, in_vrfs: &BTreeSet<u32>, buffer: &mut [u8]) -> bool {
        let mut busy = false;
        for (&id, end) in &self.links {
            busy |= read_batch(&end.socket, context, |socket| {
                if let (bytes, Origin::Neighbour) = socket.receive(&end.link, buffer)? {
                    match Packet::decode(bytes) {
                        Ok(packet) if awaiting_data(&self.router, &packet).is_some() => self.asserts.push((id, packet)),
                        packet => self.router.on_packet(now, Some(id), packet, &self.routes),
                    }
                }
                Ok(())
            });
        }
        if let Some(unicast) = &self.unicast {
            busy |= read_batch(&unicast.socket, context, |socket| {
                let Some((index, packet)) = receive_unicast(socket, buffer)? else {
                    return Ok(());
                };
                // The default table's socket also gets what arrives in every VRF.
                if self.vrf.is_some() || !in_vrfs.contains(&index) {
                    self.router.on_packet(now, None, packet, &self.routes);
                }
                Ok(())
            });
        }
        busy
    }

    pub fn advance(&mut self, now: Time, tunnel: Option<&RegisterTunnel>, driver: &mut ProxyDriver) {
        if !driver.is_inheriting() && std::mem::take(&mut self.has_saved_flows) {
            self.router.forget_flows();
        }
        for (link, packet) in std::mem::take(&mut self.asserts) {
            if let Some(channel) = awaiting_data(&self.router, &packet) {
                self.look_for_data(now, channel, driver);
            }
            self.router.on_packet(now, Some(link), Ok(packet), &self.routes);
        }
        self.take_news(now, driver);
        let mut proxy = driver.proxy_mut(self.id);
        if let Some(device) = self.routes.vpn.as_ref().and_then(PimEnd::take_new_member) {
            self.router.greet(now, LinkId(device));
        }
        if self.routes.take_change() {
            self.router.on_route_change();
        }
        for action in self.router.advance(now, &self.routes) {
            self.execute(now, action, tunnel, proxy.as_deref_mut());
        }
    }

    /// If a flow was expected, or its first packet was another router's copy, the kernel says nothing of those that come
    /// the right way. Only its counters show that we have the SPTbit, and so may assert.
    fn look_for_data(&mut self, now: Time, channel: Channel, driver: &ProxyDriver) {
        if let Some(input) = driver.proven_input(self.id, channel)
            && let Some(&interface) = self.interfaces.get(&input)
        {
            self.router.on_data(now, channel, Some(interface), false, &self.routes);
        }
    }

    fn take_news(&mut self, now: Time, driver: &mut ProxyDriver) {
        let Some(proxy) = driver.proxy_mut(self.id) else { return };
        let news = proxy.take_pim_news();
        for group in news.groups {
            let mut members = Vec::new();
            for (port, demand) in proxy.members(group) {
                let interface = port.map_or(Some(&Interface::Others), |port| self.interfaces.get(&port));
                if let Some(&interface) = interface {
                    members.push((interface, demand));
                }
            }
            self.router.set_members(now, group, members, &self.routes);
        }
        for (channel, arrival) in news.flows {
            let Some(id) = arrival else {
                self.router.on_flow_end(channel);
                continue;
            };
            if self.router.awaits_data(channel) {
                self.look_for_data(now, channel, driver);
            }
            let Some(proxy) = driver.proxy_mut(self.id) else { return };
            let port = proxy.port(id);
            let interface = match self.interfaces.get(&id) {
                Some(&interface) => Some(interface),
                None if port.is_some_and(Port::runs_pim) => None,
                None => proxy.could_originate(id, channel.source).then_some(Interface::Others),
            };
            let is_from_vpn = port.is_some_and(|port| port.transit().is_some() && !port.runs_pim());
            self.router.on_data(now, channel, interface, is_from_vpn, &self.routes);
        }
    }

    fn execute(&mut self, now: Time, action: Action, tunnel: Option<&RegisterTunnel>, proxy: Option<&mut Proxy>) {
        let port_of = |interface: Option<Interface>| self.ports.get(&interface?).copied();
        match (action, proxy) {
            (Action::Send(link, packet), _) => {
                let Some(end) = self.links.get(&link) else { return };
                let interface = Escaped(&end.link.name);
                debug!(%interface, "{interface}: sending {:?}", packet.message);
                self.note_sending(now, end.send(&packet));
            }
            (Action::SendUnicast(packet), _) => {
                let Some(unicast) = &self.unicast else { return };
                self.note_sending(now, unicast.send(&packet));
            }
            (Action::Decapsulated(packet), _) => {
                let Some(tunnel) = tunnel else { return };
                self.note_sending(now, tunnel.device.tun.write(&packet));
            }
            (Action::Tell(link, notice), _) => self.tell(now, link, notice),
            (Action::LacksBidir(link, neighbor), _) => self.warn_of_sparse_neighbor(now, link, neighbor),
            (Action::SetJoined(tree, root), _) => {
                if let Some(vpn) = &self.routes.vpn {
                    vpn.set_tree(tree, root);
                }
            }
            (Action::SetMembership(interface, group, demand), Some(proxy)) => {
                if let Some(id) = port_of(Some(interface)) {
                    proxy.set_pim_membership(id, group, demand);
                }
            }
            (Action::SetInput { channel, former, input }, Some(proxy)) => {
                for (interface, is_input) in [(former, false), (input, true)] {
                    if let Some(id) = port_of(interface) {
                        proxy.set_rpf_interface(id, channel, is_input);
                    }
                }
            }
            // The kernel may have the last process's route.
            (Action::ExpectData(_), _) if self.has_saved_flows => {}
            (Action::ExpectData(channel), Some(proxy)) => proxy.expect_flow(channel),
            (Action::SetRegistered(channel, is_registered), Some(proxy)) => {
                proxy.set_registered(channel, is_registered);
            }
            (_, None) => {}
        }
    }

    fn note_sending(&mut self, now: Time, outcome: io::Result<()>) {
        let Err(error) = outcome else { return };
        self.send_failures += 1;
        // Netlink is about to say that the link has gone.
        let is_gone = matches!(error.raw_os_error(), Some(libc::ENETDOWN | libc::ENXIO | libc::ENOBUFS));
        if !is_gone && self.log.allows(now, Topic::Device) {
            warn!("cannot send PIM over {}: {error}", self.id.family);
        }
    }

    fn warn_of_sparse_neighbor(&mut self, now: Time, link: LinkId, neighbor: IpAddr) {
        if let Some(end) = self.links.get(&link)
            && self.log.allows(now, Topic::Device)
        {
            let interface = Escaped(&end.link.name);
            warn!(%interface, %neighbor, "{interface}: {neighbor} does not run BIDIR-PIM, and may make its groups loop");
        }
    }

    fn tell(&mut self, now: Time, link: LinkId, notice: Notice) {
        if let (Some(vpn), Notice::NeighborUp(_)) = (&self.routes.vpn, notice) {
            vpn.tell_of_neighbor(link.0);
        }
        let Some(end) = self.links.get(&link) else { return };
        let name = &end.link.name;
        events::publish(&Event::OnInterface(name, self.id.family, InterfaceEvent::Pim(notice)));
        if !self.log.allows(now, Topic::Pim(link, std::mem::discriminant(&notice))) {
            return;
        }
        let interface = Escaped(name);
        match notice {
            Notice::NeighborUp(neighbor) => info!(%interface, %neighbor, "{interface}: {neighbor} is a PIM neighbour"),
            Notice::NeighborDown(neighbor) => {
                warn!(%interface, %neighbor, "{interface}: the PIM neighbour {neighbor} is gone");
            }
            Notice::Dr(Some(dr)) => info!(%interface, %dr, "{interface}: {dr} is the DR"),
            Notice::Dr(None) => info!(%interface, "{interface}: we are the DR for {} again", self.id.family),
        }
    }

    pub fn status(&self, links: &Links) -> PimTableStatus {
        let router = self.router.status(&self.routes);
        let indexes = self.routes.links().into_iter();
        PimTableStatus {
            id: self.id,
            vrf: self.vrf.as_ref().map(|(_, name)| name.clone()),
            register_device: device_name(self.id.vrf),
            link_names: indexes
                .filter_map(|index| Some((index, links.get(index)?.name.clone())))
                .collect(),
            send_failures: self.send_failures,
            router,
        }
    }
}
