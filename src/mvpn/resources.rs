//! What the VPNs of this PE share: originated routes and P-tunnel bindings. Each lasts while anything refers to it.

use std::sync::Arc;

use super::bindings::{Binding, Bindings};
use super::originated::OriginatedRoutes;
use crate::time::Time;
use crate::wire::bgp::{Attributes, Destination};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Resource {
    Route(Destination, Arc<Attributes>),
    Binding(Binding),
}

#[derive(Default)]
pub(super) struct Resources {
    pub routes: OriginatedRoutes,
    pub bindings: Bindings,
}

impl Resources {
    /// Acquires the new before it releases the old, so that what is in both is never interrupted.
    pub fn exchange(&mut self, now: Time, old: &[Resource], new: &[Resource]) {
        if old == new {
            return;
        }
        for resource in new {
            match resource {
                Resource::Route(destination, attributes) => self.routes.acquire(*destination, attributes),
                Resource::Binding(binding) => self.bindings.acquire(*binding),
            }
        }
        for resource in old {
            match resource {
                Resource::Route(destination, attributes) => self.routes.release(*destination, attributes),
                Resource::Binding(binding) => self.bindings.release(now, *binding),
            }
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.routes.is_empty() && self.bindings.is_empty()
    }
}
