//! A provider, a router and two viewers, one of whom changes channel.

use mcastd_vm_tests::{Daemon, Edge, Family, Launch, Signal, Stream, Viewer, eventually};

/// One second of a stream.
const DATAGRAMS: usize = 25;

fn main() {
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
    let (tv1, tv3) = (edge.tv1.join(news.group), edge.tv3.join_source(film.source, film.group));
    watch("tv1", &tv1, &news);
    watch("tv3", &tv3, &film);
    show(&daemon, &["show"]);

    println!("tv1 changes to sport.");
    tv1.leave();
    let tv1 = edge.tv1.join(sport.group);
    let since_the_change = edge.lan.henceforth();
    watch("tv1", &tv1, &sport);
    watch("tv3", &tv3, &film);
    println!("  datagrams of the news on tv1's LAN since the change: {}", since_the_change.numbers(&news).len());
    show(&daemon, &["show", "routes"]);

    let status = daemon.stop(Signal::SIGTERM);
    let routes: usize = Family::BOTH.map(|family| edge.router.routes(family).len()).iter().sum();
    println!("mcastd has stopped ({status}) and left {routes} routes. The namespaces end with this program.");
    assert!(status.success() && routes == 0);
}

fn watch(name: &str, viewer: &Viewer, stream: &Stream) {
    eventually(&format!("{name} gets {stream}"), || viewer.numbers(stream).len() >= DATAGRAMS);
    let numbers = viewer.numbers(stream);
    let (count, first, last) = (numbers.len(), numbers[0], numbers[numbers.len() - 1]);
    println!("  {name} has received {count} datagrams of {}, numbered {first} to {last}", stream.group);
}

fn show(daemon: &Daemon, words: &[&str]) {
    println!("\nrouter$ mcastd {}\n{}", words.join(" "), daemon.output(words));
}
