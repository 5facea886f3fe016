//! The tree itself: one module for each YANG model.

pub(crate) mod acl;
pub(crate) mod amt;
pub(crate) mod bgp;
pub(crate) mod downstream;
pub(crate) mod file_name;
mod intent;
mod interfaces;
pub(crate) mod mpls;
pub(crate) mod nacm;
pub(crate) mod password;
pub(crate) mod pim;
pub(crate) mod pmsi;
pub(crate) mod port;
pub(crate) mod restconf;
pub(crate) mod signaling;
pub(crate) mod static_multicast;
pub(crate) mod tree_settings;
pub(crate) mod upstream;
pub(crate) mod vpn;
pub(crate) mod vpn_family;
pub(crate) mod vpn_name;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use serde_json::Value;

use self::acl::Acls;
use self::amt::Amt;
use self::bgp::Bgp;
use self::downstream::Querier;
use self::interfaces::Interfaces;
use self::mpls::Mpls;
use self::nacm::Nacm;
use self::password::{Passwords, Surroundings};
use self::pim::Pim;
use self::restconf::Restconf;
use self::static_multicast::StaticMulticast;
use self::upstream::ProxyInstance;
use self::vpn::Vpn;
use crate::load::leaf::{ANY_TEXT, Address, OneOf, bare};
use crate::load::reader::Reader;
use crate::load::{Findings, MAX_DIAGNOSTICS, Node, foreign, text, yaml};
use crate::{Diagnostic, Family, LoadError};

/// A valid configuration, with defaults and inheritance applied.
#[derive(Debug, Default)]
pub struct Config {
    pub queriers: Vec<Querier>,
    pub proxies: Vec<ProxyInstance>,
    pub statics: StaticMulticast,
    pub amt: Amt,
    /// One for each family in which it runs.
    pub pim: Vec<Pim>,
    pub bgp: Option<Bgp>,
    pub mpls: Mpls,
    pub vpns: Vec<Vpn>,
    /// Where Prometheus metrics are served, if at all.
    pub metrics: Option<SocketAddr>,
    pub restconf: Option<Restconf>,
    pub nacm: Nacm,
    /// Every interface that the tree names.
    pub interface_names: Vec<String>,
    /// Those that `interfaces` disables.
    pub disabled_interfaces: BTreeSet<(String, Family)>,
    /// The tree as canonical RFC 7951 JSON.
    pub json: String,
    /// The same without its secrets.
    pub public_json: String,
    /// As `json`, without the entries of `interfaces` that other nodes only imply.
    pub written_json: String,
    pub warnings: Vec<Diagnostic>,
}

/// What one part of the tree needs to know of the others.
struct Context {
    acls: Acls,
    interfaces: Interfaces,
    mpls: Mpls,
    /// The names of the network instances.
    instances: BTreeSet<String>,
    /// Known before they are read.
    has_instances: bool,
    /// Where each upstream stands, as a warning that lacks its message.
    upstream_places: BTreeMap<(String, Family), Diagnostic>,
}

const NO_INTERFACES: &str = "nothing runs here until `interfaces` has an `interface`";
const NO_UNICAST_ROUTING: &str = "mcastd does no unicast routing";

impl Config {
    pub fn load(path: &Path) -> Result<Self, LoadError> {
        Self::from_file(path, Passwords::Required)
    }

    /// As [`Config::load`], for a file that is not about to run. A `password-file` that only the service can read is
    /// then a warning, and its neighbour has no key.
    pub fn check(path: &Path) -> Result<Self, LoadError> {
        Self::from_file(path, Passwords::Optional)
    }

    fn from_file(path: &Path, passwords: Passwords) -> Result<Self, LoadError> {
        let surroundings = Surroundings {
            passwords,
            file_is_public: password::is_public(path),
        };
        let file = path.display().to_string();
        Self::from_text(&text::read_text(path)?, surroundings).map_err(|faults| LoadError { file, faults })
    }

    /// Reads a file's content. `file` names it in errors.
    pub fn parse(file: &str, bytes: &[u8]) -> Result<Self, LoadError> {
        let refusal = |faults| LoadError {
            file: file.to_owned(),
            faults,
        };
        let text = text::decode(bytes).map_err(|fault| refusal(vec![fault]))?;
        Self::from_text(&text, Surroundings::default()).map_err(refusal)
    }

    /// Reads an RFC 7951 tree. Its faults and warnings have paths, and no positions.
    pub fn from_tree(tree: &Value) -> Result<Self, Vec<Diagnostic>> {
        let mut outcome = Self::from_document(&Node::from(tree), Findings::default(), Surroundings::default());
        let diagnostics = match &mut outcome {
            Ok(config) => &mut config.warnings,
            Err(faults) => faults,
        };
        for diagnostic in diagnostics {
            diagnostic.position = None;
        }
        outcome
    }

    /// The tun devices that mcastd is to create.
    pub fn devices(&self) -> impl Iterator<Item = &str> {
        let mut devices = Vec::new();
        if let Some(relay) = &self.amt.relay {
            devices.push(relay.interface.as_str());
        }
        devices.extend(self.amt.gateways.iter().map(|gateway| gateway.name.as_str()));
        devices.extend(self.vpns.iter().map(|vpn| vpn.device.as_str()));
        devices.into_iter()
    }

    fn from_text(text: &str, surroundings: Surroundings) -> Result<Self, Vec<Diagnostic>> {
        Self::from_yaml(text, surroundings).map_err(|faults| match foreign::recognise(text) {
            Some(advice) => vec![advice],
            None => faults,
        })
    }

    fn from_yaml(text: &str, surroundings: Surroundings) -> Result<Self, Vec<Diagnostic>> {
        let mut findings = Findings::default();
        let document = yaml::parse(text, &mut findings.warnings).map_err(|fault| vec![fault])?;
        if document.is_null() {
            // Reloading a file that an editor has just truncated must not stop every stream.
            return Err(vec![Diagnostic::new(
                None,
                "the file is empty; `mcastd init` prints a configuration",
            )]);
        }
        Self::from_document(&document, findings, surroundings)
    }

    fn from_document(document: &Node, findings: Findings, surroundings: Surroundings) -> Result<Self, Vec<Diagnostic>> {
        let findings = RefCell::new(findings);
        let ((mut config, context), mut tree) = Reader::root(document, &findings, |root| read_root(root, surroundings));
        let mut warnings = findings.take().into_verdict()?;

        config.written_json = tree.to_string();
        context.interfaces.complete(&mut tree);
        if let Some(roots) = tree.as_object_mut() {
            roots.sort_keys();
        }
        config.interface_names = context.interfaces.names();
        config.disabled_interfaces = context.interfaces.disabled();
        config.json = tree.to_string();
        for protocol in [bgp::NODE, mpls::LDP] {
            bgp::remove_keys(&mut tree, protocol);
        }
        config.public_json = tree.to_string();

        let doubts = intent::examine(&config, &context.upstream_places);
        warnings.extend(doubts.into_iter().take(MAX_DIAGNOSTICS));
        if warnings.is_empty() && intent::runs_nothing(&config) {
            let message = "this file runs nothing; `mcastd init` prints one that does";
            warnings.push(Diagnostic::new(Some(document.position), message));
        }
        config.warnings = warnings;
        Ok(config)
    }
}

fn read_root(root: &mut Reader<'_>, surroundings: Surroundings) -> (Config, Context) {
    let mut context = Context {
        acls: Acls::read(root),
        interfaces: Interfaces::read(root),
        mpls: Mpls::default(),
        has_instances: root.has("ietf-network-instance:network-instances"),
        instances: BTreeSet::new(),
        upstream_places: BTreeMap::new(),
    };
    let mut config = Config::default();
    root.read_only(&["ietf-routing:routing-state", "ietf-interfaces:interfaces-state"]);
    refuse_misplaced_protocols(root);
    root.misplaced(&["ietf-routing:control-plane-protocols"], "under /routing");
    root.container("ietf-routing:routing", |routing| {
        read_routing(routing, &mut context, &mut config, surroundings);
    });
    config.vpns = Vpn::read_all(root, &mut context, &config);
    config.mpls = std::mem::take(&mut context.mpls);
    if cfg!(feature = "pim") {
        Pim::complete(&mut config.pim, &config.vpns, config.bgp.as_ref());
    }
    context.interfaces.check_bindings(root, &context.instances);
    config.metrics = root.container("mcastd:metrics", read_metrics).flatten();
    config.restconf = root.container(restconf::NODE, Restconf::read).flatten();
    if let (Some(metrics), Some(restconf)) = (config.metrics, &config.restconf)
        && overlap(metrics, restconf.address)
    {
        root.conflict("mcastd:metrics", "`restconf` has this port; choose another");
    }
    config.nacm = root.container(nacm::NODE, Nacm::read).unwrap_or_default();
    if root.has(nacm::NODE) && !root.has(restconf::NODE) {
        root.warn(nacm::NODE, "it governs only `restconf`, which is not configured");
    }
    (config, context)
}

fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    let addresses = [one, other].map(|address| address.ip().to_canonical());
    one.port() == other.port() && (addresses[0] == addresses[1] || addresses.iter().any(IpAddr::is_unspecified))
}

fn refuse_misplaced_protocols(reader: &mut Reader<'_>) {
    let protocols = [
        "ietf-routing:control-plane-protocol",
        "ietf-amt:amt",
        bgp::NODE,
        mpls::LDP,
        mpls::RSVP,
        mpls::BIER,
        pim::NODE,
        static_multicast::NODE,
    ];
    reader.misplaced(&protocols, "under /routing/control-plane-protocols");
}

fn read_routing(routing: &mut Reader<'_>, context: &mut Context, config: &mut Config, surroundings: Surroundings) {
    refuse_misplaced_protocols(routing);
    let roots = [
        "ietf-access-control-list:acls",
        "ietf-network-instance:network-instances",
        "mcastd:metrics",
        restconf::NODE,
        nacm::NODE,
    ];
    routing.misplaced(&roots, "at the top level, without indentation");
    routing.misplaced(&["router-id"], "under /routing/control-plane-protocols/bgp");
    routing.read_only(&["interfaces", "mcastd:multicast-routes"]);
    routing.unsupported(&["ribs"], NO_UNICAST_ROUTING);
    routing.container("control-plane-protocols", |protocols| {
        protocols.each_entry("control-plane-protocol", &["type", "name"], |entry| {
            read_protocol(entry, context, config);
        });
        let amt = protocols.container("ietf-amt:amt", |amt| Amt::read(amt, context, &config.proxies));
        config.amt = amt.unwrap_or_default();
        let statics = protocols.container(static_multicast::NODE, |body| StaticMulticast::read(body, context));
        config.statics = statics.unwrap_or_default();
        let pim = protocols.container(pim::NODE, |pim| Pim::read_all(pim, context, &config.queriers));
        config.pim = pim.unwrap_or_default();
        config.bgp = protocols
            .container(bgp::NODE, |bgp| Bgp::read(bgp, surroundings))
            .flatten();
        context.mpls = Mpls::read(protocols, config.bgp.as_ref(), surroundings);
    });
}

fn read_metrics(metrics: &mut Reader<'_>) -> Option<SocketAddr> {
    if !cfg!(feature = "metrics") {
        metrics.not_built("metrics");
        return None;
    }
    let address = metrics.leaf("address", Address::Own(None));
    let port = metrics.mandatory("port", 1..=u16::MAX);
    Some(SocketAddr::new(address.unwrap_or(Ipv4Addr::LOCALHOST.into()), port?))
}

#[derive(Clone, Copy, PartialEq)]
enum Protocol {
    Querier(Family),
    Proxy(Family),
}

/// Each identity is also the name of its container.
const PROTOCOLS: [(&str, Protocol); 4] = [
    ("ietf-igmp-mld:igmp", Protocol::Querier(Family::Ipv4)),
    ("ietf-igmp-mld:mld", Protocol::Querier(Family::Ipv6)),
    ("ietf-igmp-mld-proxy:igmp-proxy", Protocol::Proxy(Family::Ipv4)),
    ("ietf-igmp-mld-proxy:mld-proxy", Protocol::Proxy(Family::Ipv6)),
];

fn read_protocol(entry: &mut Reader<'_>, context: &mut Context, config: &mut Config) {
    let kind = entry.mandatory("type", OneOf(&PROTOCOLS));
    let name = entry.mandatory("name", ANY_TEXT).unwrap_or_default();
    entry.leaf("description", ANY_TEXT);
    let advice = "mcastd does no unicast routing, and has `static-multicast` beside `control-plane-protocol`";
    entry.unsupported(&["static-routes"], advice);
    for (container, protocol) in PROTOCOLS {
        let key = bare(container);
        let has_container = entry.has(container);
        let has_type = kind == Some(protocol);
        if has_container && !has_type {
            entry.conflict(container, format!("`{key}` belongs in an entry with `type: {key}`"));
        } else if has_type && !has_container {
            entry.warn("type", format!("nothing runs here until `{key}` lists its interfaces"));
        }
        entry.container(container, |body| match protocol {
            Protocol::Querier(family) => config.queriers.push(Querier::read(body, family, &name, context)),
            Protocol::Proxy(family) => config.proxies.push(ProxyInstance::read(body, family, &name, context)),
        });
    }
}
