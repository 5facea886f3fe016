//! Finds nodes in the operational tree.

use serde_json::Value;

use crate::{Daemon, Family, eventually, wait_for};

/// One family's part of `show --json`.
pub struct Tree {
    pub root: Value,
    family: Family,
}

impl Tree {
    #[track_caller]
    pub fn of(daemon: &Daemon, family: Family) -> Self {
        Self {
            root: daemon.state(),
            family,
        }
    }

    /// Waits for a tree in which the condition holds.
    #[track_caller]
    pub fn when(daemon: &Daemon, family: Family, expectation: &str, holds: impl Fn(&Self) -> bool) -> Self {
        wait_for(expectation, || {
            let tree = Self::of(daemon, family);
            holds(&tree).then_some(tree)
        })
    }

    fn protocol(&self, kind: &str) -> &Value {
        let protocols = &self.root["ietf-routing:routing"]["control-plane-protocols"]["control-plane-protocol"];
        &entry(protocols, "type", kind)[kind]
    }

    fn querier(&self) -> &Value {
        self.protocol(&format!("ietf-igmp-mld:{}", self.family.protocol()))
    }

    pub fn global(&self) -> &Value {
        &self.querier()["global"]
    }

    pub fn downstream(&self, name: &str) -> &Value {
        entry(&self.querier()["interfaces"]["interface"], "interface-name", name)
    }

    pub fn upstream(&self, name: &str) -> &Value {
        let proxy = self.protocol(&format!("ietf-igmp-mld-proxy:{}-proxy", self.family.protocol()));
        entry(&proxy["interfaces"]["interface"], "name", name)
    }

    pub fn refusal(&self, downstream: &str, reason: &str) -> &Value {
        entry(
            &self.downstream(downstream)["mcastd:status"]["refusal"],
            "reason",
            reason,
        )
    }

    pub fn routes(&self) -> &Value {
        &self.root["ietf-routing:routing"]["mcastd:multicast-routes"]["route"]
    }
}

/// A list that is absent has none.
pub fn entries(list: &Value) -> impl Iterator<Item = &Value> {
    match list {
        Value::Array(entries) => entries.iter(),
        _ => [].iter(),
    }
}

/// The list's entry with this key, or null.
pub fn entry<'a>(list: &'a Value, key: &str, value: impl ToString) -> &'a Value {
    entries(list)
        .find(|entry| entry[key] == value.to_string())
        .unwrap_or(&Value::Null)
}

/// The keys of the list's entries, sorted, as an array.
pub fn keys(list: &Value, key: &str) -> Value {
    let mut keys: Vec<_> = entries(list).map(|entry| entry[key].as_str().unwrap()).collect();
    keys.sort();
    keys.into()
}

/// RFC 7951 writes a 64-bit number as a string.
#[track_caller]
pub fn counter(leaf: &Value) -> usize {
    leaf.as_str()
        .expect("the counter is there, as a string")
        .parse()
        .unwrap()
}

/// The node has these members, and maybe others. A null stands for one that must be absent.
#[track_caller]
pub fn assert_has(node: &Value, members: Value) {
    assert!(node.is_object(), "the node that should have {members} is missing");
    for (name, expected) in members.as_object().unwrap() {
        assert_eq!(&node[name], expected, "`{name}` in {node:#}");
    }
}

/// Waits until the interface has refused something for this reason, and returns that entry.
#[track_caller]
pub fn expect_refusal(daemon: &Daemon, family: Family, downstream: &str, reason: &str) -> Value {
    let expectation = format!("{downstream} counts a refusal for {reason}");
    let tree = Tree::when(daemon, family, &expectation, |tree| {
        tree.refusal(downstream, reason).is_object()
    });
    tree.refusal(downstream, reason).clone()
}

/// Waits until the counter at this JSON pointer has this value, and returns the state that it is in.
#[track_caller]
pub fn expect_counter(read: impl Fn() -> Value, pointer: &str, expected: usize) -> Value {
    let mut state = Value::Null;
    eventually(&format!("{pointer} is {expected}"), || {
        state = read();
        let found = counter(state.pointer(pointer).expect(pointer));
        assert!(found <= expected, "{pointer} is {found}, not {expected}");
        found == expected
    });
    state
}
