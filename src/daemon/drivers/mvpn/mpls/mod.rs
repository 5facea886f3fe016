//! mLDP, RSVP-TE and BIER, joined to their sockets and to the kernel's routes and neighbours.

mod sockets;
mod underlay;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::Context;

use ipnet::IpNet;
use mcastd_config::Family;
use mcastd_netlink::{Link, Links};
use socket2::Socket;

use self::sockets::LinkSockets;
use self::underlay::KernelUnderlay;
use super::core::Core;
use super::error::Error;
use super::sessions::{Protocol, Sessions};
use crate::daemon::kernel::store::{Kept, Store};
use crate::daemon::management::events;
use crate::daemon::management::log::RateLimit;
use crate::datapath::{Ingress, Receiver, open_frame_socket};
use crate::mpls::{Action, ConnectionId, CoreLink, CoreLinks, LOWEST_LABEL, Ldp, Mpls};
use crate::state::event::Event;
use crate::time::Time;
use crate::tunnel::{Branches, Dispositions};
use crate::wire::ip::is_ipv6_link_local;

impl Protocol for Ldp {
    type Id = ConnectionId;
    const PORT: u16 = crate::wire::ldp::PORT;
    /// For neighbours that check it (RFC 6720).
    const HOP_LIMIT: Option<u32> = Some(255);

    /// A neighbour that hears our Hello may connect before its own comes, and would back off if refused.
    fn is_early(&self, from: IpAddr) -> bool {
        !self.has_heard(from)
    }

    fn on_accepted(&mut self, now: Time, from: IpAddr) -> Option<ConnectionId> {
        self.on_accepted(now, from)
    }

    fn on_connected(&mut self, _: Time, id: ConnectionId) {
        self.on_connected(id);
    }

    fn on_closed(&mut self, now: Time, id: ConnectionId, reason: String) {
        self.on_closed(now, id, reason);
    }

    fn on_bytes(&mut self, now: Time, id: ConnectionId, bytes: &[u8]) {
        self.on_bytes(now, id, bytes);
    }

    fn output(&mut self, id: ConnectionId) -> Vec<u8> {
        self.output(id)
    }
}

struct FrameSocket {
    /// The thread ends when this is dropped.
    receiver: Option<Receiver>,
    socket: Arc<Socket>,
    /// What arrives during a restart waits in the socket.
    _kept: Kept,
}

/// Which of the data path's tables a round has changed.
#[derive(Default)]
pub(super) struct Changes {
    pub branches: bool,
    pub dispositions: bool,
}

pub(super) struct MplsDriver {
    sessions: Sessions<Ldp>,
    hellos: LinkSockets,
    rsvp: LinkSockets,
    frames: Option<FrameSocket>,
    underlay: KernelUnderlay,
    pub core_links: Arc<BTreeSet<u32>>,
    pub branches: Branches,
    pub dispositions: Dispositions,
}

fn check_link<'a>(name: &str, links: &'a Links) -> Result<Option<&'a Link>, Error> {
    match links.named(name) {
        Some(link) if !link.ethernet || link.vrf_table.is_some() => Err(Error::UnfitForMpls { link: name.to_owned() }),
        link => Ok(link),
    }
}

fn core_link(link: &Link, family: Family) -> CoreLink {
    let usable = link
        .addresses
        .iter()
        .filter(|address| !address.tentative && Family::of(address.local) == family);
    let mut addresses: Vec<_> = usable.map(|address| address.local).collect();
    addresses.sort_by_key(|&address| is_ipv6_link_local(address));
    CoreLink {
        index: link.index,
        is_running: link.running,
        mtu: link.mtu.try_into().unwrap_or(u16::MAX),
        addresses,
    }
}

impl MplsDriver {
    pub fn new() -> Self {
        Self {
            sessions: Sessions::new(),
            hellos: LinkSockets::for_hellos(),
            rsvp: LinkSockets::for_rsvp(),
            frames: None,
            underlay: KernelUnderlay::default(),
            core_links: Arc::default(),
            branches: Branches::default(),
            dispositions: Dispositions::default(),
        }
    }

    /// Makes whatever socket is missing. Returns what failed.
    pub fn follow_links(
        &mut self,
        now: Time,
        logic: &mut Mpls,
        family: Family,
        links: &Links,
        store: &mut Store,
    ) -> Vec<Error> {
        let mut faults = Vec::new();
        let mut core_links = CoreLinks::new();
        for name in BTreeSet::from_iter(logic.settings().interfaces()) {
            match check_link(name, links) {
                Ok(Some(link)) => {
                    core_links.insert(name.clone(), core_link(link, family));
                }
                Ok(None) => {}
                Err(error) => faults.push(error),
            }
        }
        self.core_links = Arc::new(core_links.values().map(|link| link.index).collect());

        self.underlay.on_link_change();

        // Before a socket closes.
        for action in logic.rsvp.take_messages() {
            if let Action::Rsvp(hop, packet) = action {
                self.rsvp.send_rsvp(hop, &packet);
            }
        }
        let settings = logic.settings();
        let present = |names: Option<&Vec<String>>| -> Vec<&Link> {
            let Some(names) = names else { return Vec::new() };
            let named = names.iter().filter_map(|name| core_links.get(name));
            named.filter_map(|link| links.get(link.index)).collect()
        };
        let of_ldp = present(settings.ldp.as_ref().map(|ldp| &ldp.interfaces));
        for (link, error) in self.hellos.follow(family, &of_ldp) {
            faults.push(Error::LdpPort { place: link, error });
        }
        let of_rsvp = present(settings.rsvp.as_ref().map(|rsvp| &rsvp.interfaces));
        for (link, error) in self.rsvp.follow(family, &of_rsvp) {
            faults.push(Error::RsvpSocket { link, error });
        }
        if let Err(fault) = self.listen(settings.ldp.as_ref()) {
            faults.push(fault);
        }
        let has_interfaces = settings.interfaces().next().is_some();
        if let Err(fault) = self.provide_frame_socket(has_interfaces, store) {
            faults.push(fault);
        }
        logic.set_links(now, core_links);
        faults
    }

    fn listen(&mut self, settings: Option<&mcastd_config::Ldp>) -> Result<(), Error> {
        let Some(settings) = settings else {
            self.sessions.stop_listening();
            return Ok(());
        };
        let local = settings.transport_address;
        let keys = settings
            .neighbors
            .iter()
            .filter_map(|neighbor| Some((neighbor.address, neighbor.key.clone()?)));
        self.sessions
            .listen(local, keys.collect())
            .map_err(|error| Error::LdpPort {
                place: local.to_string(),
                error,
            })
    }

    fn provide_frame_socket(&mut self, is_wanted: bool, store: &mut Store) -> Result<(), Error> {
        if !is_wanted {
            self.frames = None;
        } else if self.frames.is_none() {
            let open = || open_frame_socket(LOWEST_LABEL);
            let (socket, kept) = store
                .obtain("mvpn-frames".to_owned(), |descriptor| Some(descriptor.into()), open)
                .map_err(Error::FrameSocket)?;
            self.frames = Some(FrameSocket {
                receiver: None,
                socket: Arc::new(socket),
                _kept: kept,
            });
        }
        Ok(())
    }

    pub fn start_receiving(&mut self, core: &Core) -> Result<(), Error> {
        if let Some(frames) = &mut self.frames
            && frames.receiver.is_none()
        {
            let socket = Arc::clone(&frames.socket);
            frames.receiver = Some(Ingress::spawn_for_frames(socket, &core.table, core.meters.clone())?);
        }
        Ok(())
    }

    pub fn on_core_route(&mut self, prefix: IpNet) {
        self.underlay.on_route(prefix);
    }

    pub fn doubt_underlay(&mut self) {
        self.underlay.doubt();
    }

    pub fn unresolved_neighbors(&self) -> impl Iterator<Item = Error> {
        self.underlay
            .unresolved()
            .iter()
            .map(|hop| Error::Unresolved(hop.address))
    }

    pub fn poll(&mut self, context: &mut Context<'_>, now: Time, logic: &mut Mpls, buffer: &mut [u8]) -> bool {
        // First, since a connection is refused unless its Hello has been heard.
        let hear_hello = |link, source, datagram: &[u8]| logic.ldp.on_hello(now, link, source, datagram);
        let mut is_busy = self.hellos.poll_hellos(context, buffer, hear_hello);
        is_busy |= self.sessions.poll(context, now, &mut logic.ldp, buffer);
        is_busy |= self.rsvp.poll_rsvp(context, buffer, |link, message| {
            logic.rsvp.on_message(now, link, message);
        });
        is_busy
    }

    pub fn deadline(&self) -> Option<Time> {
        self.underlay.deadline()
    }

    /// Takes the new tables. The other actions are for [`MplsDriver::execute`], once the data path has those.
    pub fn advance(&mut self, now: Time, logic: &mut Mpls) -> (Changes, Vec<Action>) {
        if self.underlay.check(now) {
            logic.on_underlay_change();
        }
        let mut changes = Changes::default();
        let mut messages = Vec::new();
        for action in logic.advance(now, &self.underlay) {
            match action {
                Action::SetBranches(branches) => (self.branches, changes.branches) = (branches, true),
                Action::SetDispositions(table) => (self.dispositions, changes.dispositions) = (table, true),
                message => messages.push(message),
            }
        }
        self.underlay.note_unresolved(now);
        (changes, messages)
    }

    pub fn execute(&mut self, now: Time, actions: Vec<Action>, logic: &mut Mpls, log: &mut RateLimit) {
        for action in actions {
            match action {
                Action::Hello(link, datagram) => self.hellos.send_hello(link, &datagram),
                Action::Rsvp(hop, packet) => self.rsvp.send_rsvp(hop, &packet),
                Action::Connect(id, neighbor) => {
                    if let Some(ldp) = &logic.settings().ldp {
                        self.sessions
                            .connect(id, ldp.transport_address, neighbor, ldp.key_of(neighbor).cloned());
                    }
                }
                Action::Close(id, last) => self.sessions.close(id, &last),
                Action::Tell(neighbor, reason) => {
                    let lsr_id = neighbor.lsr_id;
                    let reason = reason.as_deref();
                    events::publish(&Event::LdpNeighbor { lsr_id, reason });
                    log.tell_of_ldp_session(now, lsr_id, reason);
                }
                Action::SetBranches(_) | Action::SetDispositions(_) => {}
            }
        }
        self.sessions.write(&mut logic.ldp);
    }
}
