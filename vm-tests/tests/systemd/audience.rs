//! Viewers on `lan`, who watch one stream of each family and must notice nothing.

use crate::prelude::*;

pub struct Audience<'a> {
    edge: &'a Edge,
    channels: [(Viewer, Stream); 2],
}

impl<'a> Audience<'a> {
    pub fn gather(edge: &'a Edge) -> Self {
        let channels = Family::BOTH.map(|family| (edge.tv1.join(family.group(1)), edge.broadcast(family.group(1))));
        for (viewer, stream) in &channels {
            viewer.expect_stream(stream);
        }
        Self { edge, channels }
    }

    /// No datagram has been lost so far, and no leave has gone upstream.
    #[track_caller]
    pub fn expect_undisturbed(&self) {
        for (_, stream) in &self.channels {
            self.edge.lan.expect_unbroken(stream);
            assert!(
                !self
                    .edge
                    .wan
                    .records(stream.group)
                    .contains(&Record::leave(stream.group)),
                "{stream} was left"
            );
        }
    }

    #[track_caller]
    pub fn expect_left(&self) {
        for (_, stream) in &self.channels {
            self.edge.wan.expect_record(&Record::leave(stream.group));
        }
    }

    /// [`Audience::expect_undisturbed`], once the daemon has shown that it acts on reports.
    #[track_caller]
    pub fn expect_served(&self) {
        for family in Family::BOTH {
            self.edge.flush_reports(family);
        }
        self.expect_undisturbed();
    }
}

/// The kernel closes what systemd has let go of a moment later.
#[track_caller]
pub fn expect_clean_kernel(host: &Host) {
    for family in Family::BOTH {
        eventually("no multicast interface is left", || {
            host.multicast_interfaces(family).is_empty()
        });
        eventually("no multicast route is left", || host.routes(family).is_empty());
    }
    eventually("no tun device is left", || {
        host.run("ip", &["link", "show", "type", "tun"]).is_empty()
    });
}
