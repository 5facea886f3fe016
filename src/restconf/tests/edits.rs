//! The edit operations.

use super::*;

#[test]
fn each_method_does_what_its_section_says() {
    let mut server = Server::new();
    let entry = json!({"ietf-igmp-mld:interface": [{"interface-name": "lan2", "mcastd:dscp": 1}]});
    assert_eq!(server.status("POST", LANS, entry.clone()), 200);
    assert_eq!(server.status("POST", LANS, entry), 409);
    assert!(server.value("/interfaces/interface=lan2").is_some());

    assert_eq!(
        server.status(
            "PATCH",
            &lan(""),
            json!({"interface": {"interface-name": "lan", "dscp": "2"}})
        ),
        200
    );
    let merged = json!({"interface-name": "lan", "query-interval": 60, "mcastd:mrd": true, "mcastd:dscp": 2});
    assert_eq!(server.value(&lan("")), Some(&merged));
    assert_eq!(
        server.status("PUT", &lan(""), json!({"interface": [{"interface-name": "lan"}]})),
        200
    );
    assert_eq!(server.value(&lan("")), Some(&json!({"interface-name": "lan"})));

    let lan2 = format!("{LANS}/interface=lan2");
    assert_eq!(server.status("DELETE", &lan2, Value::Null), 200);
    assert_eq!(server.status("DELETE", &lan2, Value::Null), 404);
    assert_eq!(server.value("/interfaces/interface=lan2"), None);
}

#[track_caller]
fn assert_refused(method: &str, uri: &str, body: Value, said: &str) {
    let error = Server::new().request(method, uri, &body).unwrap_err();
    let reply = format!("{} {}", error.status(), error.errors());
    assert!(said.split(' ').all(|word| reply.contains(word)), "{reply}");
}

#[test]
fn a_refusal_has_its_status_and_names_the_node() {
    let interval = lan("/query-interval");
    let named = "400 interface[interface-name='lan']/query-interval";
    assert_refused("PUT", &interval, json!({"query-interval": 0}), named);
    assert_refused("PUT", &interval, json!({"query-interval": {}}), named);
    assert_refused("PUT", &interval, json!({"version": 2}), "400 unknown-element");
    let in_absent_entry = format!("{LANS}/interface=x/version");
    assert_refused("PUT", &in_absent_entry, json!({"version": 2}), "404 interface-name='x'");
    assert_refused("DELETE", &format!("{LANS}/interface"), Value::Null, "400 one entry");
    assert_refused("DELETE", "/interfaces/interface=lan", Value::Null, "409 in-use");
    assert_refused("POST", LANS, json!({"interface": [{}]}), "400 missing-element");
    assert_refused("POST", &lan(""), json!({"querier": "192.0.2.1"}), "400 read-only");
    assert_refused("POST", &lan(""), json!({"group-policy": "none"}), "400 /group-policy");
    assert_refused("POST", &lan("?insert=first"), json!({"version": 2}), "400 ordered-by");
    let twice = json!({"aces": {"ace": [{"name": "c"}, {"name": "c"}]}});
    assert_refused("PATCH", ACES, twice, "400 twice");
}

#[test]
fn no_method_changes_a_key() {
    let key = lan("/interface-name");
    let said = "400 key cannot";
    assert_refused("PUT", &key, json!({"interface-name": "x"}), said);
    assert_refused("DELETE", &key, Value::Null, said);
    assert_refused("PATCH", &lan(""), json!({"interface": [{"interface-name": "x"}]}), said);
    assert_refused(
        "PUT",
        &lan("/boundary=239.0.0.0%2F8"),
        json!({"boundary": ["238.0.0.0/8"]}),
        said,
    );
}

#[test]
fn entries_of_an_ordered_list_go_where_they_are_told() {
    let mut server = Server::new();
    let point = |name| format!("point=%2Facls%2Facl%3Dtv%2Faces%2Face%3D{name}");
    assert_eq!(server.status("POST", &format!("{ACES}?insert=first"), ace("c")), 200);
    assert_eq!(
        server.status("POST", &format!("{ACES}?insert=after&{}", point("a")), ace("d")),
        200
    );
    assert_eq!(server.aces(), "cadb");
    assert_eq!(
        server.status("PUT", &format!("{ACES}/ace=b?insert=before&{}", point("c")), ace("b")),
        200
    );
    assert_eq!(server.status("PUT", &format!("{ACES}/ace=a"), ace("a")), 200);
    assert_eq!(server.aces(), "bcad");
    for query in [
        "insert=before".to_owned(),
        point("a"),
        format!("insert=after&{}", point("x")),
    ] {
        assert_eq!(
            server.status("POST", &format!("{ACES}?{query}"), ace("e")),
            400,
            "{query}"
        );
    }
}

#[test]
fn a_yang_patch_is_applied_in_order_and_whole_or_not_at_all() {
    let mut server = Server::new();
    let mut edits = json!([
        {"edit-id": "1", "operation": "insert", "target": "/ace=c", "where": "first", "value": ace("c")},
        {"edit-id": "2", "operation": "move", "target": "/ace=a", "where": "after", "point": "/ace=b"},
        {"edit-id": "3", "operation": "merge", "target": "/ace=d", "value": ace("d")},
        {"edit-id": "4", "operation": "replace", "target": "/ace=b", "value": ace("b")},
        {"edit-id": "5", "operation": "remove", "target": "/ace=x"},
        {"edit-id": "6", "operation": "create", "target": "/ace=d", "value": ace("d")},
    ]);
    let error = server.request("YANG", ACES, &yang_patch(edits.clone())).unwrap_err();
    assert_eq!((error.status(), error.edit_id.as_deref()), (409, Some("6")));
    assert_eq!(server.aces(), "ab");

    edits[5] = json!({"edit-id": "6", "operation": "delete", "target": "/ace=c"});
    assert_eq!(server.status("YANG", ACES, yang_patch(edits)), 200);
    assert_eq!(server.aces(), "bad");
}

#[test]
fn writing_back_what_was_read_changes_nothing_and_keeps_the_password() {
    let mut server = Server::new();
    let before = server.trees.clone();
    let mut read = server.get("").unwrap();
    assert!(!read.to_string().contains("hunter2"));
    assert_eq!(server.status("PUT", "", read.clone()), 200);
    for protected in ["mcastd:restconf", "ietf-netconf-acm:nacm"] {
        read["ietf-restconf:data"]
            .as_object_mut()
            .unwrap()
            .remove(protected)
            .unwrap();
    }
    assert_eq!(server.status("PUT", "", read), 200);
    assert!(server.trees == before);

    assert_eq!(server.status("DELETE", &neighbor("/password"), Value::Null), 200);
    assert!(!server.config.json.contains("hunter2"));
}
