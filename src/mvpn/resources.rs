//! What the VPNs of this PE share: originated routes, bindings and labelled trees. Each lasts while anything refers to it.

use std::net::IpAddr;
use std::sync::Arc;

use super::bindings::{Binding, Bindings};
use super::originated::OriginatedRoutes;
use crate::mpls::{Mpls, SubLsp};
use crate::time::Time;
use crate::tunnel::{Endpoints, Imposition};
use crate::wire::bgp::{Attributes, Destination};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Resource {
    Route(Destination, Arc<Attributes>),
    Binding(Binding),
    Imposition(Arc<Imposition>),
    SubLsp(SubLsp),
}

impl Resource {
    /// What it takes to send there.
    pub fn for_endpoints(endpoints: Option<&Endpoints>) -> Vec<Self> {
        match endpoints {
            Some(Endpoints::Labelled(imposition)) => vec![Self::Imposition(Arc::clone(imposition))],
            Some(Endpoints::Addressed(_)) | None => Vec::new(),
        }
    }
}

pub(super) struct Resources {
    pub routes: OriginatedRoutes,
    pub bindings: Bindings,
    pub mpls: Mpls,
}

impl Resources {
    pub fn new(address: IpAddr, seed: u64) -> Self {
        Self {
            routes: OriginatedRoutes::default(),
            bindings: Bindings::default(),
            mpls: Mpls::new(address, seed),
        }
    }

    /// Acquires the new before it releases the old, so that what is in both is never interrupted.
    pub fn exchange(&mut self, now: Time, old: &[Resource], new: &[Resource]) {
        if old == new {
            return;
        }
        for resource in new {
            match resource {
                Resource::Route(destination, attributes) => self.routes.acquire(*destination, attributes),
                Resource::Binding(binding) => self.bindings.acquire(*binding),
                Resource::Imposition(imposition) => self.mpls.acquire(imposition),
                Resource::SubLsp(sub_lsp) => self.mpls.rsvp.graft(now, *sub_lsp),
            }
        }
        for resource in old {
            match resource {
                Resource::Route(destination, attributes) => self.routes.release(*destination, attributes),
                Resource::Binding(binding) => self.bindings.release(now, *binding),
                Resource::Imposition(imposition) => self.mpls.release(imposition),
                Resource::SubLsp(sub_lsp) => self.mpls.rsvp.prune(now, *sub_lsp),
            }
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.routes.is_empty() && self.bindings.is_empty()
    }
}
