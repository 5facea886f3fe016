//! Answers the control socket, RESTCONF and the metrics endpoint.

use std::time::SystemTime;

use ipnet::IpNet;
use mcastd_config::{Family, Version};
use mcastd_netlink::{Link, Links};

use crate::daemon::Daemon;
use crate::daemon::drivers::Fault;
use crate::daemon::kernel::{host_stack, probe, sysctl};
use crate::daemon::life_cycle::loader::StoredEdits;
use crate::daemon::management::control::Reply;
use crate::daemon::management::log;
use crate::sorted::SortedSet;
use crate::state::{AmtStatus, EventCounts, LinkStatus, LocalJoin, PimStatus, Request, Status};
use crate::time::Time;

impl Daemon {
    pub(in crate::daemon) fn answer(&mut self, now: Time, request: &Request, reply: Reply) {
        match request {
            Request::Status => reply.send(Ok(self.status(now))),
            Request::LocalJoins => reply.send(Ok(self.local_joins())),
            Request::Reload => self.begin_reload(Some(reply), StoredEdits::Keep),
            Request::ClearEdits => self.begin_reload(Some(reply), StoredEdits::Clear),
            Request::Edits => self.restconf.list_edits(reply),
            &Request::Configuration { with_passwords } => {
                let json = self.config.written_json.clone();
                in_background(Box::new(move || {
                    reply.send_outcome(configuration(&json, with_passwords));
                }));
            }
            Request::Probe => in_background(Box::new(|| reply.send_outcome(probe::watch_data()))),
            _ => self.drivers.answer(now, request, reply),
        }
    }

    fn local_joins(&self) -> Vec<LocalJoin> {
        let links = self.links.get_ref().links();
        let is_gateway = |link: &Link| self.config.amt.gateways.iter().any(|gateway| gateway.name == link.name);
        let mut joins = Vec::new();
        for family in Family::BOTH {
            for (index, groups) in host_stack::read(family, |_| true).unwrap_or_default() {
                let Some(link) = links.get(index).filter(|link| !is_gateway(link)) else {
                    continue;
                };
                for group in groups.into_keys() {
                    joins.push(LocalJoin {
                        index,
                        link: link.name.clone(),
                        group,
                    });
                }
            }
        }
        joins.sort_by_key(|join| (join.index, join.group));
        joins
    }

    pub(in crate::daemon) fn status(&self, now: Time) -> Status {
        let links = self.links.get_ref().links();
        let mut status = Status {
            now,
            wall_clock: SystemTime::now(),
            started: self.started,
            configuration: self.config.public_json.clone(),
            links: Vec::new(),
            instances: Vec::new(),
            ports: Vec::new(),
            unmatched_patterns: Vec::new(),
            tables: Vec::new(),
            amt: AmtStatus::default(),
            mvpn: None,
            pim: PimStatus::default(),
            events: EventCounts {
                dropped_log_lines: log::dropped_lines(),
                ..self.events
            },
            metrics_fault: self.metrics.fault().map(Fault::to_string),
            restconf: self.restconf.status(),
            relay_changed_at: None,
        };
        self.drivers.inspect(links, &mut status);
        let mut names = SortedSet::from_iter(&self.config.interface_names);
        names.extend(status.ports.iter().map(|port| &port.name));
        let named = names
            .into_iter()
            .filter_map(|name| Some(link_status(name, links.named(name)?, links)));
        status.links = named.collect();
        status
    }
}

/// Boxed, since each type of task costs a small binary some kilobytes.
fn in_background(work: Box<dyn FnOnce() + Send>) {
    tokio::task::spawn_blocking(work);
}

fn configuration(json: &str, with_passwords: bool) -> serde_json::Result<String> {
    let mut tree: serde_json::Value = json.parse()?;
    if !with_passwords {
        mcastd_config::hide_passwords(&mut tree);
    }
    Ok(tree.to_string())
}

/// Only an older version can be forced.
fn forced_version(family: Family, link: &Link) -> Option<Version> {
    let key = family.pick("force_igmp_version", "force_mld_version");
    let settings = ["all", &link.name].map(|link| sysctl(family, link, key));
    let older = family.pick(&[Version::V1, Version::V2][..], &[Version::V2]);
    older
        .iter()
        .copied()
        .find(|version| settings.contains(&Some(version.number(family).into())))
}

fn link_status(name: &str, link: &Link, links: &Links) -> LinkStatus {
    let rp_filter = |link| sysctl(Family::Ipv4, link, "rp_filter").unwrap_or(0);
    LinkStatus {
        name: name.to_owned(),
        index: link.index,
        enabled: link.enabled,
        running: link.running,
        mtu: link.mtu,
        kernel_name: link.name.clone(),
        rp_filter: rp_filter(&link.name).max(rp_filter("all")),
        forced_versions: Family::BOTH.map(|family| forced_version(family, link)),
        master: link
            .master
            .and_then(|index| links.get(index))
            .filter(|master| !master.is_vrf)
            .map(|master| master.name.clone()),
        hardware_address: link.hardware_address.clone(),
        addresses: link
            .addresses
            .iter()
            .filter_map(|address| IpNet::new(address.local, address.subnet.prefix_len()).ok())
            .collect(),
    }
}
