//! PIM's metrics.

use super::registry::{Labels, Registry};
use crate::state::{PimStatus, name_of};

pub(super) fn render(registry: &mut Registry, pim: &PimStatus) {
    let neighbors = registry.gauge("pim_neighbors", "PIM neighbours on the link");
    let is_dr = registry.gauge("pim_dr", "Whether we are the link's DR");
    let groups = registry.gauge("pim_groups", "Groups with PIM state");
    let sources = registry.gauge("pim_sources", "(S,G) entries");
    let mappings = registry.gauge("pim_rp_mappings", "Static and learnt ranges with an RP");
    let messages = registry.counter("pim_messages", "PIM messages");
    let errors = registry.counter("pim_errors", "PIM messages and entries that were dropped");
    for table in &pim.tables {
        let router = &table.router;
        let family = Labels::NONE.with("family", table.id.family.name());
        for link in &router.links {
            let labels = family.with("interface", &link.name);
            neighbors.set(&labels, link.neighbors.len());
            is_dr.set(&labels, link.other_dr.is_none());
        }
        let labels = family.with("table", table.id.vrf.unwrap_or(0));
        groups.set(&labels, router.groups);
        sources.set(&labels, router.sources);
        mappings.set(&labels, router.mappings.len());

        let statistics = &router.statistics;
        for (direction, counts) in [("in", &statistics.received), ("out", &statistics.sent)] {
            for (kind, &count) in counts {
                messages.add(&labels.with("direction", direction).with("type", name_of(kind)), count);
            }
        }
        errors.add(&labels.with("reason", "checksum"), statistics.checksum_errors);
        errors.add(&labels.with("reason", "format"), statistics.format_errors);
        errors.add(&labels.with("reason", "send-failure"), table.send_failures);
        for (reason, refusals) in &statistics.refusals {
            errors.add(&labels.with("reason", name_of(reason)), refusals.count);
        }
    }
}
