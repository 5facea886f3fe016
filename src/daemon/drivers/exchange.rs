//! What the provider edge and the PIM router of one VRF and family tell each other.
//!
//! Either may come and go, so each side's part is state that the other can read at any time, with a list of changes.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::{Rc, Weak};

use ipnet::IpNet;
use mcastd_config::Family;

use crate::mvpn::{Origin, OriginChanges};
use crate::pim::TreeId;

/// Past this many changed prefixes, all count as changed.
const MAX_CHANGED_PREFIXES: usize = 4096;

#[derive(Default)]
struct Exchange {
    /// The index of the VPN's device.
    device: Option<u32>,
    origins: BTreeMap<IpNet, Origin>,
    changed_prefixes: Vec<IpNet>,
    has_new_member: bool,
    /// With their roots.
    trees: BTreeMap<TreeId, IpAddr>,
    /// `None` while there is no PE to hear of them.
    changed_trees: Option<BTreeSet<TreeId>>,
    has_new_neighbor: bool,
}

impl Exchange {
    fn change_all_prefixes(&mut self, family: Family) {
        self.changed_prefixes = vec![IpNet::new_assert(family.unspecified(), 0)];
    }
}

type ByVrf = BTreeMap<(String, Family), Weak<RefCell<Exchange>>>;

/// Clones share them.
#[derive(Clone, Default)]
pub struct Exchanges(Rc<RefCell<ByVrf>>);

impl Exchanges {
    fn of(&self, vrf: &str, family: Family) -> Rc<RefCell<Exchange>> {
        let mut exchanges = self.0.borrow_mut();
        exchanges.retain(|_, exchange| exchange.strong_count() > 0);
        let entry = exchanges.entry((vrf.to_owned(), family)).or_default();
        let exchange = entry.upgrade().unwrap_or_default();
        *entry = Rc::downgrade(&exchange);
        exchange
    }

    /// The last one of this VRF and family has to be gone, here and below.
    pub fn pe_end(&self, vrf: &str, family: Family) -> PeEnd {
        let end = PeEnd(self.of(vrf, family), family);
        end.hear_all_again();
        end
    }

    pub fn pim_end(&self, vrf: &str, family: Family) -> PimEnd {
        PimEnd(self.of(vrf, family))
    }
}

pub struct PeEnd(Rc<RefCell<Exchange>>, Family);

impl PeEnd {
    fn hear_all_again(&self) {
        let mut exchange = self.0.borrow_mut();
        exchange.changed_trees = Some(exchange.trees.keys().copied().collect());
    }

    pub fn set_device(&self, device: Option<u32>) {
        let mut exchange = self.0.borrow_mut();
        if std::mem::replace(&mut exchange.device, device) != device {
            exchange.change_all_prefixes(self.1);
        }
    }

    pub fn set_origins(&self, changes: OriginChanges) {
        let mut exchange = self.0.borrow_mut();
        if changes.is_whole {
            exchange.origins.clear();
        }
        for (prefix, origin) in changes.prefixes {
            match origin {
                Some(origin) => exchange.origins.insert(prefix, origin),
                None => exchange.origins.remove(&prefix),
            };
            exchange.changed_prefixes.push(prefix);
        }
        if changes.is_whole || exchange.changed_prefixes.len() > MAX_CHANGED_PREFIXES {
            exchange.change_all_prefixes(self.1);
        }
    }

    pub fn tell_of_member(&self) {
        self.0.borrow_mut().has_new_member = true;
    }

    pub fn has_news(&self) -> bool {
        let exchange = self.0.borrow();
        exchange.has_new_neighbor || exchange.changed_trees.as_ref().is_some_and(|trees| !trees.is_empty())
    }

    pub fn take_trees(&self) -> Vec<(TreeId, Option<IpAddr>)> {
        let mut exchange = self.0.borrow_mut();
        let changed = exchange.changed_trees.replace(BTreeSet::new()).unwrap_or_default();
        let with_root = |tree| (tree, exchange.trees.get(&tree).copied());
        changed.into_iter().map(with_root).collect()
    }

    pub fn take_new_neighbor(&self) -> bool {
        std::mem::take(&mut self.0.borrow_mut().has_new_neighbor)
    }
}

impl Drop for PeEnd {
    fn drop(&mut self) {
        self.set_device(None);
        let mut exchange = self.0.borrow_mut();
        exchange.origins.clear();
        exchange.changed_trees = None;
    }
}

pub struct PimEnd(Rc<RefCell<Exchange>>);

impl PimEnd {
    /// The VPN's device and the PE behind it, if the longest prefix with this address is another site's.
    pub fn way_to(&self, address: IpAddr) -> Option<(u32, IpAddr)> {
        let exchange = self.0.borrow();
        let mut prefixes = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        match *prefixes.find_map(|prefix| exchange.origins.get(&prefix))? {
            Origin::Pe(pe) => Some((exchange.device?, pe)),
            Origin::Site => None,
        }
    }

    /// The VPN's device, if the PEs behind it have changed since the last call.
    pub fn take_new_member(&self) -> Option<u32> {
        let mut exchange = self.0.borrow_mut();
        let device = exchange.device?;
        std::mem::take(&mut exchange.has_new_member).then_some(device)
    }

    pub fn take_changed_prefixes(&self) -> Vec<IpNet> {
        std::mem::take(&mut self.0.borrow_mut().changed_prefixes)
    }

    pub fn set_tree(&self, tree: TreeId, root: Option<IpAddr>) {
        let mut exchange = self.0.borrow_mut();
        match root {
            Some(root) => exchange.trees.insert(tree, root),
            None => exchange.trees.remove(&tree),
        };
        if let Some(changed) = &mut exchange.changed_trees {
            changed.insert(tree);
        }
    }

    /// On any link of the table.
    pub fn tell_of_neighbor(&self, link: u32) {
        let mut exchange = self.0.borrow_mut();
        exchange.has_new_neighbor |= exchange.device == Some(link);
    }
}

impl Drop for PimEnd {
    fn drop(&mut self) {
        let trees = Vec::from_iter(self.0.borrow().trees.keys().copied());
        for tree in trees {
            self.set_tree(tree, None);
        }
    }
}
