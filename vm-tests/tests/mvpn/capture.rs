//! Wireshark's opinion of what we send.
//!
//! tshark takes the addresses in a route to be of the customers' family, and those in a PMSI Tunnel attribute to be IPv4,
//! against RFC 6515. It expects a label in SAFI 129, against RFC 6514 section 10. Those fields are checked as bytes.

use mcastd_vm_tests::mvpn::bgp::Author;
use mcastd_vm_tests::wire::octets;

use crate::prelude::*;

/// The fields of one message or packet, as `name=value` in order.
#[derive(Debug, Default)]
pub struct Fields(Vec<String>);

impl Fields {
    pub fn of(node: &Value) -> Self {
        let mut fields = Self::default();
        fields.add("", node);
        fields
    }

    fn add(&mut self, name: &str, node: &Value) {
        match node {
            Value::Object(members) => {
                for (name, node) in members {
                    self.add(name, node);
                }
            }
            Value::Array(repeated) => {
                for node in repeated {
                    self.add(name, node);
                }
            }
            _ => self.0.push(format!("{name}={}", node.as_str().unwrap())),
        }
    }

    /// Each word of `wanted` is the end of a field.
    fn has(&self, wanted: &str) -> bool {
        wanted
            .split_whitespace()
            .all(|end| self.0.iter().any(|field| field.ends_with(end)))
    }

    fn has_complaint(&self) -> bool {
        self.0.iter().any(|field| field.starts_with("_ws."))
    }
}

#[track_caller]
pub fn expect<'a>(all: &'a [Fields], wanted: &str) -> &'a Fields {
    all.iter()
        .find(|fields| fields.has(wanted))
        .unwrap_or_else(|| panic!("nothing has {wanted} in {all:#?}"))
}

fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect::<Vec<_>>()
        .join(":")
}

struct Capture {
    /// What crossed the core.
    packets: Vec<Vec<u8>>,
    /// The second PE's inclusive label.
    label: u32,
    /// The first PE's import number.
    import: u16,
}

fn run_every_kind_of_tunnel(core: Family) -> Capture {
    let net = Backbone::build();
    for pe in &net.pes[..2] {
        pe.host.link("core").disable_offload();
        // tshark takes the ports from 33434 on for traceroute's.
        pe.customer(Red).host.sysctl("ipv4/ip_local_port_range", "50000 60000");
        pe.customer(Red).disable_offload();
    }
    let config = |number, inclusive, selective| {
        let first_group = |family: Family| json!({format!("{}-group-addr", family.name()): family.group(1)});
        let config = PeConfig::new(core, number).neighbors(&[3 - number]).without(Blue);
        config.inclusive(inclusive).selective(selective, first_group)
    };
    let hub = Tap::on(&net.hub);
    let mut daemons =
        [1, 2].map(|number| net.pes[number as usize - 1].start(config(number, PimSm, IngressReplication)));
    let streams = Family::BOTH.map(|family| net.pes[0].broadcast(Red, family.group(1)));
    let mut audience = Audience::at(net.pes[1].customer(Red), streams.into());
    let mut witness = Audience::of_channel(&net, Red, 1);
    let viewers = audience.watch();
    let _witness_viewers = witness.watch();
    audience.expect_destinations(&hub, |_| core_addresses(core, &[2]));

    for (daemon, number) in daemons.iter().zip(1..) {
        daemon.reload(config(number, IngressReplication, PimSsm));
    }
    audience.expect_destinations(&hub, |customers| {
        vec![PimSsm.first_pooled_group(core, Red, customers).unwrap()]
    });
    witness.expect_destinations(&hub, |_| core_addresses(core, &[2]));
    for viewer in viewers {
        viewer.leave();
    }
    eventually("the flows are withdrawn", || {
        !daemons[0].shows(
            "mvpn",
            &[
                "source-tree-join",
                &format!("({},{})", audience.streams[core as usize].source, core.group(1)),
            ],
        )
    });

    let label = inclusive_label(&daemons[1], Red, core);
    let import = state::import_number(&daemons[0], Red);
    assert!(daemons[0].stop(Signal::SIGTERM).success());
    daemons[1].expect_log(&["is lost"]);
    let packets = hub.collect(|packet| Some(packet.bytes.clone()));
    Capture { packets, label, import }
}

#[apply(both_families)]
fn tshark_reads_every_route_and_tunnel_packet(core: Family) {
    let Capture { packets, label, import } = run_every_kind_of_tunnel(core);
    let frames: Value =
        serde_json::from_str(&tshark(&packets, "-Y bgp||mpls||gre -T json --no-duplicate-keys")).unwrap();
    let mut messages = Vec::new();
    let mut tunnelled = Vec::new();
    for layers in entries(&frames).map(|frame| &frame["_source"]["layers"]) {
        match &layers["bgp"] {
            Value::Null => tunnelled.push(Fields::of(layers)),
            Value::Array(several) => messages.extend(several.iter().map(Fields::of)),
            one => messages.push(Fields::of(one)),
        }
    }
    check_routes(core, &messages, label, import);
    let leaf_label = check_leaf_route(core, &messages);
    check_bytes(core, &packets, label, import);

    let [root, leaf] = [1, 2].map(|number| Backbone::core_address(core, number));
    let outer = core.pick("ip", "ipv6");
    let pooled = |customers| PimSsm.first_pooled_group(core, Red, customers).unwrap();
    let labelled = format!("{outer}.src={root} {outer}.dst={leaf} udp.dstport=6635 mpls.bottom=1 mpls.ttl=255");
    expect(
        &tunnelled,
        &format!("{labelled} mpls.label={label} {outer}.dst={}", core.ssm_group(1)),
    );
    expect(
        &tunnelled,
        &format!("{labelled} mpls.label={leaf_label} {outer}.dst={}", core.group(1)),
    );
    for customers in Family::BOTH {
        let (inner, ethertype) = customers.pick(("ip", "0x0800"), ("ipv6", "0x86dd"));
        expect(&tunnelled, &format!("{labelled} :{outer}:udp:mpls:{inner}:udp:data"));
        for group in [PimSm.inclusive_group(core, Red, customers).unwrap(), pooled(customers)] {
            let header =
                format!("{outer}.src={root} {outer}.dst={group} gre.flags_and_version=0x0000 gre.proto={ethertype}");
            expect(&tunnelled, &format!("{header} :{outer}:gre:{inner}:udp:data"));
        }
    }
    let complaints: Vec<_> = tunnelled.iter().filter(|packet| packet.has_complaint()).collect();
    assert!(complaints.is_empty(), "{complaints:#?}");
}

const NO_EXPORT: &str = "community_wellknown=0xffffff01";

fn sender(core: Family) -> IpAddr {
    core.address("10.0.1.2", "2001:db8:1::2")
}

/// The fields that every MCAST-VPN route of this type has.
fn route(kind: u8, author: Author) -> String {
    let afi = author.core.pick(1, 2);
    let ip = author.core.name();
    format!(
        "reach_nlri.afi={afi} reach_nlri.safi=5 route_type={kind} next_hop.{ip}={}",
        author.address()
    )
}

/// The route target that names the first PE.
fn to_root(number: u16) -> String {
    format!("stype_tr_IP4=0x02 value_IP4=192.0.2.1 value_an2={number}")
}

fn check_routes(core: Family, messages: &[Fields], label: u32, import: u16) {
    let [root, leaf] = [1, 2].map(|number| Author { core, number });
    let ip = core.name();
    let afi = core.pick(1, 2);
    let group = core.group(1);
    let source = sender(core);
    let named = |author: Author| format!("_rd={} origin_router_{ip}={}", hex(&author.rd(Red)), author.address());
    let flow = format!(
        "_rd={} source_addr_{ip}={source} group_addr_{ip}={group}",
        hex(&root.rd(Red))
    );
    let target = "stype_tr_as2=0x02 value_as2=65000 value_an4=10";
    let tunnel = |flags, kind, label| format!("tunnel.flags={flags} tunnel.type={kind} label_value_20bits={label}");
    // Each route, and what tshark can read of it only on an IPv4 core.
    let routes = [
        (
            format!(
                "{} {} {target} {NO_EXPORT} {}",
                route(1, root),
                named(root),
                tunnel(0, 4, 0)
            ),
            "pimsm.sender_address=192.0.2.1 pimsm.pmulticast_group=239.1.9.10".into(),
        ),
        (
            format!(
                "{} {} {target} {NO_EXPORT} {}",
                route(1, leaf),
                named(leaf),
                tunnel(0, 6, label)
            ),
            "ingress_rep_ip=192.0.2.2".into(),
        ),
        (
            format!("{} {} {flow} {target} {}", route(3, root), named(root), tunnel(1, 6, 0)),
            "ingress_rep_ip=192.0.2.1".into(),
        ),
        (
            format!("{} {} {flow} {target} {}", route(3, root), named(root), tunnel(0, 3, 0)),
            "pimssm.root_node=192.0.2.1 pimssm.pmulticast_group=232.1.10.160".into(),
        ),
        (format!("{} {flow} {target}", route(5, root)), String::new()),
        (format!("{} {flow} source_as=65000", route(7, leaf)), to_root(import)),
        (
            format!("mp_unreach_nlri.afi={afi} route_type=7 {flow} source_as=65000"),
            String::new(),
        ),
        (
            format!(
                "reach_nlri.afi={afi} reach_nlri.safi=129 next_hop.{ip}={} {target} stype_tr_as2=0x09",
                root.address()
            ),
            format!("stype_tr_IP4=0x0b value_IP4=192.0.2.1 value_an2={import}"),
        ),
        (
            "open.myas=65000 cap.4as=65000 open.identifier=192.0.2.1 mp.safi=5 mp.safi=129".into(),
            String::new(),
        ),
        ("bgp.type=3 major_error=6 cease=2".into(), String::new()),
    ];
    for (always, on_ipv4) in routes {
        expect(messages, &format!("{always} {}", core.pick(&on_ipv4[..], "")));
    }
    let is_readable = |message: &&Fields| message.has(&format!("nlri.afi={afi} nlri.safi=5"));
    assert!(
        !messages.iter().filter(is_readable).any(Fields::has_complaint),
        "{messages:#?}"
    );
}

/// Returns the label of the Leaf A-D route.
fn check_leaf_route(core: Family, messages: &[Fields]) -> u32 {
    let [root, leaf] = [1, 2].map(|number| Author { core, number });
    let ip = core.name();
    let source = sender(core);
    let group = core.group(1);
    let sized = |address| [vec![core.pick(32, 128)], octets(address)].concat();
    let key = [root.rd(Red), sized(source), sized(group), octets(root.address())].concat();
    let key = format!(
        "route_key=03:{:02x}:{} origin_router_{ip}={}",
        key.len(),
        hex(&key),
        leaf.address()
    );
    let on_ipv4 = core.pick(format!("{} ingress_rep_ip=192.0.2.2", to_root(0)), String::new());
    let answer = expect(
        messages,
        &format!("{} {key} {NO_EXPORT} tunnel.type=6 {on_ipv4}", route(4, leaf)),
    );
    let (_, label) = answer
        .0
        .iter()
        .find_map(|field| field.split_once("label_value_20bits="))
        .unwrap();
    label.parse().unwrap()
}

fn check_bytes(core: Family, packets: &[Vec<u8>], label: u32, import: u16) {
    let [root, leaf] = [1, 2].map(|number| Author { core, number });
    let [from, to] = [root, leaf].map(|author| octets(author.address()));
    let rd = root.rd(Red);
    let group = octets(PimSm.inclusive_group(core, Red, core).unwrap());
    let pieces = [
        [&[22, 5 + 2 * from.len() as u8, 0, 4, 0, 0, 0][..], &from, &group].concat(),
        [
            &[22, 5 + to.len() as u8, 0, 6][..],
            &(label << 4).to_be_bytes()[1..],
            &to,
        ]
        .concat(),
        [&[core.pick(1, 0), 0x0b][..], &from, &import.to_be_bytes()].concat(),
        [&[core.pick(1, 0), 0x02][..], &from, &import.to_be_bytes()].concat(),
        [&[64 + 24][..], &rd, &[10, 0, 1]].concat(),
        [&[64 + 64][..], &rd, &[0x20, 0x01, 0x0d, 0xb8, 0, 1, 0, 0]].concat(),
        // A type 1 route of the other family.
        [
            &[0, core.pick(2, 1), 5, from.len() as u8][..],
            &from,
            &[0, 1, 8 + from.len() as u8],
            &rd,
            &from,
        ]
        .concat(),
    ];
    for piece in pieces {
        let has_it = |packet: &Vec<u8>| packet.windows(piece.len()).any(|window| window == piece);
        assert!(packets.iter().any(has_it), "no packet has {}", hex(&piece));
    }
}
