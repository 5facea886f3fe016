//! The faults and warnings that a reader records. The empty name stands for the container itself.

use super::{Name, Reader};
use crate::load::leaf::bare;
use crate::load::{Content, MAX_DIAGNOSTICS, NO_BREAK_SPACE, nearest};
use crate::{Diagnostic, Position};

impl Reader<'_> {
    /// Refuses the keys that the model did not ask for, and reports the mandatory ones that are absent.
    pub(super) fn refuse_the_rest(&self) {
        let mut missing = self.missing.clone();
        for (member, &is_taken) in self.members.iter().zip(&self.taken) {
            if is_taken {
                continue;
            }
            // Guessing takes work, and nothing more would be recorded.
            if self.findings.borrow().malformed.len() >= MAX_DIAGNOSTICS {
                return;
            }
            let (_, key) = member.split_key();
            let guess = nearest(key, self.known_keys());
            // A misspelt key is one fault, and not also a missing one.
            missing.retain(|name| Some(bare(name)) != guess);
            self.malformed(member.position, &member.key, || self.unknown_key(&member.key, guess));
        }
        for name in missing {
            self.malformed(self.position, "", || format!("`{}` is missing", bare(name)));
        }
    }

    fn known_keys(&self) -> impl Iterator<Item = &str> {
        self.asked.iter().map(|name| bare(name))
    }

    fn unknown_key(&self, key: &str, guess: Option<&str>) -> String {
        if key.contains('\u{a0}') {
            return NO_BREAK_SPACE.into();
        }
        if let Some(guess) = guess {
            return format!("unknown key `{key}`; did you mean `{guess}`?");
        }
        let known: Vec<_> = self.known_keys().collect();
        format!("unknown key `{key}`; expected {}", known.join(", "))
    }

    /// Does no work once the list is full, so that many faults cost no more than none.
    pub(super) fn note(&self, list: &mut Vec<Diagnostic>, name: &str, finding: impl FnOnce() -> (Position, String)) {
        if list.len() < MAX_DIAGNOSTICS {
            let (position, message) = finding();
            list.push(Diagnostic {
                position: Some(position),
                path: self.path_of(name),
                message,
            });
        }
    }

    pub(super) fn malformed(&self, position: Position, name: &str, message: impl FnOnce() -> String) {
        self.note(&mut self.findings.borrow_mut().malformed, name, || {
            (position, message())
        });
    }

    pub(super) fn position_of(&self, name: Name) -> Position {
        self.find(name).map_or(self.position, |member| member.position)
    }

    /// Refuses the file because the node `name` breaks a constraint.
    pub fn conflict(&self, name: Name, message: impl Into<String>) {
        self.conflict_with(name, || message.into());
    }

    /// For a message that takes work.
    pub fn conflict_with(&self, name: Name, message: impl FnOnce() -> String) {
        self.note(&mut self.findings.borrow_mut().conflicts, name, || {
            (self.position_of(name), message())
        });
    }

    /// For a constraint that only a later part of the tree can settle.
    pub fn diagnostic(&self, name: Name, message: String) -> Diagnostic {
        Diagnostic {
            position: Some(self.position_of(name)),
            path: self.path_of(name),
            message,
        }
    }

    pub fn raise(&self, conflict: Diagnostic) {
        self.findings.borrow_mut().conflicts.push(conflict);
    }

    pub fn warn(&self, name: Name, message: impl Into<String>) {
        self.note(&mut self.findings.borrow_mut().warnings, name, || {
            (self.position_of(name), message.into())
        });
    }

    /// For a node whose entries narrow something down, so that none means `everything`.
    pub fn warn_if_empty(&self, name: Name, everything: &str) {
        let Some(member) = self.find(name) else {
            return;
        };
        let is_empty = match &member.node.value {
            Content::Null => true,
            Content::List(items) => items.is_empty(),
            Content::Scalar(_) | Content::Map(_) => false,
        };
        if is_empty {
            self.warn(
                name,
                format!("it is empty, which means {everything}; fill it in, or remove the key"),
            );
        }
    }

    /// Refuses nodes that the model has, and mcastd does not implement.
    pub fn unsupported(&mut self, names: &[Name], reason: &str) {
        self.refuse(names, &format!("is not supported: {reason}"));
    }

    /// Refuses nodes that are often put here by mistake.
    pub fn misplaced(&mut self, names: &[Name], home: &str) {
        self.refuse(names, &format!("belongs {home}"));
    }

    pub fn read_only(&mut self, names: &[Name]) {
        self.refuse(names, "is read-only state and cannot be configured");
    }

    /// Refuses all of a container that this build has no code for.
    pub fn not_built(&mut self, feature: &str) {
        self.refuse_whole(&format!(
            "this cannot run, as this mcastd was built without the feature `{feature}`; use a full build"
        ));
    }

    /// Refuses a container without looking at what it holds.
    pub fn refuse_whole(&mut self, reason: &str) {
        self.taken.fill(true);
        self.malformed(self.position, "", || reason.to_owned());
    }

    fn refuse(&mut self, names: &[Name], complaint: &str) {
        for name in names {
            if let Some(member) = self.take(name) {
                self.malformed(member.position, name, || format!("`{}` {complaint}", bare(name)));
            }
        }
    }
}
