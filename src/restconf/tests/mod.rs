//! Requests against a configuration, without HTTP.

mod access;
mod edits;
mod overlay;
mod parsing;
mod reading;

use mcastd_config::Config;
use serde_json::{Value, json};

use super::access::Rights;
use super::edit::Edit;
use super::patch::YangPatch;
use super::query::Parameters;
use super::resource::Datastore;
use super::transaction::{Transaction, Trees};
use super::view::View;
use super::{Error, Path, Problem, tree};
use crate::state::tree::lists::LongLists;

const FILE: &str = "
acls: {acl: [{name: tv, type: ipv4-acl-type, aces: {ace: [
  {name: a, actions: {forwarding: accept}}, {name: b, actions: {forwarding: drop}}]}}]}
routing:
  control-plane-protocols:
    control-plane-protocol:
      - {type: igmp, name: lans, igmp: {interfaces: {interface: [{interface-name: lan, query-interval: 60, mrd: true}]}}}
    bgp: {as: 1, local-address: '2001:db8::1', router-id: 192.0.2.1, neighbor: [{address: '2001:db8::2', password: hunter2}]}
restconf: {certificate: /a, key: /b, client-ca: /c}
";
const LANS: &str = "/routing/control-plane-protocols/control-plane-protocol=igmp,lans/igmp/interfaces";
const BGP: &str = "/routing/control-plane-protocols/bgp";
const ACES: &str = "/acls/acl=tv/aces";

fn path(text: &str) -> Path {
    Path::parse(text).unwrap()
}

fn lan(rest: &str) -> String {
    format!("{LANS}/interface=lan{rest}")
}

fn neighbor(rest: &str) -> String {
    format!("{BGP}/neighbor=2001:db8::2{rest}")
}

/// A configuration, and the one user `us`.
struct Server {
    config: Config,
    trees: Trees,
}

impl Server {
    fn new() -> Self {
        Self::with_rules("", "{name: all, action: permit}")
    }

    fn with_rules(defaults: &str, rules: &str) -> Self {
        let groups = "groups: {group: [{name: ours, user-name: us}]}";
        Self::on(&format!(
            "{FILE}nacm: {{{groups}, rule-list: [{{name: l, group: ours, rule: [{rules}]}}], {defaults}}}"
        ))
    }

    fn on(file: &str) -> Self {
        let config = Config::parse("file", file.as_bytes()).unwrap();
        Self {
            trees: Trees::of(&config),
            config,
        }
    }

    fn commit(&mut self, edits: &[Edit]) -> Result<(), Error> {
        let transaction = Transaction {
            before: &self.trees,
            rights: &Rights::of("us", &self.config.nacm),
            edits,
        };
        let proposal = transaction.propose()?;
        let config = Config::from_tree(&proposal.written).map_err(Problem::Invalid)?;
        let trees = Trees::of(&config);
        transaction.confirm(&proposal, &trees)?;
        *self = Self { config, trees };
        Ok(())
    }

    fn request(&mut self, method: &str, uri: &str, body: &Value) -> Result<(), Error> {
        let (target, query) = uri.split_once('?').unwrap_or((uri, ""));
        let target = Path::parse(target)?;
        let place = Parameters::parse(query)?.into_place()?;
        let body = body.to_string().into_bytes();
        let edits = match method {
            "POST" => vec![Edit::post(&target, &body, place)?],
            "PUT" => vec![Edit::put(target, &body, place)?],
            "PATCH" => vec![Edit::plain_patch(target, &body)?],
            "DELETE" => vec![Edit::delete(target)?],
            _ => YangPatch::parse(&body)?.edits(&target)?,
        };
        self.commit(&edits)
    }

    /// 200 for any success.
    fn status(&mut self, method: &str, uri: &str, body: Value) -> u16 {
        self.request(method, uri, &body)
            .map_or_else(|error| error.status(), |()| 200)
    }

    fn get_from(&self, tree: Value, uri: &str) -> Result<Value, u16> {
        let (target, query) = uri.split_once('?').unwrap_or((uri, ""));
        let target = path(target);
        let view = View {
            datastore: Datastore::Combined,
            target: &target,
            query: &Parameters::parse(query).unwrap().into_retrieval(target.node()).unwrap(),
            rights: &Rights::of("us", &self.config.nacm),
        };
        let reply = view
            .check_access()
            .and_then(|()| view.reply(tree, &LongLists::default()));
        reply.map_err(|error| error.status())
    }

    fn get(&self, uri: &str) -> Result<Value, u16> {
        self.get_from(self.trees.running.clone(), uri)
    }

    fn value(&self, uri: &str) -> Option<&Value> {
        tree::get(&self.trees.running, &path(uri).0)
    }

    fn aces(&self) -> String {
        let entries = tree::entries(self.value(&format!("{ACES}/ace")));
        entries.iter().map(|ace| ace["name"].as_str().unwrap()).collect()
    }
}

fn ace(name: &str) -> Value {
    json!({"ietf-access-control-list:ace": [{"name": name, "actions": {"forwarding": "accept"}}]})
}

fn yang_patch(edits: Value) -> Value {
    json!({"ietf-yang-patch:yang-patch": {"patch-id": "p", "edit": edits}})
}
