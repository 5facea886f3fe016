//! From a request's edits to the configuration that they ask for.

use mcastd_config::{Access, Config};
use serde_json::Value;

use super::access::{self, Rights};
use super::edit::{Edit, Operation};
use super::overlay::MAX_EDITS;
use super::{Error, Path, Problem, change, tree};

const INTERFACES: &str = "ietf-interfaces:interfaces";

/// A configuration in its two forms, both with passwords.
#[derive(Clone, Default, PartialEq)]
pub struct Trees {
    /// As it would stand in a file. Edits are stored as changes to this.
    pub written: Value,
    /// With the entries of `interfaces` that other nodes imply. Clients see and edit this.
    pub running: Value,
}

impl Trees {
    pub fn of(config: &Config) -> Self {
        let parse = |json: &str| json.parse().unwrap_or_default();
        Self {
            written: parse(&config.written_json),
            running: parse(&config.json),
        }
    }
}

pub struct Transaction<'a> {
    pub before: &'a Trees,
    pub rights: &'a Rights<'a>,
    pub edits: &'a [Edit],
}

/// What the edits ask for. It has yet to be validated.
pub struct Proposal {
    pub written: Value,
    /// The targets that are to be gone.
    removed: Vec<Path>,
}

impl Transaction<'_> {
    /// Validation may read files, so rights are checked before it.
    pub fn propose(&self) -> Result<Proposal, Error> {
        let mut running = self.before.running.clone();
        for edit in self.edits {
            let outcome = self.check_intent(edit).and_then(|()| edit.apply(&mut running));
            outcome.map_err(|error| Error {
                edit_id: edit.id.clone(),
                ..error
            })?;
        }
        let changes = change::between(&self.before.running, &running);
        if changes.len() > MAX_EDITS {
            return Err(Problem::TooManyEdits.into());
        }
        let mut written = self.before.written.clone();
        for change in changes {
            self.rights.check_change(&change)?;
            change.apply(&mut written);
        }
        let targets = self.edits.iter().map(|edit| &edit.target);
        let removed = targets
            .filter(|target| tree::get(&running, &target.0).is_none())
            .cloned()
            .collect();
        Ok(Proposal { written, removed })
    }

    /// Refuses before the answer could tell what exists, or whether a guessed password is the one in use.
    fn check_intent(&self, edit: &Edit) -> Result<(), Error> {
        self.rights.check_target(&edit.target)?;
        match edit.operation {
            Operation::Create(_) => self.rights.check(Access::Create, &edit.target)?,
            Operation::Delete | Operation::Remove => self.rights.check(Access::Delete, &edit.target)?,
            Operation::Move => self.rights.check(Access::Update, &edit.target)?,
            Operation::Replace(_) | Operation::Merge(_) => {}
        }
        let Some(value) = edit.value() else { return Ok(()) };
        for path in tree::paths_within(&edit.target, value) {
            let is_hidden = access::is_secret(path.node()) || !self.rights.may(Access::Read, &path);
            if is_hidden && is_setting(&path) && tree::get(&self.before.running, &path.0).is_some() {
                self.rights.check(Access::Update, &path)?;
            }
        }
        Ok(())
    }

    /// Checks again what validation has made of the proposal, since a key may have been spelt so that no rule saw it.
    pub fn confirm(&self, proposal: &Proposal, after: &Trees) -> Result<(), Error> {
        let are_interfaces_implied = self.before.written[INTERFACES] == after.written[INTERFACES];
        for change in change::between(&self.before.running, &after.running) {
            if !(are_interfaces_implied && change.path.0[0].node.name == INTERFACES) {
                self.rights.check_change(&change)?;
            }
        }
        match proposal
            .removed
            .iter()
            .find(|target| tree::get(&after.running, &target.0).is_some())
        {
            Some(implied) => Err(Problem::InUse.at(implied)),
            None => Ok(()),
        }
    }
}

fn is_setting(path: &Path) -> bool {
    path.node().children.is_empty() && !path.is_key()
}
