//! Each type of inclusive tunnel, with two VPNs whose sources and groups have the same addresses.

use std::net::IpAddr;

use crate::prelude::*;

const UDP: u8 = 17;
const GRE: u8 = 47;

#[apply(both_families)]
fn ingress_replication_keeps_vpns_apart(core: Family) {
    follows_viewers_and_keeps_vpns_apart(core, TunnelType::IngressReplication);
}

#[apply(both_families)]
fn pim_ssm_keeps_vpns_apart(core: Family) {
    follows_viewers_and_keeps_vpns_apart(core, TunnelType::PimSsm);
}

#[apply(both_families)]
fn pim_sm_keeps_vpns_apart(core: Family) {
    follows_viewers_and_keeps_vpns_apart(core, TunnelType::PimSm);
}

/// A source-specific and an any-source flow of each family, from the first PE's site to the second's.
struct Audience {
    streams: Vec<Stream>,
    site: Tap,
    link: Link,
}

impl Audience {
    fn new(net: &Backbone, vpn: Vpn) -> Self {
        let groups = Family::BOTH.map(|family| [family.ssm_group(1), family.group(1)]).concat();
        let link = net.pes[1].customer(vpn).clone();
        let streams = groups.into_iter().map(|group| net.pes[0].broadcast(vpn, group)).collect();
        Self { streams, site: Tap::on(&link.host), link }
    }

    fn watch(&self) -> Vec<Viewer> {
        let is_ssm = |group: IpAddr| group == Family::of(group).ssm_group(1);
        let join = |&Stream { source, group, .. }: &Stream| {
            if is_ssm(group) { self.link.join_source(source, group) } else { self.link.join(group) }
        };
        let viewers: Vec<_> = self.streams.iter().map(join).collect();
        viewers.iter().zip(&self.streams).for_each(|(viewer, stream)| viewer.expect_stream(stream));
        viewers
    }

    fn reaches(&self, tap: &Tap) -> bool {
        self.streams.iter().any(|stream| !tap.numbers(stream).is_empty())
    }

    /// Returns when datagrams that were sent later have arrived.
    fn let_time_pass(&self) {
        self.streams[0].wait_for_more(5);
        self.streams.iter().for_each(|stream| self.site.expect_stream(stream));
    }
}

fn follows_viewers_and_keeps_vpns_apart(core: Family, kind: TunnelType) {
    let net = Backbone::build();
    let _daemons = net.start(core, |config| config.inclusive(kind));
    let idle = &net.pes[2];
    let (idle_pe, idle_sites) = (Tap::on(&idle.host), Vpn::BOTH.map(|vpn| Tap::on(&idle.customer(vpn).host)));
    let [red, blue] = Vpn::BOTH.map(|vpn| Audience::new(&net, vpn));

    let red_viewers = red.watch();
    red.let_time_pass();
    assert!(!blue.reaches(&blue.site), "a join in one VPN draws the other's stream");
    for customers in Family::BOTH {
        expect_tunnel(&idle_pe, core, kind, customers);
    }

    let _blue_viewers = blue.watch();
    let blue_site = blue.site.henceforth();
    red_viewers.into_iter().for_each(Viewer::leave);
    eventually("the streams that were left stop", || {
        let site = red.site.henceforth();
        blue.let_time_pass();
        !red.reaches(&site)
    });
    blue.streams.iter().for_each(|stream| blue_site.expect_unbroken(stream));

    assert!(!red.reaches(&blue.site) && !blue.reaches(&red.site), "a packet crossed between the VPNs");
    assert!(!idle_sites.iter().any(|site| red.reaches(site) || blue.reaches(site)), "a site without viewers is served");
}

/// The red VPN's tunnel brings that family's flows even to the third PE, which has no viewers.
fn expect_tunnel(third_pe: &Tap, core: Family, kind: TunnelType, customers: Family) {
    let (destination, protocol) = match kind.inclusive_group(core, Vpn::Red, customers) {
        Some(group) => (group, GRE),
        None => (Backbone::core_address(core, 3), UDP),
    };
    // The outer IP header, and then GRE, or UDP and one label.
    let inner = core.pick(20, 40) + if protocol == GRE { 4 } else { 12 };
    let is_tunnelled = |packet: &wire::Packet| {
        (packet.source, packet.destination) == (Backbone::core_address(core, 1), destination)
            && packet.bytes[core.pick(9, 6)] == protocol
            && packet.bytes[inner] >> 4 == customers.pick(4, 6)
    };
    eventually(&format!("{customers:?} is tunnelled to {destination}"), || !third_pe.packets(is_tunnelled).is_empty());
}
