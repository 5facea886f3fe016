//! Follows each wanted stream from the wire to the kernel's route.

use mcastd_config::{Family, Version};

use super::evidence::{ENOUGH_PACKETS, Evidence, is_for_discovery};
use super::{Finding, SHOWN_OF_A_KIND, note, problem, versions};
use crate::cli::table::short_list;
use crate::membership::FilterMode;
use crate::proxy::{Barrier, Channel};
use crate::state::{LinkStatus, PortStatus, RouteRow, Sighting, SubscriptionRow};
use crate::wire::ip::is_link_local;

const STRICT: u32 = 1;

pub(super) fn examine(evidence: &Evidence<'_>) -> Vec<Finding> {
    let mut findings = Vec::new();
    for port in evidence.running_ports() {
        let Some(link) = evidence.snapshot.status.link(&port.name) else {
            continue;
        };
        if port.upstream().is_some() {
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
    let (mut findings, mut silent) = (Vec::new(), Vec::new());
    for row in evidence.snapshot.subscriptions.get(&port.id).into_iter().flatten() {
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
    let is_untried = findings.is_empty() && !evidence.delivers(port);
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
    let is_wanted = |channel: Channel| row.filter.admits(channel.source);
    let is_stream = |sighting: &&Sighting| is_wanted(sighting.channel) && sighting.packets >= ENOUGH_PACKETS;
    // A stream from another LAN is an answer to a join too, but what a viewer's own LAN sends is none.
    let may_feed =
        |route: &RouteRow| row.has_local_member || row.members.iter().any(|(member, _)| *member != route.input);
    let routes: Vec<_> = evidence
        .routes_of(row.group)
        .filter(|it| is_wanted(it.channel) && may_feed(it))
        .collect();
    if routes.iter().any(|route| route.barrier.is_none()) {
        return Fate::Fine;
    }
    if let Some((route, barrier)) = routes.iter().find_map(|route| Some((route, route.barrier?))) {
        return Fate::Stopped(barred(
            evidence.snapshot.status.port_name(route.input),
            route.channel,
            barrier,
        ));
    }
    if let Some(sighting) = evidence.arrivals_on(port, row.group).find(is_stream) {
        return Fate::Stopped(
            match evidence.has_reached_routing(sighting.channel) && !sighting.is_source_refused {
                true => problem(
                    format!("{}, but is expected from another interface", arrives(link, sighting)),
                    "check `source-prefix`, `accepted-source` and `priority`",
                ),
                false => dropped_early(link, sighting),
            },
        );
    }
    if row.filter.mode == FilterMode::Exclude && evidence.is_local_talk(row.group) {
        return Fate::Fine;
    }
    let status = &evidence.snapshot.status;
    let is_on_a_lan = |sighting: &Sighting| {
        let mut lans = evidence.running_ports().filter(|port| port.downstream().is_some());
        lans.any(|lan| {
            evidence
                .arrivals_on(lan, row.group)
                .any(|it| it.channel == sighting.channel)
        })
    };
    let elsewhere = evidence
        .arrivals(row.group)
        .filter(is_stream)
        .filter(|sighting| !is_on_a_lan(sighting));
    // A tagged stream is seen untagged too, if its VLAN has an interface.
    match elsewhere.min_by_key(|sighting| (sighting.vlan.is_some(), status.link(&sighting.link).is_none())) {
        Some(sighting) => Fate::Stopped(misdirected(link, sighting)),
        None if evidence
            .arrivals(row.group)
            .any(|it| is_wanted(it.channel) && is_on_a_lan(it)) =>
        {
            Fate::Fine
        }
        None => Fate::Silent,
    }
}

/// Streams that a LAN sends, and that viewers elsewhere want.
fn from_lan(evidence: &Evidence<'_>, lan: &PortStatus, link: &LinkStatus) -> Vec<Finding> {
    let others = evidence
        .running_ports()
        .filter(|other| other.table == lan.table && other.id != lan.id);
    let wanted = others
        .filter_map(|other| evidence.snapshot.groups.get(&other.id))
        .flatten();
    let mut findings = Vec::new();
    for row in wanted.filter(|row| !is_for_discovery(row.group)) {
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

fn dropped_early(link: &LinkStatus, sighting: &Sighting) -> Finding {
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
    let (Channel { source, group }, link, name) = (sighting.channel, &sighting.link, &upstream.name);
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
