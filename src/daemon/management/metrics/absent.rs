//! In place of the Prometheus endpoint, in a build that refuses `metrics`.

use std::net::SocketAddr;
use std::task::Context;

use tokio::sync::oneshot;

use crate::daemon::drivers::Fault;
use crate::state::Status;

pub struct Metrics;

impl Metrics {
    pub fn new() -> Self {
        Self
    }

    pub fn serve_on(&mut self, _: Option<SocketAddr>) -> Option<Fault> {
        None
    }

    pub fn fault(&self) -> Option<&Fault> {
        None
    }

    pub fn poll_scrape(&mut self, _: &mut Context<'_>) -> Option<oneshot::Sender<Status>> {
        None
    }
}
