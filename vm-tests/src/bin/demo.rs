//! A proxy whose viewer changes channel, a stream that crosses a network without multicast, and one that falls back.

use mcastd_vm_tests::amt::{GatewayConfig, Internet, native_first};
use mcastd_vm_tests::{Daemon, Edge, Family, Launch, Signal, Stream, Tap, Viewer, eventually};

/// One second of a stream.
const DATAGRAMS: usize = 25;

fn main() {
    proxy();
    tunnel();
    fallback();
    println!("The namespaces end with this program.");
}

fn proxy() {
    println!("== IGMP and MLD proxy ==\n");
    println!("provider -- wan [router] lan  -- tv1");
    println!("                         lan2 -- tv3\n");
    let edge = Edge::build();
    let arguments = ["--upstream", "wan", "--downstream", "lan", "--downstream", "lan2"];
    println!("router$ mcastd run {}\n", arguments.join(" "));
    let mut daemon = Launch::with_arguments(&edge.router, &arguments).start();

    let groups = [Family::Ipv4.group(1), Family::Ipv4.group(2), Family::Ipv6.ssm_group(1)];
    let [news, sport, film] = groups.map(|group| edge.broadcast(group));
    println!("The provider sends news {news}, sport {sport} and a film {film}.");
    println!("tv1 joins the news, and tv3 the film.");
    let tv1 = edge.tv1.join(news.group);
    let tv3 = edge.tv3.join_source(film.source, film.group);
    watch("tv1", &tv1, &news);
    watch("tv3", &tv3, &film);
    show("router", &daemon, &["show"]);

    println!("tv1 changes to sport.");
    tv1.leave();
    let tv1 = edge.tv1.join(sport.group);
    let since_the_change = edge.lan.henceforth();
    watch("tv1", &tv1, &sport);
    watch("tv3", &tv3, &film);
    println!(
        "  datagrams of the news on tv1's LAN since the change: {}",
        since_the_change.numbers(&news).len()
    );
    show("router", &daemon, &["show", "routes"]);

    let status = daemon.stop(Signal::SIGTERM);
    let routes: usize = Family::BOTH.map(|family| edge.router.routes(family).len()).iter().sum();
    println!("mcastd has stopped ({status}) and left {routes} routes.");
    assert!(status.success() && routes == 0);
}

fn tunnel() {
    println!("\n== AMT ==\n");
    println!("provider -- [relay] -- transit -- [gateway] -- tv\n");
    let net = Internet::build();
    let anycast = Internet::anycast(Family::Ipv4, 1);
    let transit = Tap::on(&net.transit);
    let [news, film] = Family::BOTH.map(|family| net.broadcast(family.ssm_group(1)));
    println!("The provider sends news {news} and a film {film}.");
    println!("transit routes unicast only. The gateway finds the relay at the anycast address {anycast}.");
    let relay = net.start_relay(Internet::relay_config());
    let gateway = net.start_gateway(GatewayConfig::discovering(anycast).serving("lan"));

    println!("tv joins both.");
    let viewers = [&news, &film].map(|stream| net.tv.join_source(stream.source, stream.group));
    watch("tv", &viewers[0], &news);
    watch("tv", &viewers[1], &film);
    let native = transit.numbers(&news).len() + transit.numbers(&film).len();
    let tunnelled = transit
        .packets(|packet| packet.destination == Internet::gateway_address(Family::Ipv4))
        .len();
    println!("  transit has seen {native} of them as multicast, and {tunnelled} unicast packets for the gateway");
    assert_eq!(native, 0);
    show("relay", &relay, &["show", "amt"]);
    show("gateway", &gateway, &["show", "amt"]);
}

fn fallback() {
    println!("\n== Native first ==\n");
    println!("provider -- [relay] -- transit -- amt0 [home] lan -- tv");
    println!("                native provider -- wan\n");
    let net = Internet::build();
    let provider = net.plug_native_provider();
    let _relay = net.start_relay(Internet::relay_config());
    let home = net.start_gateway(native_first(
        Family::Ipv4,
        Internet::relay_address(Family::Ipv4, 1),
        1.0,
    ));
    let tunnelled = net.broadcast(Family::Ipv4.ssm_group(1));
    let send_natively = || provider.stream(tunnelled.source, tunnelled.group);
    let native = send_natively();
    let screen = Tap::on(&net.tv.host);
    println!("Both providers have the channel {native}, and wan has `silence-timeout: 1`.");
    let viewer = net.tv.join_source(native.source, native.group);
    watch("tv", &viewer, &native);
    show("home", &home, &["show", "routes"]);

    println!("The native path is cut, while its link stays up.");
    let cut = screen.henceforth();
    let last_native = screen
        .packets(|packet| packet.number_in(&native).is_some())
        .pop()
        .unwrap()
        .time;
    drop(native);
    watch("tv", &viewer, &tunnelled);
    let first_tunnelled = cut.packets(|packet| packet.number_in(&tunnelled).is_some())[0].time;
    println!(
        "  the picture went on through the tunnel after {:.1?}",
        first_tunnelled.saturating_sub(last_native)
    );
    show("home", &home, &["show", "routes"]);

    println!("The native path is mended.");
    let native = send_natively();
    watch("tv", &viewer, &native);
    show("home", &home, &["show", "routes"]);
}

fn watch(name: &str, viewer: &Viewer, stream: &Stream) {
    eventually(&format!("{name} gets {stream}"), || {
        viewer.numbers(stream).len() >= DATAGRAMS
    });
    let numbers = viewer.numbers(stream);
    let count = numbers.len();
    let first = numbers[0];
    let last = numbers[numbers.len() - 1];
    println!(
        "  {name} has received {count} datagrams of {}, numbered {first} to {last}",
        stream.group
    );
}

fn show(host: &str, daemon: &Daemon, words: &[&str]) {
    println!("\n{host}$ mcastd {}\n{}", words.join(" "), daemon.output(words));
}
