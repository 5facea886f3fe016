//! What one user may do: the procedures of RFC 8341 section 3.4, and what no rule can permit.

use mcastd_config::schema::{InstanceIdentifier, NETCONF_MODULE, Node, Selection};
use mcastd_config::{Access, Nacm, Rule, RuleTarget};

use super::change::Change;
use super::{Error, Path, Problem, Step, tree};

const NACM: &str = "ietf-netconf-acm:nacm";
const WRITES: [Access; 3] = [Access::Create, Access::Update, Access::Delete];

/// It can be written, and never read.
pub fn is_secret(node: &Node) -> bool {
    node.name == mcastd_config::PASSWORD_LEAF
}

/// It can be changed only in the file. A leaf that names a file would let a user make the daemon read any.
pub fn is_protected(node: &Node) -> bool {
    [NACM, "mcastd:restconf", "password-file"].contains(&node.name)
}

pub fn is_within_protected(path: &Path) -> bool {
    path.0.iter().any(|step| is_protected(step.node))
}

pub struct Rights<'a> {
    nacm: &'a Nacm,
    /// Those for the user's groups, in their order.
    rules: Vec<&'a Rule>,
}

impl<'a> Rights<'a> {
    pub fn of(user: &str, nacm: &'a Nacm) -> Self {
        let own_groups = nacm
            .groups
            .iter()
            .filter(|group| group.users.iter().any(|member| member == user));
        let own_groups: Vec<_> = own_groups.map(|group| &group.name).collect();
        // Even a list for `*` passes over a user who is in no group.
        let is_own = |group: &String| own_groups.contains(&group) || group == "*" && !own_groups.is_empty();
        let lists = nacm.rule_lists.iter().filter(|list| list.groups.iter().any(is_own));
        Self {
            nacm,
            rules: lists.flat_map(|list| &list.rules).collect(),
        }
    }

    fn rules_for(&self, access: Access) -> impl Iterator<Item = &'a Rule> {
        self.rules
            .iter()
            .copied()
            .filter(move |rule| rule.accesses.contains(&access))
    }

    /// Section 3.4.5.
    pub fn may(&self, access: Access, path: &Path) -> bool {
        if !self.nacm.is_enabled || path.is_root() {
            return true;
        }
        match self.rules_for(access).find(|rule| matches_node(rule, path)) {
            Some(rule) => rule.permits,
            // It is marked `default-deny-all`.
            None if path.0[0].node.name == NACM => false,
            None if access == Access::Read => self.nacm.permits_reading,
            None if access == Access::Exec => self.nacm.permits_executing,
            None => self.nacm.permits_writing,
        }
    }

    /// Whether the user may read the node, or an earlier rule than the one that denies it permits a path within it.
    pub fn may_enter(&self, path: &Path) -> bool {
        let permits_within = |rule: &Rule| match &rule.target {
            RuleTarget::Data(pattern) => rule.permits && pattern.0.len() > path.0.len() && agree(pattern, path),
            _ => false,
        };
        let mut earlier = self
            .rules_for(Access::Read)
            .take_while(|rule| !matches_node(rule, path));
        self.may(Access::Read, path) || earlier.any(permits_within)
    }

    /// A request for a node also reads its ancestors (section 3.2.3).
    pub fn check_ancestors(&self, path: &Path) -> Result<(), Error> {
        let mut ancestor = path.parent();
        while !ancestor.is_root() {
            if !self.may_enter(&ancestor) {
                return Err(Problem::Denied(Access::Read).at(path));
            }
            ancestor.0.pop();
        }
        Ok(())
    }

    /// For `get` and `edit-config`, which stand behind the methods. Only a rule that names operations decides here, so
    /// that a closing rule which denies the rest leaves the paths that were permitted before it.
    pub fn check_operation(&self, name: &str) -> Result<(), Error> {
        let is_match = |rule: &&Rule| {
            let is_named = matches!(&rule.target, RuleTarget::Operation(pattern) if admits(pattern, name));
            is_named && admits(&rule.module, NETCONF_MODULE)
        };
        match self.rules_for(Access::Exec).find(is_match) {
            Some(rule) if self.nacm.is_enabled && !rule.permits => Err(Problem::Denied(Access::Exec).into()),
            _ => Ok(()),
        }
    }

    /// Section 3.4.6.
    pub fn may_hear(&self, module: &str, notification: &str) -> bool {
        let is_match = |rule: &&Rule| match &rule.target {
            _ if !admits(&rule.module, module) => false,
            RuleTarget::Any => true,
            RuleTarget::Notification(pattern) => admits(pattern, notification),
            RuleTarget::Operation(_) | RuleTarget::Data(_) => false,
        };
        let rule = self.rules_for(Access::Read).find(is_match);
        !self.nacm.is_enabled || rule.map_or(self.nacm.permits_reading, |rule| rule.permits)
    }

    pub fn may_write_anything(&self) -> bool {
        let permits_a_write = |rule: &&Rule| rule.permits && WRITES.iter().any(|write| rule.accesses.contains(write));
        !self.nacm.is_enabled || self.nacm.permits_writing || self.rules.iter().any(permits_a_write)
    }

    pub fn check(&self, access: Access, path: &Path) -> Result<(), Error> {
        if WRITES.contains(&access) && is_within_protected(path) {
            return Err(Problem::Protected.at(path));
        }
        if !self.may(access, path) {
            return Err(Problem::Denied(access).at(path));
        }
        Ok(())
    }

    /// Comes before any answer about an edit's target, since each tells whether it exists.
    pub fn check_target(&self, target: &Path) -> Result<(), Error> {
        if is_within_protected(target) {
            return Err(Problem::Protected.at(target));
        }
        if !self.may_enter(target) && !WRITES.iter().any(|&write| self.may(write, target)) {
            return Err(Problem::Denied(Access::Update).at(target));
        }
        Ok(())
    }

    /// What is created or deleted counts with all that is in it.
    pub fn check_change(&self, change: &Change) -> Result<(), Error> {
        match (&change.old, &change.new) {
            (None, Some(new)) => {
                for path in tree::paths_within(&change.path, new) {
                    self.check(Access::Create, &path)?;
                }
                Ok(())
            }
            (Some(old), None) => {
                self.check(Access::Delete, &change.path)?;
                // The error names nothing within, which the user may not know of.
                let paths = tree::paths_within(&change.path, old);
                if !paths.iter().all(|path| self.may(Access::Delete, path)) {
                    return Err(Problem::Denied(Access::Delete).at(&change.path));
                }
                Ok(())
            }
            _ if change.path.is_whole_list() => {
                let may_move = |entry: &Path| self.check(Access::Update, entry).is_ok();
                if !change.moved_entries().iter().all(may_move) {
                    return Err(Problem::Denied(Access::Update).at(&change.path));
                }
                Ok(())
            }
            _ => self.check(Access::Update, &change.path),
        }
    }
}

fn admits(pattern: &Option<String>, name: &str) -> bool {
    pattern.as_ref().is_none_or(|pattern| pattern == name)
}

fn matches_node(rule: &Rule, path: &Path) -> bool {
    match &rule.target {
        _ if !admits(&rule.module, path.node().module) => false,
        RuleTarget::Any => true,
        RuleTarget::Data(pattern) => pattern.0.len() <= path.0.len() && agree(pattern, path),
        RuleTarget::Operation(_) | RuleTarget::Notification(_) => false,
    }
}

/// In the steps that both have.
fn agree(pattern: &InstanceIdentifier, path: &Path) -> bool {
    pattern
        .0
        .iter()
        .zip(&path.0)
        .all(|(selection, step)| selects(selection, step))
}

fn selects(selection: &Selection, step: &Step) -> bool {
    let has_key = |(leaf, wanted): &(&Node, String)| {
        let mut keys = step.node.key_leaves().into_iter().zip(&step.keys);
        keys.any(|(other, key)| other == *leaf && leaf.essence(key) == leaf.essence(wanted))
    };
    selection.node == step.node && selection.keys.iter().all(has_key)
}
