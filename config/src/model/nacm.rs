//! ietf-netconf-acm (RFC 8341): who may do what over RESTCONF.

use serde_json::Value;

use crate::load::leaf::{ANY_TEXT, Boolean, LeafType, OneOf, Text};
use crate::load::reader::Reader;
use crate::schema::{self, InstanceIdentifier};

pub(super) const NODE: &str = "ietf-netconf-acm:nacm";
const ANY: &str = "*";
const NAME: Text = Text(1..=4096);
const VERDICT: OneOf<'_, bool> = OneOf(&[("permit", true), ("deny", false)]);
const RULE_TYPES: [&str; 3] = ["rpc-name", "notification-name", "path"];

#[derive(Clone, Debug, PartialEq)]
pub struct Nacm {
    pub is_enabled: bool,
    pub permits_reading: bool,
    pub permits_writing: bool,
    pub permits_executing: bool,
    pub groups: Vec<UserGroup>,
    pub rule_lists: Vec<RuleList>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct UserGroup {
    pub name: String,
    pub users: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RuleList {
    /// `*` stands for every group.
    pub groups: Vec<String>,
    pub rules: Vec<Rule>,
}

/// `None` in place of a name stands for `*`.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub module: Option<String>,
    pub target: RuleTarget,
    pub accesses: Vec<Access>,
    pub permits: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum RuleTarget {
    Any,
    Operation(Option<String>),
    Notification(Option<String>),
    Data(InstanceIdentifier),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Create,
    Read,
    Update,
    Delete,
    Exec,
}

impl Access {
    const ALL: [Self; 5] = [Self::Create, Self::Read, Self::Update, Self::Delete, Self::Exec];

    pub fn name(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Read => "read",
            Self::Update => "update",
            Self::Delete => "delete",
            Self::Exec => "exec",
        }
    }
}

impl Default for Nacm {
    fn default() -> Self {
        Self {
            is_enabled: true,
            permits_reading: true,
            permits_writing: false,
            permits_executing: true,
            groups: Vec::new(),
            rule_lists: Vec::new(),
        }
    }
}

impl Nacm {
    pub(super) fn read(nacm: &mut Reader<'_>) -> Self {
        let default = Self::default();
        if !cfg!(feature = "restconf") {
            nacm.not_built("restconf");
            return default;
        }
        nacm.read_only(&["denied-operations", "denied-data-writes", "denied-notifications"]);
        if nacm.leaf("enable-external-groups", Boolean) == Some(true) {
            nacm.warn(
                "enable-external-groups",
                "a certificate names no groups, so list each user in `groups`",
            );
        }
        let is_enabled = nacm.leaf("enable-nacm", Boolean).unwrap_or(default.is_enabled);
        let permits_reading = nacm.leaf("read-default", VERDICT).unwrap_or(default.permits_reading);
        let permits_writing = nacm.leaf("write-default", VERDICT).unwrap_or(default.permits_writing);
        let permits_executing = nacm.leaf("exec-default", VERDICT).unwrap_or(default.permits_executing);
        let groups = nacm.list_in("groups", "group", &["name"], read_group);
        let rule_lists = nacm.list("rule-list", &["name"], |list| Some(read_rule_list(list, &groups)));
        Self {
            is_enabled,
            permits_reading,
            permits_writing,
            permits_executing,
            groups,
            rule_lists,
        }
    }
}

fn read_group(group: &mut Reader<'_>) -> Option<UserGroup> {
    let name = group.mandatory("name", NAME);
    if name.as_ref().is_some_and(|name| name.starts_with(ANY)) {
        group.conflict("name", "a group's name cannot start with `*`");
    }
    let users = group.leaf_list("user-name", NAME);
    if users.iter().any(|user| user == ANY) {
        group.warn("user-name", "`*` is no wildcard here; name each user");
    }
    Some(UserGroup { name: name?, users })
}

fn read_rule_list(list: &mut Reader<'_>, known: &[UserGroup]) -> RuleList {
    list.mandatory("name", NAME);
    let groups = list.leaf_list("group", NAME);
    if groups.is_empty() {
        list.warn("name", "its rules apply to nobody until it has a `group`");
    }
    for name in &groups {
        if name.starts_with(ANY) && name != ANY {
            list.conflict("group", "a group's name cannot start with `*`");
        } else if name != ANY && !known.iter().any(|group| group.name == *name) {
            list.warn("group", format!("nobody is in `{name}` until `groups` lists it"));
        }
    }
    let rules = list.list("rule", &["name"], read_rule);
    RuleList { groups, rules }
}

fn read_rule(rule: &mut Reader<'_>) -> Option<Rule> {
    rule.mandatory("name", NAME);
    let module = rule.leaf("module-name", NAME).and_then(unless_any);
    if let Some(module) = &module
        && module != schema::NETCONF_MODULE
        && !schema::root().has_nodes_of(module)
    {
        rule.warn(
            "module-name",
            format!("no node is of `{module}`, so the rule never matches"),
        );
    }
    let target = read_target(rule);
    let accesses = rule.leaf("access-operations", Accesses);
    let permits = rule.mandatory("action", VERDICT);
    rule.leaf("comment", ANY_TEXT);
    Some(Rule {
        module,
        target,
        accesses: accesses.unwrap_or(Access::ALL.into()),
        permits: permits?,
    })
}

fn read_target(rule: &mut Reader<'_>) -> RuleTarget {
    if RULE_TYPES.iter().filter(|leaf| rule.has(leaf)).count() > 1 {
        rule.conflict("name", "give only one of `rpc-name`, `notification-name` and `path`");
    }
    let operation = rule.leaf("rpc-name", NAME).map(unless_any);
    let notification = rule.leaf("notification-name", NAME).map(unless_any);
    let path = rule.leaf("path", NAME);
    if let Some(name) = operation {
        return RuleTarget::Operation(name);
    }
    if let Some(name) = notification {
        return RuleTarget::Notification(name);
    }
    let Some(path) = path else { return RuleTarget::Any };
    match path.parse::<InstanceIdentifier>() {
        Ok(identifier) => {
            rule.rewrite("path", identifier.to_string().into());
            RuleTarget::Data(identifier)
        }
        Err(error) => {
            rule.conflict("path", error.to_string());
            RuleTarget::Any
        }
    }
}

fn unless_any(name: String) -> Option<String> {
    (name != ANY).then_some(name)
}

/// `*`, or the bits of `access-operations-type`.
struct Accesses;

impl LeafType for Accesses {
    type Value = Vec<Access>;

    fn read(&self, text: &str) -> Option<(Vec<Access>, Value)> {
        if text == ANY {
            return Some((Access::ALL.into(), ANY.into()));
        }
        let words: Vec<_> = text.split_whitespace().collect();
        let mut accesses = Vec::from(Access::ALL);
        accesses.retain(|access| words.contains(&access.name()));
        let names: Vec<_> = accesses.iter().map(|access| access.name()).collect();
        (accesses.len() == words.len()).then(|| (accesses, names.join(" ").into()))
    }

    fn expected(&self) -> String {
        "\"*\", or some of create, read, update, delete and exec with spaces between them".into()
    }
}
