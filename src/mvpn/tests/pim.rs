//! PIM signalling: the tunnels as a LAN, the routes for its RPF, and data MDTs.

use super::*;
use crate::wire::pim::all_pim_routers;

const ROSEN: &str = "signaling-mode: pim, auto-discovery-mode: bgp, mvpn-type: rosen-mvpn";
const HELLOS: &str = "signaling-mode: pim, auto-discovery-mode: pim";
const NEXT_GENERATION: &str = "signaling-mode: pim, auto-discovery-mode: bgp";

fn rosen_with_data_mdts() -> Network {
    Network::new(&format!(
        "{ROSEN}, {}",
        with_selective(INCLUSIVE[1], "", &[SELECTIVE[1]])
    ))
}

fn control(plan: Plan, n: u8) -> Channel {
    let IpAddr::V4(address) = pe(n) else { unreachable!() };
    Channel {
        group: all_pim_routers(plan.0),
        source: plan.0.pick(address.into(), address.to_ipv6_mapped().into()),
    }
}

impl Network {
    /// Brings the MDT Joins of PE 1 to the VPN red of the others, and returns how many there were.
    fn pass_on_mdt_joins(&mut self) -> usize {
        let mut count = 0;
        for packet in std::mem::take(&mut self.node(1).announcements) {
            let (sender, joins) = MdtJoin::decode(&packet).unwrap();
            count += joins.len();
            for (n, join) in [2, 3]
                .into_iter()
                .flat_map(|n| joins.iter().map(move |&join| (n, join)))
            {
                let (now, id) = (self.now, self.node(n).id("red"));
                assert!(self.node(n).logic.on_mdt_join(now, id, sender, join));
            }
        }
        self.settle();
        count
    }
}

#[test]
fn every_pe_hears_every_other_and_knows_the_way_to_its_prefixes() {
    let schemes = [
        (NEXT_GENERATION, &INCLUSIVE[..]),
        (ROSEN, &INCLUSIVE[1..]),
        (HELLOS, &INCLUSIVE[2..]),
    ];
    for (modes, tunnels) in schemes {
        for (inclusive, plan) in tunnels.iter().flat_map(|tunnel| both().map(|plan| (tunnel, plan))) {
            let mut network = Network::new(&format!("{modes}, {}", sender(inclusive)));
            assert_eq!(
                network.viewers(2, "red", control(plan, 2)),
                [1, 3],
                "{modes}, {inclusive}"
            );
            assert!(network.viewers(2, "red", control(plan, 1)).is_empty());
            assert_eq!(network.viewers(1, "blue", asm(plan, 1, 1)), [2, 3]);
            assert_eq!(network.routes(1, 1).is_empty(), modes != NEXT_GENERATION);

            let prefix = IpNet::new(plan.source(0), plan.0.pick(24, 120)).unwrap();
            let key = (network.node(2).id("red"), prefix);
            assert_eq!(network.nodes[&1].origins[&key], Origin::Site);
            assert_eq!(network.nodes[&2].origins[&key], Origin::Pe(control(plan, 1).source));
            network.set_prefix(1, "red", None);
            network.settle();
            assert!(!network.nodes[&2].origins.contains_key(&key));
        }
    }
}

#[test]
fn a_site_that_is_no_sender_and_boundary_groups_send_no_data() {
    let mut network = Network::new(&format!("{ROSEN}, {}", sender(INCLUSIVE[1])));
    let discovery = Channel {
        group: ip("239.255.255.250"),
        ..asm(FOUR, 1, 1)
    };
    assert!(network.reached(discovery).is_empty());
    network.reload(
        1,
        &[vpn(
            "red",
            &format!("{ROSEN}, mvpn-ipmsi-tunnel-FAMILY: {{{}}}", INCLUSIVE[1]),
        )],
    );
    network.settle();
    assert!(network.reached(asm(FOUR, 1, 1)).is_empty());
    assert_eq!(network.viewers(1, "red", control(FOUR, 1)), [2, 3]);
}

#[test]
fn a_data_mdt_is_announced_before_its_use_and_each_minute_and_then_times_out() {
    for plan in both() {
        let mut network = rosen_with_data_mdts();
        let channel = asm(plan, 1, 1);
        network.want(2, "red", channel.group, Filter::any_source());
        network.tell(1, "red", plan.0, TransitEvent::Sent(channel, true));
        network.settle();
        assert_eq!((network.pass_on_mdt_joins(), network.reached(channel)), (1, vec![2, 3]));
        network.run(5);
        assert_eq!(network.viewers(1, "red", channel), [2]);
        assert!(network.routes(1, 3).is_empty() && network.routes(2, 7).is_empty());

        network.watch(3, channel);
        assert_eq!(network.viewers(1, "red", channel), [2, 3]);
        network.pass_on_mdt_joins();
        network.run(120);
        assert_eq!(network.pass_on_mdt_joins(), 2);
        let id = network.node(1).id("red");
        network.node(1).logic.on_pim_neighbor(id, plan.0);
        network.settle();
        assert_eq!(network.pass_on_mdt_joins(), 1);

        let joined = network.nodes[&2].core_groups.len();
        network.tell(1, "red", plan.0, TransitEvent::Sent(channel, false));
        network.run(179);
        assert_eq!(network.nodes[&2].core_groups.len(), joined);
        network.run(5);
        assert_eq!(network.nodes[&2].core_groups.len(), joined - 1);
    }
}

#[test]
fn a_data_mdt_in_the_cores_own_ssm_range_is_joined_by_its_source() {
    let mut network = rosen_with_data_mdts();
    let channel = ssm(FOUR, 1, 1);
    let join = MdtJoin {
        source: channel.source,
        group: channel.group,
        provider_group: [239, 232, 7, 7].into(),
    };
    let group = IpAddr::from(join.provider_group);
    let now = network.now;
    let red = network.node(2).id("red");
    network.node(2).logic.on_mdt_join(now, red, pe(1), join);
    network.watch(2, channel);
    assert!(network.nodes[&2].core_groups.contains(&(group, None)));

    let pim = mcastd_config::Pim {
        ssm_range: mcastd_config::SsmRange(Some(crate::testing::acl(&[(true, None, Some(group))]))),
        ..mcastd_config::Pim::new(FOUR.0)
    };
    network.node(2).logic.configure_pim(&[pim]);
    network.settle();
    assert!(network.nodes[&2].core_groups.contains(&(group, Some(pe(1)))));
}

#[test]
fn a_data_mdt_carries_no_control_packet_and_enters_no_second_vpn() {
    let mut network = rosen_with_data_mdts();
    let channel = ssm(FOUR, 1, 1);
    let [red, blue] = ["red", "blue"].map(|name| network.node(2).id(name));
    let join = MdtJoin {
        source: channel.source,
        group: channel.group,
        provider_group: [232, 7, 7, 7].into(),
    };
    let tunnel = ProviderTunnelId::Group(join.provider_group.into());
    let now = network.now;
    network.node(2).logic.on_mdt_join(now, red, pe(1), join);
    network.watch(2, channel);
    assert!(network.nodes[&2].bindings.get(tunnel, pe(1)).is_ok());
    assert_eq!(
        network.nodes[&2].admissions[&red].take_from_core(control(FOUR, 1), tunnel, pe(1)),
        None
    );

    network.node(2).logic.on_mdt_join(now, blue, pe(1), join);
    network.want(2, "blue", channel.group, Filter::any_source());
    assert!(network.nodes[&2].bindings.get(tunnel, pe(1)).is_err());
}

#[test]
fn a_vpn_that_takes_over_a_default_mdt_hears_nothing_while_the_old_owner_may_be_there() {
    let mut network = rosen_with_data_mdts();
    let with_reds_group = format!("{ROSEN}, {}", sender(&INCLUSIVE[1].replace("NUMBER", "3")));
    network.reload(2, &[vpn("blue", &with_reds_group)]);
    network.run(180);
    assert_eq!(network.viewers(1, "red", asm(FOUR, 1, 1)), [3]);
}

#[test]
fn a_prefix_needs_no_vrf_route_import() {
    let mut network = rosen_with_data_mdts();
    let [plain, connected]: [IpNet; 2] = ["10.1.0.0/16", "10.2.0.0/16"].map(|text| text.parse().unwrap());
    let targets = network.nodes[&1].config.vpns[0].families[0]
        .prefix_targets
        .export
        .clone();
    for (prefix, connector) in [(plain, None), (connected, Some([192, 0, 2, 77].into()))] {
        let nlri = Nlri::Prefix {
            prefix,
            rd: mcastd_config::RouteDistinguisher::default(),
            labelled: true,
        };
        let attributes = Attributes {
            connector,
            ..Attributes::new(pe(1), targets.iter().copied().map(Target::Plain))
        };
        network
            .node(1)
            .logic
            .speaker
            .export(Destination(FOUR.0, nlri), Some(attributes.into()));
    }
    network.settle();
    let id = network.node(2).id("red");
    let origins = [plain, connected].map(|prefix| network.nodes[&2].origins[&(id, prefix)]);
    assert_eq!(origins, [pe(1), pe(77)].map(Origin::Pe));
}
