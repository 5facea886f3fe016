//! freeRtr as the P router and as a PE. It takes the hub's place, and the PEs' addresses move to their loopbacks.

use std::fmt::Write;

use crate::prelude::*;

/// freeRtr has to start, and then waits for seconds between its steps.
const SET_UP_TIME: Duration = Duration::from_secs(100);

/// The PE has the first address on its link, and the P router the second.
fn link_address(family: Family, pe: u32, host: u32) -> IpAddr {
    address(&family.pick(format!("10.9.{pe}.{host}"), format!("2001:db8:9::{pe}0{host}")))
}

fn mask(family: Family, host_bits: u32) -> IpAddr {
    match family {
        Family::Ipv4 => std::net::Ipv4Addr::from_bits(u32::MAX << host_bits).into(),
        Family::Ipv6 => std::net::Ipv6Addr::from_bits(u128::MAX << host_bits).into(),
    }
}

/// Routes between the first `count` PEs, with `protocol` on each link. `more` has the rest of its configuration, in
/// which the next link is a site's.
fn route_with_freertr(net: &Backbone, core: Family, count: usize, protocol: &str, more: &str) -> Option<FreeRtr> {
    let Some(classes) = FreeRtr::classes() else {
        eprintln!("skipped, since MCASTD_FREERTR does not name freeRtr's classes");
        return None;
    };
    let (name, version) = (core.name(), core.pick(4, 6));
    let mut config = "vrf definition core\n rd 1:1\n label-mode per-prefix\n exit\n".to_owned();
    for pe in &net.pes[..count] {
        let number = pe.number;
        let own = Backbone::core_address(core, number);
        let [near, far] = [1, 2].map(|host| link_address(core, number, host));
        pe.host.link("core").disable_offload();
        // Also the link-local address, since freeRtr takes no Hello from outside its subnet. Linux then cannot solicit.
        pe.host.ip(&format!(
            "address flush dev core
             address add {own} dev lo
             address add {near}/{} dev core
             neighbor add {far} lladdr 02:00:00:00:00:0{number} dev core
             route add default via {far}",
            core.pick(24, 120)
        ));
        let (subnet, host) = (mask(core, 8), mask(core, 0));
        let protocol = if protocol.is_empty() {
            String::new()
        } else {
            format!(" mpls {protocol}{version}\n")
        };
        write!(
            config,
            "interface ethernet{number}\n vrf forwarding core\n {name} address {far} {subnet}\n mpls enable\n{protocol} no shutdown\n exit\n\
             {name} route core {own} {host} {near}\n{name} mroute core {own} {host} {near}\n"
        )
        .unwrap();
    }
    net.hub.ip("link delete dev hub");
    let links = [1, 2, 3].map(|number| net.hub.link(&format!("p{number}")));
    Some(FreeRtr::start(&classes, &net.hub, &links, &(config + more)))
}

fn wait_for_streams(audience: &Audience) {
    wait_up_to(SET_UP_TIME, "every stream crosses freeRtr", || {
        let arrives = |stream| !audience.site.numbers(stream).is_empty();
        audience.streams.iter().all(arrives).then_some(())
    });
}

/// From the first PE to both others, so that the P router has to replicate, and then to one of them.
fn crosses(net: &Backbone, core: Family, adapt: impl Fn(PeConfig) -> PeConfig) {
    let _daemons = net.start(core, |config| {
        let is_sender = config.number() == 1;
        adapt(config.without(Blue).multicast("is-sender-site", is_sender))
    });
    let mut second = Audience::of_channel(net, Red, 1);
    let third = Tap::on(&net.pes[2].customer(Red).host);
    let _viewers = second.join();
    let join = |stream: &Stream| net.pes[2].customer(Red).join_source(stream.source, stream.group);
    let leaving: Vec<_> = second.streams.iter().map(join).collect();
    wait_for_streams(&second);
    wait_up_to(SET_UP_TIME, "the third site has them too", || {
        second
            .streams
            .iter()
            .all(|stream| !third.numbers(stream).is_empty())
            .then_some(())
    });

    second.site = second.site.henceforth();
    for viewer in leaving {
        viewer.leave();
    }
    eventually("they stop there", || {
        let third = third.henceforth();
        second.let_time_pass();
        !second.reaches(&third)
    });
    second.streams[0].wait_for_more(100);
    second.expect_whole();
}

fn crosses_with(protocol: &str, core: Family, adapt: impl Fn(PeConfig) -> PeConfig) {
    let net = Backbone::build();
    if let Some(_router) = route_with_freertr(&net, core, 3, protocol, "") {
        crosses(&net, core, adapt);
    }
}

#[apply(both_families)]
fn mldp_p2mp_crosses_a_p_router(core: Family) {
    crosses_with("ldp", core, |config| config.inclusive(MldpP2mp));
}

#[apply(scenario)]
fn selective_mldp_crosses_a_p_router() {
    crosses_with("ldp", Family::Ipv4, |config| {
        config.without_inclusive().selective(MldpP2mp, |_| json!({}))
    });
}

#[apply(scenario)]
fn mldp_mp2mp_crosses_a_p_router_that_is_its_root() {
    let root = link_address(Family::Ipv4, 1, 2).to_string();
    crosses_with("ldp", Family::Ipv4, |config| {
        let config = config.inclusive(MldpMp2mp).inclusive_leaf("mp2mp-root", root.as_str());
        config.inclusive_leaf("mp2mp-lsp-id", 7)
    });
}

#[apply(scenario)]
fn rsvp_te_crosses_a_p_router() {
    crosses_with("rsvp", Family::Ipv4, |config| config.inclusive(RsvpTeP2mp));
}

/// freeRtr sends to the address of a BGP session, which has to be on its link.
#[apply(scenario)]
fn bier_crosses_a_p_router_with_labels_from_bgp() {
    let core = Family::Ipv4;
    let mut bgp =
        format!("router bgp4 1\n vrf core\n address unicast\n local-as {AS}\n router-id 10.9.0.9\n bier 256 10 9 0\n");
    for number in 1..=3 {
        let update_source = format!("update-source ethernet{number}");
        for leaf in [
            &format!("remote-as {AS}"),
            &update_source,
            "bier",
            "route-reflector-client",
            "next-hop-self",
        ] {
            writeln!(bgp, " neighbor {} {leaf}", link_address(core, number, 1)).unwrap();
        }
    }
    let net = Backbone::build();
    let Some(_router) = route_with_freertr(&net, core, 3, "", &(bgp + " exit\n")) else {
        return;
    };
    crosses(&net, core, |config| {
        let number = config.number();
        let others = (1..=3).filter(|&other| other != number);
        let mut neighbors: Vec<_> = others
            .map(|other| json!({"address": link_address(core, other, 1)}))
            .collect();
        neighbors.push(json!({"address": link_address(core, number, 2), "bier": true}));
        let sub_domain = json!([{"id": 0, "bfr-id": number, "legacy-bitstring-length": 256}]);
        config
            .inclusive(Bier)
            .bgp("local-address", link_address(core, number, 1).to_string())
            .bgp("neighbor", neighbors)
            .protocol("bier", "sub-domain", sub_domain)
    });
}

/// freeRtr is a PE whose site is the third PE's host, and the first PE has the viewer.
fn comes_from_freertr(signaling: &str, announcements: &str, adapt: impl Fn(PeConfig) -> PeConfig) {
    let (core, net) = (Family::Ipv4, Backbone::build());
    let (own, pe) = (link_address(core, 1, 2), Backbone::core_address(core, 1));
    let site = net.pes[2].host.link("core");
    site.disable_offload();
    let more = format!(
        "vrf definition red\n rd 1:10\n rt4import {AS}:10\n rt4export {AS}:10\n mdt4 {signaling}\n exit
interface ethernet3\n vrf forwarding red\n ipv4 address 192.0.2.254 255.255.255.248\n ipv4 pim enable\n no shutdown\n exit
router bgp4 1\n vrf core\n address vpnuni mvpn\n local-as {AS}\n router-id 10.9.0.9
 neighbor {pe} remote-as {AS}\n neighbor {pe} update-source ethernet1\n neighbor {pe} send-community both
 neighbor {pe} pmsitun\n afi-vrf red enable\n afi-vrf red redistribute connected\n{announcements} exit\n"
    );
    let Some(_router) = route_with_freertr(&net, core, 1, "ldp", &more) else {
        return;
    };
    let config = PeConfig::new(core, 1)
        .without(Blue)
        .bgp("neighbor", json!([{"address": own}]));
    let _daemon = net.pes[0].start(adapt(config.multicast("is-sender-site", false)));
    let stream = site.stream(address("192.0.2.250"), core.ssm_group(1));
    let mut audience = Audience::at(net.pes[0].customer(Red), vec![stream]);
    let _viewers = audience.join();
    wait_for_streams(&audience);
    audience.site = audience.site.henceforth();
    audience.streams[0].wait_for_more(100);
    audience.expect_whole();
}

#[apply(scenario)]
fn a_freertr_pe_sends_by_in_band_signalling() {
    comes_from_freertr("mldp", "", PeConfig::in_band);
}

#[apply(scenario)]
fn a_freertr_pe_sends_on_a_selective_mldp_tunnel() {
    let group = Family::Ipv4.ssm_group(1);
    let announcements = format!(" afi-vrf red mvpn ethernet1\n afi-vrf red adv-sa {group} 192.0.2.250\n");
    comes_from_freertr("mvpn bgp4 1", &announcements, |config| {
        config.inclusive(MldpP2mp).multicast("require-route-import", false)
    });
}
