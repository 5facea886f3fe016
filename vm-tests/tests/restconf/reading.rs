//! GET, HEAD and OPTIONS.

use std::collections::BTreeSet;

use mcastd_vm_tests::amt::MockGateway;

use crate::prelude::*;

const OPERATIONAL: &str = "/restconf/ds/ietf-datastores:operational";

/// The path of each leaf, without keys.
fn leaves(node: &Value, path: &str) -> BTreeSet<String> {
    match node {
        Value::Object(members) => members
            .iter()
            .flat_map(|(name, child)| leaves(child, &format!("{path}/{name}")))
            .collect(),
        Value::Array(entries) => entries.iter().flat_map(|entry| leaves(entry, path)).collect(),
        _ => [path.to_owned()].into(),
    }
}

#[apply(both_families)]
fn every_datastore_is_valid_by_the_library_and_has_all_that_show_has(family: Family) {
    let site = Managed::start_with(family, add_relay_and_neighbor);
    let stream = site.edge.broadcast(family.ssm_group(1));
    let viewer = site.edge.tv1.join_source(stream.source, stream.group);
    viewer.expect_stream(&stream);
    let gateway = MockGateway::new(&site.edge.tv2.host, site.edge.router.link("lan").address(Family::Ipv4));
    gateway.watch(&stream);
    gateway.expect_stream(&stream);

    let library = site.library();
    let read = |path: &str| site.admin.read(path)["ietf-restconf:data"].take();
    let shown = leaves(&site.daemon.state(), "");
    let operational = read(OPERATIONAL);
    let missing: Vec<_> = shown.difference(&leaves(&operational, "")).cloned().collect();
    assert_eq!(missing, [""; 0]);
    assert_valid_by_library(&library, "data", &operational);
    assert_valid_by_library(&library, "data", &read(DATA));
    assert_valid_by_library(&library, "config", &read(RUNNING));
    assert_valid_by_library(
        &library,
        "config",
        &read(&format!("{DATA}?content=config&with-defaults=report-all")),
    );
    assert_valid_by_library(&library, "get", &read(&format!("{DATA}?content=nonconfig&depth=6")));

    // Each long table is fetched when a path leads only to it.
    for (path, leaf) in [
        (
            site.lan(&format!("/group={}/source={}/up-time", stream.group, stream.source)),
            "up-time",
        ),
        (
            format!("{DATA}/ietf-routing:routing?fields=mcastd:multicast-routes/route(packets)"),
            "packets",
        ),
        (format!("{PROTOCOLS}/ietf-amt:amt/relay/tunnels/tunnel"), "gateway-port"),
    ] {
        assert!(site.admin.get(&path).expect(200).text.contains(leaf), "{path}");
    }
    let interval = |datastore: &str| {
        site.admin
            .get(&site.lan("/query-interval").replace(DATA, datastore))
            .status
    };
    assert_eq!(
        [DATA, RUNNING, OPERATIONAL].map(interval),
        [404, 404, 200],
        "only inherited, but in use"
    );
}

#[apply(scenario)]
fn a_client_finds_its_way_from_host_meta_to_our_modules() {
    let site = Managed::start(Family::Ipv4);
    let admin = &site.admin;
    assert!(
        admin
            .get("/.well-known/host-meta")
            .text
            .contains("rel='restconf' href='/restconf'")
    );
    assert_eq!(
        admin.read("/restconf")["ietf-restconf:restconf"]["yang-library-version"],
        "2019-01-04"
    );
    assert_eq!(
        admin.read("/restconf/operations"),
        json!({"ietf-restconf:operations": {}})
    );
    for name in ["mcastd", "mcastd-deviations"] {
        let entry = admin.read(&format!(
            "{DATA}/ietf-yang-library:yang-library/module-set=mcastd/module={name}"
        ));
        let module = &entry["ietf-yang-library:module"][0];
        let served = admin.get(module["location"][0].as_str().unwrap()).expect(200).text;
        assert_eq!(
            served,
            fs::read_to_string(workspace_root().join(format!("yang/{name}.yang"))).unwrap()
        );
        assert!(served.contains(&format!("revision {}", module["revision"].as_str().unwrap())));
    }

    let head = admin.request(&site.lans(), &["--head"]).expect(200);
    assert_eq!((head.header("Cache-Control"), head.text.as_str()), ("no-cache", ""));
    let cached = ["--header", &format!("If-None-Match: {}", head.header("ETag"))];
    admin.request(RUNNING, &cached).expect(304);
    admin.request(DATA, &cached).expect(200);
    let options = admin.request(&site.lans(), &["--request", "OPTIONS"]).expect(200);
    assert!(options.header("Allow").contains("DELETE") && options.header("Accept-Patch").contains("yang-patch+json"));

    let xml = "application/yang-data+xml";
    for (reply, status, tag) in [
        (
            admin.request(DATA, &["--header", &format!("Accept: {xml}")]),
            406,
            "invalid-value",
        ),
        (
            admin.send_with("POST", &site.lans(), &lan2(), &format!("Content-Type: {xml}")),
            415,
            "invalid-value",
        ),
        (admin.send("PUT", OPERATIONAL, &lan2()), 405, "operation-not-supported"),
        (
            admin.get(&site.querier("/clear-groups")),
            405,
            "operation-not-supported",
        ),
        (admin.get(&site.lan("?depth=0")), 400, "invalid-value"),
        (admin.get("/elsewhere"), 404, "invalid-value"),
    ] {
        assert_eq!(
            reply.expect(status).json()["ietf-restconf:errors"]["error"][0]["error-tag"],
            tag
        );
    }
}
