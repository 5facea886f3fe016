//! BGP sessions over real TCP.

use std::thread;

use mcastd_vm_tests::mvpn::bgp::{Author, Session, UPDATE, attribute, update};

use crate::prelude::*;

pub const HUB: u32 = 9;

/// Option 19, with its length.
fn is_signed(segment: &[u8]) -> bool {
    segment[20..usize::from(segment[12] >> 4) * 4]
        .windows(2)
        .any(|option| option == [19, 18])
}

#[apply(both_families)]
fn a_session_with_tcp_md5_needs_the_same_key_and_never_shows_it(core: Family) {
    let net = Backbone::build();
    let hub = Tap::on(&net.hub);
    let config = |number, key: &str| PeConfig::new(core, number).without(Blue).each_neighbor("password", key);
    let key = |pe: &Pe| if pe.number == 3 { "other secret" } else { "our secret" };
    let daemons = net
        .pes
        .each_ref()
        .map(|pe| pe.start(with_metrics(config(pe.number, key(pe)))));
    let mut audience = Audience::of_channel(&net, Red, 1);
    let _viewers = audience.watch();
    eventually("the kernel refuses the third PE's signature", || {
        let statistics = net.pes[0]
            .host
            .run("nstat", &["--ignore", "--noupdate", "TcpExtTCPMD5Failure"]);
        statistics.contains("TCPMD5Failure")
    });
    assert!(!daemons[0].shows("mvpn", &[&Backbone::core_address(core, 3).to_string(), "established"]));

    daemons[2].reload(config(3, "our secret"));
    audience.expect_destinations(&hub, |_| core_addresses(core, &[2, 3]));
    audience.expect_whole();
    let (protocol, header) = core.pick((9, 20), (6, 40));
    let is_tcp = |packet: &wire::Packet| {
        Family::of(packet.source) == core && i32::from(packet.bytes[protocol]) == libc::IPPROTO_TCP
    };
    // A port that nobody listens on yet has no key for its reset.
    let segments = hub.packets(|packet| is_tcp(packet) && packet.bytes[header + 13] & 4 == 0);
    assert!(!segments.is_empty() && segments.iter().all(|packet| is_signed(&packet.bytes[header..])));

    let daemon = &daemons[0];
    let doctor = text(&daemon.call(&["doctor"]).stdout).to_owned();
    let metrics = Scrape::of(&net.pes[0].host).0;
    for said in [
        daemon.state().to_string(),
        daemon.output(&["show", "mvpn"]),
        daemon.process.log(),
        doctor,
        metrics,
    ] {
        assert!(!said.contains("our secret"), "{said}");
    }
}

pub fn connect_from_hub(net: &Backbone, core: Family, pe: u32) -> Session {
    Session::connect(
        &net.hub,
        Backbone::core_address(core, HUB),
        Backbone::core_address(core, pe),
    )
}

#[apply(both_families)]
fn vpns_work_behind_a_route_reflector(core: Family) {
    let net = Backbone::build();
    net.give_hub_addresses(HUB);
    let daemons = net.start(core, |config| {
        config
            .neighbors(&[HUB])
            .each_neighbor("passive", true)
            .selective(IngressReplication, |_| json!({}))
    });
    let clients = [1, 2, 3].map(|pe| connect_from_hub(&net, core, pe).open(Author { core, number: HUB }));
    let clients = std::sync::Arc::new(std::sync::Mutex::new(clients));
    for (from, number) in (0..3).zip(1..) {
        let reader = Session(clients.lock().unwrap()[from].0.try_clone().unwrap());
        let clients = clients.clone();
        reader.0.set_read_timeout(None).unwrap();
        // It ends with its daemon. Like some real reflectors, it also sends each route back to its author.
        thread::spawn(move || {
            while let Ok((UPDATE, body)) = reader.receive() {
                let originator = attribute(0x80, 9, &[192, 0, 2, number]);
                let cluster = attribute(0x80, 10, &[9; 4]);
                let reflected = bgp::message(UPDATE, &update(&[&body[4..], &originator, &cluster].concat()));
                for client in &*clients.lock().unwrap() {
                    _ = std::io::Write::write_all(&mut &client.0, &reflected);
                }
            }
        });
    }
    let hub = Tap::on(&net.hub);
    let mut audience = Audience::new(&net, Red);
    let _viewers = audience.watch();
    audience.expect_destinations(&hub, |_| core_addresses(core, &[2]));
    audience.expect_whole();
    assert_has(
        &state::multicast(&daemons[0], Red, Family::Ipv6)["mcastd:status"],
        json!({"members": 2}),
    );
}

#[apply(both_families)]
fn strangers_bad_updates_and_too_many_routes_hurt_no_other_session(core: Family) {
    let net = Backbone::build();
    net.give_hub_addresses(HUB);
    let hub = Tap::on(&net.hub);
    let author = Author { core, number: HUB };
    let config = |number| PeConfig::new(core, number).without(Blue).neighbors(&[3 - number]);
    let [sender, _receiver] = [1, 2].map(|number| net.pes[number as usize - 1].start(config(number)));
    let mut audience = Audience::of_channel(&net, Red, 1);
    let _viewers = audience.watch();
    assert!(
        connect_from_hub(&net, core, 1).receive().is_err(),
        "a stranger is spoken to"
    );
    expect_counter(|| state::bgp(&sender), "/status/refused-connections", 1);

    let mock = json!({"address": author.address(), "passive": true, "max-prefixes": 3});
    sender.reload(config(1).bgp("neighbor", json!([{"address": Backbone::core_address(core, 2)}, mock])));
    let session = connect_from_hub(&net, core, 1).open(author);
    let memberships = Family::BOTH.map(|family| author.membership(Red, family, author.address(), 99));
    for route in &memberships {
        session.announce(route);
    }
    audience.expect_destinations(&hub, |_| core_addresses(core, &[2, HUB]));

    // RFC 7606 section 7.4: a MED of the wrong length withdraws the route, and the session stays.
    session.announce(&[&memberships[0][..], &attribute(0x80, 4, &[0; 3])].concat());
    audience.expect_destinations(&hub, |family| core_addresses(core, family.pick(&[2], &[2, HUB])));

    let announce_members = |vpn| {
        for number in 20..23 {
            session.announce(&Author { core, number }.membership(vpn, Family::Ipv4, author.address(), 99));
        }
    };
    announce_members(Blue);
    let status = || state::neighbor(&sender, author.address());
    assert_has(
        &expect_counter(status, "/foreign-routes", 3),
        json!({"session-state": "established", "routes-received": 1}),
    );
    announce_members(Red);
    assert_eq!(
        session.expect_notification(),
        [6, 1],
        "Cease, for the maximum number of prefixes"
    );
    audience.expect_destinations(&hub, |_| core_addresses(core, &[2]));
    audience.expect_whole();
    assert!(Diagnosis::of(&sender).names(&[&format!("no BGP session with {}", author.address())], "max-prefixes"));
}
