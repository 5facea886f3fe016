//! Static routes and joins, and upstreams that are dedicated to some LANs.

use ipnet::IpNet;
use mcastd_config::{Boundary, PortSettings, StaticRoute};

use super::*;

const CAMERA: PortId = PortId(4);

/// The LANs are `lan1` and `lan2`, the upstream is `wan0`, and `camera` has no other role.
fn named_edge(plan: Plan) -> Edge {
    let mut edge = Edge::without_ports(plan, at(0));
    edge.add_upstream(WAN, |wan| wan.forward_lan_sources = false);
    for id in [LAN, LAN2] {
        let settings = Downstream::new(&format!("lan{}", id.0));
        edge.add(id, PortConfig::Downstream(settings.into(), Census::default()));
    }
    let camera = StaticLink {
        name: "camera".into(),
        settings: PortSettings::default(),
    };
    edge.add(CAMERA, PortConfig::Static(camera.into()));
    edge.run(1);
    edge
}

fn route(plan: Plan, source: Option<u32>, to: &[&str]) -> StaticRoute {
    StaticRoute {
        from: String::new(),
        sources: source.map(|number| plan.source(number).into()),
        groups: plan.group(1).into(),
        to: to.iter().map(|&name| name.into()).collect(),
    }
}

fn set_routes(edge: &mut Edge, id: PortId, routes: Vec<StaticRoute>) {
    edge.proxy.set_static_rules(
        id,
        StaticRules {
            routes,
            joins: SortedMap::new(),
        },
    );
    edge.settle();
}

#[test]
fn the_first_route_that_matches_decides_and_viewers_add_nothing_to_a_static_interface() {
    for plan in both() {
        let mut edge = named_edge(plan);
        edge.join(LAN2, plan.group(1));
        assert_eq!(edge.stream(CAMERA), []);
        assert_eq!(edge.kernel[&edge.channel()].0.barrier, Some(Barrier::NoStaticRoute));

        set_routes(
            &mut edge,
            CAMERA,
            vec![route(plan, Some(1), &["lan1"]), route(plan, None, &["*"])],
        );
        assert_eq!(edge.stream(CAMERA), [LAN]);
        assert_eq!(edge.data(CAMERA, plan.source(2), plan.group(1)), [WAN, LAN, LAN2]);
        assert_eq!(edge.data(CAMERA, plan.source(1), plan.group(2)), []);

        edge.set_link(LAN, None);
        assert_eq!(edge.stream(CAMERA), []);
    }
}

#[test]
fn a_route_from_an_upstream_adds_to_its_viewers_and_outlasts_them() {
    for plan in both() {
        let mut edge = named_edge(plan);
        set_routes(&mut edge, WAN, vec![route(plan, None, &["camera", "lan1"])]);
        edge.join(LAN, plan.group(1));
        edge.join(LAN2, plan.group(1));
        assert_eq!(edge.stream(WAN), [LAN, LAN2, CAMERA]);
        for lan in [LAN, LAN2] {
            edge.report(lan, plan.group(1), RecordKind::ToInclude, &[]);
        }
        edge.run(5);
        assert_eq!(edge.stream(WAN), [LAN, CAMERA]);
    }
}

#[test]
fn a_route_crosses_a_boundary_that_viewers_cannot() {
    for plan in both() {
        let mut edge = named_edge(plan);
        let mut wan = Upstream::new("wan0");
        wan.port.boundary = Boundary(vec![IpNet::from(plan.group(1))]);
        edge.proxy.reconfigure(edge.now, WAN, PortConfig::Upstream(wan.into()));
        set_routes(&mut edge, WAN, vec![route(plan, None, &["lan1"])]);
        edge.join(LAN2, plan.group(1));
        assert_eq!(edge.stream(WAN), [LAN]);
    }
}

#[test]
fn a_flow_moves_to_the_interface_that_has_a_route_for_it() {
    for plan in both() {
        let mut edge = named_edge(plan);
        set_routes(&mut edge, CAMERA, vec![route(plan, None, &["lan2"])]);
        edge.stream(WAN);
        edge.stream(CAMERA);
        edge.stream(WAN);
        assert_eq!(edge.stream(CAMERA), [LAN2]);
    }
}

#[test]
fn a_static_join_is_merged_with_the_viewers_and_ends_with_its_rule() {
    for plan in both() {
        let mut edge = named_edge(plan);
        let group = plan.group(1);
        for id in [WAN, CAMERA] {
            let joins = SortedMap::from_iter([(group, plan.include(&[1]))]);
            edge.proxy.set_static_rules(
                id,
                StaticRules {
                    routes: Vec::new(),
                    joins,
                },
            );
        }
        edge.report(LAN, group, RecordKind::Allow, &[2]);
        assert_eq!(edge.subscription(WAN, group), plan.include(&[1, 2]));
        assert_eq!(edge.subscription(CAMERA, group), plan.include(&[1]));

        set_routes(&mut edge, WAN, Vec::new());
        set_routes(&mut edge, CAMERA, Vec::new());
        assert_eq!(edge.subscription(WAN, group), plan.include(&[2]));
        assert!(edge.subscription(CAMERA, group).is_empty());
    }
}

#[test]
fn a_dedicated_upstream_is_asked_beside_the_others_and_feeds_only_its_lans() {
    for plan in both() {
        let mut edge = named_edge(plan);
        let group = plan.group(1);
        edge.add_upstream(WAN2, |wan| wan.dedicated_to = vec!["lan2".into()]);
        edge.join(LAN, group);
        assert!(edge.subscription(WAN2, group).is_empty());

        edge.join(LAN2, group);
        assert_eq!(
            [WAN, WAN2].map(|id| edge.subscription(id, group)),
            [Filter::any_source(), Filter::any_source()]
        );
        assert_eq!(edge.stream(WAN2), [LAN2]);
        assert_eq!(edge.data(WAN, plan.source(2), group), [LAN, LAN2]);
        assert_eq!(edge.data(LAN, plan.source(3), group), [LAN2]);
        assert_eq!(edge.data(LAN2, plan.source(4), group), [LAN, WAN2]);
    }
}

#[test]
fn a_dedicated_upstream_gives_way_to_one_that_reaches_more_viewers() {
    for plan in both() {
        let mut edge = named_edge(plan);
        edge.add_upstream(WAN2, |wan| wan.dedicated_to = vec!["lan2".into()]);
        edge.join(LAN2, plan.group(1));
        assert_eq!(edge.stream(WAN2), [LAN2]);
        edge.join(LAN, plan.group(1));
        edge.stream(WAN);
        assert_eq!(edge.stream(WAN), [LAN, LAN2]);
    }
}

#[test]
fn a_dedicated_upstream_that_is_removed_serves_until_another_does() {
    for plan in both() {
        let mut edge = named_edge(plan);
        edge.add_upstream(WAN2, |wan| wan.dedicated_to = vec!["lan2".into()]);
        edge.join(LAN2, plan.group(1));
        edge.stream(WAN2);
        edge.proxy.set_retiring(WAN2, true);
        edge.settle();
        assert_eq!(edge.stream(WAN2), [LAN2]);
        edge.stream(WAN);
        assert_eq!(edge.stream(WAN), [LAN2]);
        assert!(edge.subscription(WAN2, plan.group(1)).is_empty());
    }
}

#[test]
fn an_inherited_static_output_is_not_taken_for_a_viewer() {
    for plan in both() {
        let mut edge = named_edge(plan);
        set_routes(&mut edge, WAN, vec![route(plan, None, &["lan1"])]);
        let inherited = Route {
            input: WAN,
            outputs: vec![LAN],
            barrier: None,
        };
        edge.proxy.adopt(edge.now, vec![(edge.channel(), inherited)]);
        edge.settle();
        assert!(edge.subscription(WAN, plan.group(1)).is_empty());
        assert_eq!(edge.stream(WAN), [LAN]);
    }
}
