//! Flows from one site to another, and what becomes of them.

use crate::prelude::*;

pub struct Audience {
    pub streams: Vec<Stream>,
    pub site: Tap,
    link: Link,
}

impl Audience {
    /// A source-specific and an any-source flow of each family, from the first PE's site to the second's.
    pub fn new(net: &Backbone, vpn: Vpn) -> Self {
        Self::of_groups(
            net,
            vpn,
            &Family::BOTH
                .map(|family| [family.ssm_group(1), family.group(1)])
                .concat(),
        )
    }

    /// One source-specific flow of each family.
    pub fn of_channel(net: &Backbone, vpn: Vpn, number: u32) -> Self {
        Self::of_groups(net, vpn, &Family::BOTH.map(|family| family.ssm_group(number)))
    }

    fn of_groups(net: &Backbone, vpn: Vpn, groups: &[IpAddr]) -> Self {
        Self::at(
            net.pes[1].customer(vpn),
            groups.iter().map(|&group| net.pes[0].broadcast(vpn, group)).collect(),
        )
    }

    pub fn at(link: &Link, streams: Vec<Stream>) -> Self {
        Self {
            streams,
            site: Tap::on(&link.host),
            link: link.clone(),
        }
    }

    pub fn join(&self) -> Vec<Viewer> {
        let is_ssm = |group: IpAddr| {
            ["232.", "ff3e:"]
                .iter()
                .any(|start| group.to_string().starts_with(start))
        };
        let join = |&Stream { source, group, .. }: &Stream| {
            if is_ssm(group) {
                self.link.join_source(source, group)
            } else {
                self.link.join(group)
            }
        };
        self.streams.iter().map(join).collect()
    }

    /// Returns when every flow arrives. `site` then has nothing of the time before.
    #[track_caller]
    pub fn watch(&mut self) -> Vec<Viewer> {
        let viewers = self.join();
        for (viewer, stream) in viewers.iter().zip(&self.streams) {
            viewer.expect_stream(stream);
        }
        self.site = self.site.henceforth();
        viewers
    }

    pub fn reaches(&self, tap: &Tap) -> bool {
        self.streams.iter().any(|stream| !tap.numbers(stream).is_empty())
    }

    /// Returns when datagrams that were sent later have arrived.
    #[track_caller]
    pub fn let_time_pass(&self) {
        self.streams[0].wait_for_more(5);
        for stream in &self.streams {
            self.site.expect_stream(stream);
        }
    }

    /// Waits until these flows stay away, while those of the witness arrive.
    #[track_caller]
    pub fn expect_stop(&self, witness: &Self) {
        eventually("the streams stop", || {
            let site = self.site.henceforth();
            witness.let_time_pass();
            !self.reaches(&site)
        });
    }

    /// The flows arrive, and no datagram was lost or doubled. Two tunnels need not keep their order.
    #[track_caller]
    pub fn expect_whole(&self) {
        self.let_time_pass();
        for stream in &self.streams {
            expect_consecutive(&stream.to_string(), || self.site.numbers(stream));
        }
    }

    /// For each flow, the outer destinations that it has now, sorted. The tap is on the core's hub.
    #[track_caller]
    pub fn destinations(&self, hub: &Tap) -> Vec<Vec<IpAddr>> {
        let hub = hub.henceforth();
        self.let_time_pass();
        let of = |stream| {
            let mut destinations: Vec<_> = Tunnelled::of(stream, &hub)
                .iter()
                .map(|packet| packet.destination)
                .collect();
            destinations.sort();
            destinations.dedup();
            destinations
        };
        self.streams.iter().map(of).collect()
    }

    /// Waits until each flow is sent to what `expected` gives for its family, and nowhere else.
    #[track_caller]
    pub fn expect_destinations(&self, hub: &Tap, expected: impl Fn(Family) -> Vec<IpAddr>) {
        let expected: Vec<_> = self
            .streams
            .iter()
            .map(|stream| expected(Family::of(stream.group)))
            .collect();
        eventually(&format!("the flows are tunnelled to {expected:?}"), || {
            self.destinations(hub) == expected
        });
    }
}

pub fn core_addresses(core: Family, numbers: &[u32]) -> Vec<IpAddr> {
    numbers
        .iter()
        .map(|&number| Backbone::core_address(core, number))
        .collect()
}

/// Where the first PE sends what is on the red VPN's inclusive tunnel.
pub fn inclusive_destinations(kind: TunnelType, core: Family, customers: Family) -> Vec<IpAddr> {
    kind.inclusive_group(core, Red, customers)
        .map_or(core_addresses(core, &[2, 3]), |group| vec![group])
}
