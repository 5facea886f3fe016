//! The query parameters of GET.

use super::*;

fn read_lan(query: &str) -> Value {
    let server = Server::new();
    let mut tree = server.trees.running.clone();
    tree::set(&mut tree, &path(&lan("/group=239.1.1.1/expire")), 9.into());
    server.get_from(tree, &lan(query)).unwrap()["ietf-igmp-mld:interface"][0].take()
}

#[test]
fn content_depth_and_fields_prune_the_reply_and_keys_stay() {
    let group = json!([{"group-address": "239.1.1.1", "expire": 9}]);
    let bare_group = json!([{"group-address": "239.1.1.1"}]);
    for (query, mut expected) in [
        ("?content=config", json!({"query-interval": 60, "mcastd:mrd": true})),
        ("?content=nonconfig", json!({"group": group})),
        ("?depth=1", json!({})),
        (
            "?depth=2",
            json!({"query-interval": 60, "mcastd:mrd": true, "group": bare_group}),
        ),
        (
            "?fields=mcastd:mrd;group(expire)&depth=1",
            json!({"mcastd:mrd": true, "group": group}),
        ),
        ("?fields=group/up-time", json!({"group": bare_group})),
    ] {
        expected["interface-name"] = "lan".into();
        assert_eq!(read_lan(query), expected, "{query}");
    }
}

#[test]
fn defaults_are_reported_in_each_mode_of_rfc_6243() {
    let leaves = |mode| {
        let entry = read_lan(&format!("?with-defaults={mode}"));
        ["mcastd:mrd", "@mcastd:mrd", "mcastd:dscp", "@mcastd:dscp"].map(|name| entry.get(name).is_some())
    };
    assert_eq!(leaves("explicit"), [true, false, false, false]);
    assert_eq!(leaves("trim"), [false; 4]);
    assert_eq!(leaves("report-all"), [true, false, true, false]);
    assert_eq!(leaves("report-all-tagged"), [true, false, true, true]);

    let server = Server::new();
    assert_eq!(server.get(&lan("/dscp")), Ok(json!({"mcastd:dscp": 48})));
    assert_eq!(server.get("/metrics/address"), Err(404));
}

/// So the defaults in the models are those that the daemon uses, and reporting them starts nothing.
#[test]
fn a_configuration_means_the_same_with_all_its_defaults_or_none() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let examples = root
        .join("config/examples")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let meaning = |mut config: Config| {
        (config.json, config.public_json, config.written_json) = (String::new(), String::new(), String::new());
        config.warnings.clear();
        // Only MLD has a default for the Router Alert, and there the two are the same.
        format!("{config:#?}").replace("RequiredAfterV1", "Required")
    };
    for file in examples.filter(|file| file.extension().is_some_and(|extension| extension == "yaml")) {
        let text = std::fs::read_to_string(&file).unwrap();
        let text = text
            .lines()
            .filter(|line| !line.contains("password"))
            .collect::<Vec<_>>()
            .join("\n");
        for mode in ["report-all", "trim"] {
            let mut server = Server::on(&text);
            let nacm = server.config.nacm.clone();
            server.config.nacm.is_enabled = false;
            let reply = server.get(&format!("?with-defaults={mode}")).unwrap();
            server.config.nacm = nacm;
            let reported = Config::from_tree(&reply["ietf-restconf:data"]).unwrap();
            assert_eq!(
                meaning(reported),
                meaning(server.config),
                "{mode} of {}",
                file.display()
            );
        }
    }
}

#[test]
fn the_outline_has_every_leaf_that_a_file_can_have() {
    let text = include_str!("../../../tests/every-leaf.yaml").replace(", password-file: bgp-key", "");
    let mut server = Server::on(&text.replace(", password: secret", ""));
    server.config.nacm.is_enabled = false;
    assert_eq!(server.get("").unwrap()["ietf-restconf:data"], server.trees.running);
}
