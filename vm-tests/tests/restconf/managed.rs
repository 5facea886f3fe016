//! A proxy from `wan` to `lan` that serves RESTCONF.

use crate::prelude::*;

pub const DATA: &str = "/restconf/data";
pub const RUNNING: &str = "/restconf/ds/ietf-datastores:running";
pub const PROTOCOLS: &str = "/restconf/data/ietf-routing:routing/control-plane-protocols";

pub struct Managed {
    pub daemon: Daemon,
    pub admin: User,
    pub certificates: Certificates,
    pub edge: Edge,
    family: Family,
}

impl Managed {
    pub fn start(family: Family) -> Self {
        Self::start_with(family, |_| {})
    }

    pub fn start_with(family: Family, adapt: impl FnOnce(&mut Value)) -> Self {
        let edge = Edge::build();
        let certificates = Certificates::create();
        let admin = certificates.user(&edge.router, "admin");
        let mut config = certificates.configure(one_lan(family, json!({})));
        adapt(&mut config);
        Self {
            daemon: Launch::with_config(&edge.router, config).supervised().start(),
            admin,
            certificates,
            edge,
            family,
        }
    }

    /// The file that it starts with, but with these leaves for `lan`.
    pub fn file_with(&self, leaves: Value) -> Value {
        self.certificates.configure(one_lan(self.family, leaves))
    }

    /// A path within the container `igmp` or `mld`.
    pub fn querier(&self, rest: &str) -> String {
        let kind = self.family.protocol();
        format!("{PROTOCOLS}/control-plane-protocol=ietf-igmp-mld%3A{kind},{kind}/ietf-igmp-mld:{kind}{rest}")
    }

    pub fn lans(&self) -> String {
        self.querier("/interfaces")
    }

    pub fn lan(&self, rest: &str) -> String {
        self.querier(&format!("/interfaces/interface=lan{rest}"))
    }

    #[track_caller]
    pub fn set_interval(&self, seconds: u32) {
        let entry = json!({"ietf-igmp-mld:interface": [{"interface-name": "lan", "query-interval": seconds}]});
        self.admin.send("PATCH", &self.lan(""), &entry).expect(204);
    }

    /// As the daemon uses it.
    pub fn interval(&self) -> Value {
        inspect::Tree::of(&self.daemon, self.family).downstream("lan")["query-interval"].clone()
    }

    /// A holder whose certificate names it, and who is in no group.
    pub fn guest(&self) -> User {
        self.certificates.issue("guest", "/CN=guest", "ca", 30);
        self.certificates.user(&self.edge.router, "guest")
    }

    pub fn library(&self) -> Value {
        let mut library = self.admin.read(&format!("{DATA}/ietf-yang-library:yang-library"));
        let older = self.admin.read(&format!("{DATA}/ietf-yang-library:modules-state"));
        library
            .as_object_mut()
            .unwrap()
            .extend(older.as_object().unwrap().clone());
        library
    }
}

pub fn one_lan(family: Family, leaves: Value) -> Model {
    Model::without_lans(family).downstream("lan", leaves)
}

pub fn lan2() -> Value {
    json!({"ietf-igmp-mld:interface": [{"interface-name": "lan2"}]})
}

/// Adds a relay, and a BGP neighbour that has a password and never answers.
pub fn add_relay_and_neighbor(config: &mut Value) {
    let protocols = &mut config["routing"]["control-plane-protocols"];
    protocols["amt"] = json!({"relay": {"addresses": {"address": [{"family": "ipv4"}]}}});
    let neighbor = json!({"address": "192.0.2.1", "password": "hunter2", "passive": true});
    protocols["bgp"] = json!({"as": 65000, "local-address": "192.0.2.2", "neighbor": [neighbor]});
}
