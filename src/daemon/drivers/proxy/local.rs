//! Follows the memberships of local programs, and has the kernel hold ours beside them.

use std::convert::Infallible;
use std::net::IpAddr;
use std::time::Duration;

use mcastd_config::Family;
use socket2::Socket;
use tracing::warn;

use super::address::loopback_source;
use super::{Interface, ProxyDriver};
use crate::daemon::kernel::clock;
use crate::daemon::kernel::host_stack::{self, Members};
use crate::daemon::kernel::joins::joined_socket;
use crate::daemon::kernel::store::{Kept, Store};
use crate::daemon::kernel::syscall::set_membership;
use crate::daemon::management::log::Topic;
use crate::membership::{Filter, FilterMode, LocalMemberships};
use crate::proxy::Port;
use crate::sorted::{SortedMap, SortedSet};
use crate::time::Time;
use crate::wire::gmp::{Record, RecordKind};

/// The kernel's reports say when to read, but an IGMPv2 host may leave without one.
const REFRESH_INTERVAL: Duration = Duration::from_secs(30);
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
/// Reading takes at most about one part in this many of the time.
const PAUSE_FACTOR: u32 = 20;
/// On one link. Past it, a program's leave on an upstream is made good by a report.
const MAX_HOLDS: usize = 256;
const MAX_REMEMBERED_MODES: usize = 4096;

/// When the kernel's listings are read.
#[derive(Default)]
pub(super) struct Reading {
    is_stale: bool,
    last: Option<Time>,
    not_before: Option<Time>,
}

impl Reading {
    pub fn invalidate(&mut self) {
        self.is_stale = true;
    }

    pub fn deadline(&self) -> Option<Time> {
        self.is_stale.then(|| self.not_before.unwrap_or(Time::START))
    }

    /// A refresh is not worth a wake-up of its own.
    fn is_due(&self, now: Time) -> bool {
        self.deadline().is_some_and(|deadline| deadline <= now)
            || self.last.is_some_and(|last| now.since(last) >= REFRESH_INTERVAL)
    }
}

/// The host stack's side of one port.
#[derive(Default)]
pub(super) struct LocalSide {
    /// The groups that the kernel last reported for any source.
    any_source: SortedSet<IpAddr>,
    /// What the proxy has asked for since [`ProxyDriver::update_holds`] last ran.
    requests: SortedMap<IpAddr, Filter>,
    /// A socket for each, so that the kernel's counts can be told apart. They are stored with the service manager, as
    /// the kernel would otherwise leave at a restart.
    holds: SortedMap<(IpAddr, Option<IpAddr>), (Socket, Kept)>,
}

impl LocalSide {
    pub fn note(&mut self, record: &Record) {
        match record.kind {
            RecordKind::IsInclude | RecordKind::ToInclude => {
                self.any_source.remove(&record.group);
            }
            RecordKind::IsExclude | RecordKind::ToExclude if self.any_source.len() < MAX_REMEMBERED_MODES => {
                self.any_source.insert(record.group);
            }
            _ => {}
        }
    }

    pub fn request(&mut self, group: IpAddr, filter: Filter) {
        self.requests.insert(group, filter);
    }

    /// Also asks to hold `loopback_source` beside the programs that name their sources.
    fn memberships(&mut self, groups: SortedMap<IpAddr, Members>, loopback_source: Option<IpAddr>) -> LocalMemberships {
        self.any_source.retain(|group| groups.contains_key(group));
        let mut memberships = LocalMemberships::new();
        for (group, members) in groups {
            let any_source = self.any_source.contains(&group);
            let Some(source) = loopback_source else {
                memberships.insert(group, members.membership(any_source));
                continue;
            };
            let is_held = self.holds.contains_key(&(group, Some(source)));
            let Some(programs) = members.without(source) else {
                if is_held {
                    self.request(group, Filter::default());
                }
                continue;
            };
            let membership = programs.membership(any_source);
            if !is_held && !membership.named.is_empty() && self.holds.len() < MAX_HOLDS {
                self.request(group, Filter::include(vec![source].into()));
            }
            memberships.insert(group, membership);
        }
        memberships
    }

    /// Joins before it leaves.
    fn hold(&mut self, index: u32, group: IpAddr, filter: &Filter, store: &mut Store) {
        let wanted: SortedSet<_> = match filter.mode {
            FilterMode::Include => filter.sources.iter().map(Some).collect(),
            FilterMode::Exclude => SortedSet::from_iter([None]),
        };
        for &source in &wanted {
            if self.holds.len() >= MAX_HOLDS || self.holds.contains_key(&(group, source)) {
                continue;
            }
            let Ok(socket) = joined_socket(index, group, source) else {
                continue;
            };
            // A name of its own, so that the last process's socket lasts until this one has joined.
            let name = format!("hold-{:016x}", fastrand::u64(..));
            let Ok(stored) = store.obtain(name, |_| None, || Ok::<_, Infallible>(socket));
            self.holds.insert((group, source), stored);
        }
        let is_surplus = |&(held, source): &(IpAddr, Option<IpAddr>)| held == group && !wanted.contains(&source);
        for ((_, source), (socket, _)) in self.holds.remove_if(|key, _| is_surplus(key)) {
            // This fails only if the link is gone.
            let _ = set_membership(&socket, index, group, source, false);
        }
    }
}

impl ProxyDriver {
    pub(super) fn follow_host_stack(&mut self, now: Time) {
        if !self.reading.is_due(now) {
            return;
        }
        let began = clock::now();
        for family in Family::BOTH {
            self.read_host_stack(now, family);
        }
        let pause = (clock::now().since(began) * PAUSE_FACTOR).max(SHORTEST_PAUSE);
        self.reading = Reading {
            is_stale: false,
            last: Some(now),
            not_before: Some(now + pause),
        };
    }

    fn read_host_stack(&mut self, now: Time, family: Family) {
        let index_of = |interface: &Interface| {
            let device = interface.device.as_ref()?;
            (device.socket.is_some() && interface.table.family == family).then_some(device.link.index)
        };
        let indexes: SortedSet<_> = self.interfaces.values().filter_map(index_of).collect();
        if indexes.is_empty() {
            return;
        }
        let mut listing = match host_stack::read(family, |index| indexes.contains(&index)) {
            Ok(listing) => listing,
            Err(error) => {
                let has_family = std::path::Path::new("/proc/sys/net").join(family.name()).exists();
                if has_family && self.log.allows(now, Topic::HostStack) {
                    warn!("cannot read in /proc/net what local programs have joined, so they may be cut off: {error}");
                }
                return;
            }
        };
        for (&id, interface) in self.interfaces.iter_mut() {
            let Some(index) = index_of(interface) else { continue };
            let (Some(device), Some(table)) = (&mut interface.device, self.tables.get_mut(&interface.table)) else {
                continue;
            };
            let mut groups = listing.remove(&index).unwrap_or_default();
            groups.retain(|&group, _| !device.joins.has_group(group));
            let is_lan = table.proxy.port(id).and_then(Port::router).is_some();
            let loopback_source = if is_lan && family == Family::Ipv4 {
                loopback_source(&device.link)
            } else {
                None
            };
            let memberships = device.local.memberships(groups, loopback_source);
            table.proxy.set_local_memberships(now, id, memberships);
        }
    }

    /// Returns whether anything has changed, so that the store is to be swept.
    pub fn update_holds(&mut self, store: &mut Store) -> bool {
        let mut changed = false;
        for interface in self.interfaces.values_mut() {
            let Some(device) = &mut interface.device else { continue };
            for (group, filter) in std::mem::take(&mut device.local.requests) {
                device.local.hold(device.link.index, group, &filter, store);
                changed = true;
            }
        }
        self.reading.is_stale |= changed;
        changed
    }
}
