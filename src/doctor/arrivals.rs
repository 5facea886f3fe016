//! Follows each wanted stream from the wire to the kernel's route.

use mcastd_config::{Family, Version};

use super::evidence::{ENOUGH_PACKETS, Evidence, is_for_discovery};
use super::{Finding, SHOWN_OF_A_KIND, note, problem, versions};
use crate::membership::FilterMode;
use crate::proxy::{Barrier, Channel};
use crate::state::{LinkStatus, PortStatus, RouteRow, Sighting, SubscriptionRow};
use crate::text::short_list;
use crate::wire::ip::is_link_local;

/// The value of `rp_filter` for strict reverse-path forwarding (RFC 3704).
const STRICT: u32 = 1;

pub(super) fn examine(evidence: &Evidence<'_>) -> Vec<Finding> {
    let mut findings = Vec::new();
    for port in evidence.running_ports() {
        let Some(link) = evidence.snapshot.status.link(&port.name) else {
            continue;
        };
        findings.extend(for_static_routes(evidence, port, link));
        if port.is_upstream() || port.is_static() {
            findings.extend(from_upstream(evidence, port, link));
        } else if port.downstream().is_some_and(|lan| lan.forwards) {
            findings.extend(from_lan(evidence, port, link));
        }
    }
    findings
}

/// What has become of one membership of an upstream.
enum Fate {
    Fine,
    Stopped(Finding),
    Silent,
}

fn from_upstream(evidence: &Evidence<'_>, port: &PortStatus, link: &LinkStatus) -> Vec<Finding> {
    let mut findings = Vec::new();
    let mut silent = Vec::new();
    for row in evidence.snapshot.subscriptions_of(port.id) {
        match fate(evidence, port, link, row) {
            Fate::Fine => {}
            Fate::Stopped(finding) => findings.push(finding),
            Fate::Silent => silent.push(row),
        }
    }
    findings.truncate(SHOWN_OF_A_KIND);
    if !silent.is_empty() {
        findings.push(no_data(evidence, port, link, &silent));
    }
    let is_untried = findings.is_empty() && port.is_upstream() && !evidence.delivers(port);
    if link.rp_filter == STRICT && port.family() == Family::Ipv4 && is_untried {
        let cause = format!(
            "{}: rp_filter=1 drops every source that is not routed through it",
            port.name
        );
        findings.push(note(cause, lift_filter(link)));
    }
    findings
}

fn fate(evidence: &Evidence<'_>, port: &PortStatus, link: &LinkStatus, row: &SubscriptionRow) -> Fate {
    if let Some(fate) = fate_in_routing(evidence, row) {
        return fate;
    }
    let mut arrivals = evidence.arrivals_on(port, row.group);
    if let Some(sighting) = arrivals.find(|sighting| is_wanted_stream(row, sighting)) {
        return Fate::Stopped(unrouted(evidence, link, sighting));
    }
    if row.filter.mode == FilterMode::Exclude && evidence.is_local_talk(row.group) {
        return Fate::Fine;
    }
    if let Some(sighting) = stream_elsewhere(evidence, row) {
        return Fate::Stopped(match upstream_reached_by(evidence, port, sighting) {
            Some(other) => unrouted(evidence, other, sighting),
            None => misdirected(link, sighting),
        });
    }
    let is_sent_by_a_lan = evidence
        .arrivals(row.group)
        .any(|sighting| row.filter.admits(sighting.channel.source) && evidence.arrives_on_a_lan(sighting.channel));
    if is_sent_by_a_lan { Fate::Fine } else { Fate::Silent }
}

fn is_wanted_stream(row: &SubscriptionRow, sighting: &Sighting) -> bool {
    row.filter.admits(sighting.channel.source) && sighting.packets >= ENOUGH_PACKETS
}

/// `None` if no route has counted packets that the membership wants.
fn fate_in_routing(evidence: &Evidence<'_>, row: &SubscriptionRow) -> Option<Fate> {
    // A stream from another LAN is an answer to a join too, but what a viewer's own LAN sends is none.
    let may_feed = |route: &RouteRow| {
        row.has_local_member || row.is_static || row.members.iter().any(|(member, _)| *member != route.input)
    };
    let routes: Vec<_> = evidence
        .routes_of(row.group)
        .filter(|route| row.filter.admits(route.channel.source) && may_feed(route))
        .collect();
    if routes.iter().any(|route| route.barrier.is_none()) {
        return Some(Fate::Fine);
    }
    let route = routes.first()?;
    let input = evidence.snapshot.status.port_name(route.input);
    Some(Fate::Stopped(barred(input, route.channel, route.barrier?)))
}

/// For a stream that arrives on its upstream, and that no route takes from there.
fn unrouted(evidence: &Evidence<'_>, link: &LinkStatus, sighting: &Sighting) -> Finding {
    if sighting.is_source_refused || !evidence.has_reached_routing(sighting.channel) {
        return dropped_early(link, sighting);
    }
    problem(
        format!("{}, but is expected from another interface", arrives(link, sighting)),
        "check `source-prefix`, `accepted-source` and `priority`",
    )
}

/// The best place other than a LAN at which a wanted stream arrives.
fn stream_elsewhere<'a>(evidence: &Evidence<'a>, row: &SubscriptionRow) -> Option<&'a Sighting> {
    let status = &evidence.snapshot.status;
    evidence
        .arrivals(row.group)
        .filter(|sighting| is_wanted_stream(row, sighting) && !evidence.arrives_on_a_lan(sighting.channel))
        .min_by_key(|sighting| {
            // A tagged stream is seen untagged too, if its VLAN has an interface.
            let is_tagged = sighting.vlan.is_some();
            let is_unlisted = status.link(&sighting.link).is_none();
            (is_tagged, is_unlisted)
        })
}

/// The link on which the stream was seen, if that is an upstream in the same table as `port`.
fn upstream_reached_by<'a>(evidence: &Evidence<'a>, port: &PortStatus, sighting: &Sighting) -> Option<&'a LinkStatus> {
    evidence
        .running_ports()
        .filter(|other| other.is_upstream() && other.table == port.table)
        .filter_map(|other| evidence.snapshot.status.link(&other.name))
        .find(|link| link.index == sighting.index && sighting.vlan.is_none())
}

/// Streams that a LAN sends, and that viewers elsewhere want.
fn from_lan(evidence: &Evidence<'_>, lan: &PortStatus, link: &LinkStatus) -> Vec<Finding> {
    let wanted = evidence
        .running_ports()
        .filter(|other| other.table == lan.table && other.id != lan.id)
        .flat_map(|other| evidence.snapshot.groups_of(other.id))
        .filter(|row| !is_for_discovery(row.group));
    let mut findings = Vec::new();
    for row in wanted {
        for sighting in evidence.arrivals_on(lan, row.group) {
            let is_wanted = sighting.packets >= ENOUGH_PACKETS && row.filter().admits(sighting.channel.source);
            if is_wanted && !evidence.has_reached_routing(sighting.channel) {
                findings.push(dropped_early(link, sighting));
            }
        }
    }
    findings.truncate(SHOWN_OF_A_KIND);
    findings
}

/// Streams that a static route would take, if they reached it.
fn for_static_routes(evidence: &Evidence<'_>, port: &PortStatus, link: &LinkStatus) -> Vec<Finding> {
    let has_route = |Channel { source, group }: Channel| {
        let mut routes = port.static_routes.iter();
        routes
            .any(|(sources, groups)| groups.contains(&group) && sources.is_none_or(|sources| sources.contains(&source)))
    };
    evidence
        .all_arrivals_on(link)
        .filter(|sighting| sighting.packets >= ENOUGH_PACKETS && has_route(sighting.channel))
        .filter(|sighting| !Family::is_link_local_group(sighting.channel.group))
        .filter(|sighting| !evidence.has_reached_routing(sighting.channel))
        .map(|sighting| dropped_early(link, sighting))
        .take(SHOWN_OF_A_KIND)
        .collect()
}

fn arrives(link: &LinkStatus, sighting: &Sighting) -> String {
    format!(
        "{}: {} from {} arrives",
        link.name, sighting.channel.group, sighting.channel.source
    )
}

fn lift_filter(link: &LinkStatus) -> String {
    let settings = format!(
        "net.ipv4.conf.all.rp_filter=0 net/ipv4/conf/{}/rp_filter=0",
        link.kernel_name
    );
    format!("run `sysctl -w {settings}`, or route the source through {}", link.name)
}

pub(super) fn dropped_early(link: &LinkStatus, sighting: &Sighting) -> Finding {
    let arrives = arrives(link, sighting);
    match (sighting.is_source_refused, link.rp_filter) {
        (false, _) => problem(
            format!("{arrives}, but is dropped before routing"),
            "let it pass the firewall's ingress and prerouting chains",
        ),
        (true, 0) => problem(
            format!("{arrives}, but the kernel takes that source for one of its own, or for no host's"),
            "give the sender and this box different unicast addresses",
        ),
        (true, filtering) => problem(
            format!("{arrives}, but rp_filter={filtering} drops it"),
            lift_filter(link),
        ),
    }
}

fn misdirected(upstream: &LinkStatus, sighting: &Sighting) -> Finding {
    let Channel { source, group } = sighting.channel;
    let link = &sighting.link;
    let name = &upstream.name;
    match sighting.vlan {
        Some(vlan) => problem(
            format!("{name}: joined {group}, but it arrives from {source} in VLAN {vlan} of {link}"),
            format!("run `ip link add link {link} name iptv up type vlan id {vlan}`, and make iptv the upstream"),
        ),
        None => problem(
            format!("{name}: joined {group}, but it arrives from {source} on {link}"),
            format!("make {link} the upstream, or the bridge that it is a port of"),
        ),
    }
}

fn barred(input: &str, Channel { source, group }: Channel, barrier: Barrier) -> Finding {
    let (why, remedy) = match barrier {
        Barrier::Boundary => (
            "the group is inside the boundary",
            "change `boundary` or `default-boundary`",
        ),
        Barrier::SourceNotAccepted if is_link_local(source) => (
            "the source is link-local, and no router may forward it",
            "give the sender a routable address",
        ),
        Barrier::SourceNotAccepted => ("the source is not accepted", "add it to `accepted-source`"),
        Barrier::NoUpstreamServesIt => ("no upstream serves that source", "add it to a `source-prefix`"),
        Barrier::RpfCheck => (
            "PIM expects it on another interface",
            "correct the unicast route to the source, or to the RP",
        ),
        Barrier::NoStaticRoute => (
            "no static route takes it from there",
            "add a `route` to `static-multicast`",
        ),
    };
    problem(format!("{input}: {group} from {source} arrives, but {why}"), remedy).if_serious(!is_for_discovery(group))
}

fn no_data(evidence: &Evidence<'_>, port: &PortStatus, link: &LinkStatus, rows: &[&SubscriptionRow]) -> Finding {
    let groups = short_list(rows.iter().map(|row| row.group), SHOWN_OF_A_KIND);
    let cause = format!("{}: joined {groups}, but no data arrives", port.name);
    let names_sources = rows.iter().any(|row| row.filter.mode == FilterMode::Include);
    if port.version < Version::V3 && names_sources {
        let version = port.version.label(port.family());
        return problem(
            cause,
            format!("{version} cannot name the sources; use the newest version, if the provider does"),
        );
    }
    if evidence.delivers(port) {
        // Devices join groups of their own, to which nobody may be sending.
        let remedy = "other streams arrive, so if this is a channel, check its group and source addresses";
        return problem(cause, remedy).if_serious(names_sources);
    }
    if let Some((reason, remedy)) = versions::ignored_on_upstream(port, link) {
        return problem(format!("{cause}: {reason}"), remedy);
    }
    if port.address.is_some_and(|address| address.is_unspecified()) {
        return problem(
            cause,
            "our reports have no source address; give the interface one, or set `sender-source-address`",
        );
    }
    problem(
        cause,
        "check the group and source addresses, and whether the provider needs another version or VLAN",
    )
}
