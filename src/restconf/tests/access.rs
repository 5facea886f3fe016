//! Access control.

use super::*;

const LAN_RULE: &str =
    "path: \"/routing/control-plane-protocols/control-plane-protocol/igmp/interfaces/interface[interface-name='lan']\"";

fn set_interval(server: &mut Server) -> u16 {
    server.status("PUT", &lan("/query-interval"), json!({"query-interval": 70}))
}

#[test]
fn without_rules_all_is_read_but_nacm_and_nothing_is_written() {
    let mut server = Server::with_rules("", "");
    assert!(server.get(&lan("")).is_ok());
    assert_eq!(server.get("/nacm"), Err(403));
    assert!(!server.get("").unwrap().to_string().contains("nacm"));
    assert_eq!(set_interval(&mut server), 403);
    assert_eq!(server.status("POST", ACES, ace("a")), 403);
    assert_eq!(server.status("DELETE", &format!("{ACES}/ace=x"), Value::Null), 403);
}

#[test]
fn the_first_rule_that_matches_decides() {
    for (defaults, rules, status) in [
        (
            "",
            format!("{{name: 1, {LAN_RULE}, action: permit}}, {{name: 2, action: deny}}"),
            200,
        ),
        (
            "",
            format!("{{name: 1, action: deny}}, {{name: 2, {LAN_RULE}, action: permit}}"),
            403,
        ),
        (
            "",
            format!("{{name: 1, {}, action: permit}}", LAN_RULE.replace("'lan'", "'lan2'")),
            403,
        ),
        ("", "{name: 1, module-name: ietf-igmp-mld, action: permit}".into(), 200),
        ("", "{name: 1, module-name: ietf-routing, action: permit}".into(), 403),
        (
            "",
            "{name: 1, access-operations: create delete, action: permit}".into(),
            403,
        ),
        ("", "{name: 1, rpc-name: '*', action: permit}".into(), 403),
        ("write-default: permit", String::new(), 200),
        ("enable-nacm: false", "{name: 1, action: deny}".into(), 200),
    ] {
        assert_eq!(
            set_interval(&mut Server::with_rules(defaults, &rules)),
            status,
            "{defaults} {rules}"
        );
    }
}

#[test]
fn a_list_for_every_group_passes_over_a_user_in_none() {
    let nacm = "nacm: {groups: {group: [{name: g, user-name: USER}]}, rule-list: [{name: l, group: '*', rule: [{name: r, action: permit}]}]}";
    let status = |user| set_interval(&mut Server::on(&format!("{FILE}{}", nacm.replace("USER", user))));
    assert_eq!([status("us"), status("them")], [200, 403]);
}

#[test]
fn a_parent_is_no_way_round_a_rule_for_its_child() {
    let mut server = Server::with_rules(
        "write-default: permit",
        &format!("{{name: 1, {LAN_RULE}, action: deny}}"),
    );
    assert_eq!(server.status("DELETE", "/routing", Value::Null), 403);
    assert_eq!(server.status("PUT", LANS, json!({"interfaces": {}})), 403);
    // The answer must not tell that the guess is right.
    let guess = json!({"interfaces": {"interface": [{"interface-name": "lan", "query-interval": 60}]}});
    assert_eq!(server.status("PATCH", LANS, guess), 403);
    assert_eq!(
        server.status("POST", LANS, json!({"interface": [{"interface-name": "lan2"}]})),
        200
    );
    let rest = json!({"ietf-igmp-mld:interface": [{"interface-name": "lan2"}]});
    assert_eq!(server.get(&format!("{LANS}/interface")), Ok(rest));
    assert_eq!(server.get(&lan("/query-interval")), Err(403));
}

#[test]
fn another_spelling_of_a_key_is_no_way_round_a_rule() {
    let rule = format!("{{name: 1, path: \"{BGP}/neighbor[address='2001:db8::9']\", action: deny}}");
    let mut server = Server::with_rules("write-default: permit", &rule);
    for (address, status) in [("2001:DB8:0::9", 403), (" 2001:db8::9", 403), ("2001:db8::8", 200)] {
        assert_eq!(
            server.status("POST", BGP, json!({"neighbor": [{"address": address}]})),
            status
        );
    }
}

#[test]
fn a_permitted_path_is_read_with_only_the_keys_above_it() {
    let server = Server::with_rules("read-default: deny", "{name: 1, path: /acls/acl/type, action: permit}");
    let acls = json!({"acl": [{"name": "tv", "type": "ietf-access-control-list:ipv4-acl-type"}]});
    assert_eq!(
        server.get(""),
        Ok(json!({"ietf-restconf:data": {"ietf-access-control-list:acls": acls}}))
    );
    assert_eq!(server.get(ACES), Err(403));
}

#[test]
fn no_rule_opens_passwords_files_or_the_server_itself() {
    let mut server = Server::with_rules("enable-nacm: false", "");
    assert_eq!(server.get(&neighbor("/password")), Err(403));
    assert!(
        !server
            .get(&neighbor("?fields=password"))
            .unwrap()
            .to_string()
            .contains("hunter2")
    );
    for (method, uri, body) in [
        ("PUT", "/restconf/port".to_owned(), json!({"port": 1})),
        ("DELETE", "/nacm".into(), Value::Null),
        (
            "PATCH",
            String::new(),
            json!({"ietf-restconf:data": {"nacm": {"read-default": "deny"}}}),
        ),
        (
            "PUT",
            neighbor("/password-file"),
            json!({"password-file": "/etc/shadow"}),
        ),
        (
            "POST",
            BGP.into(),
            json!({"neighbor": [{"address": "2001:db8::3", "password-file": "/etc/shadow"}]}),
        ),
    ] {
        let refusal = server.request(method, &uri, &body).unwrap_err();
        assert!(matches!(refusal.problem, Problem::Protected), "{uri}: {refusal}");
    }
}

#[test]
fn a_guess_at_a_password_needs_the_right_to_change_it() {
    let mut server = Server::with_rules("", "{name: 1, path: /acls, action: permit}");
    for guess in ["hunter2", "hunter3"] {
        assert_eq!(
            server.status("PUT", &neighbor("/password"), json!({"password": guess})),
            403
        );
    }
}

#[test]
fn notifications_and_operations_have_rules_of_their_own() {
    let rules = "{name: 1, notification-name: join, action: deny}, {name: 2, rpc-name: edit-config, action: deny}";
    let server = Server::with_rules("", rules);
    let rights = Rights::of("us", &server.config.nacm);
    assert_eq!(
        ["join", "leave"].map(|name| rights.may_hear("mcastd", name)),
        [false, true]
    );
    assert_eq!(
        ["edit-config", "get"].map(|name| rights.check_operation(name).is_ok()),
        [false, true]
    );
}

#[test]
fn an_entry_that_cannot_be_updated_cannot_be_moved() {
    let rule = "{name: 1, path: \"/acls/acl/aces/ace[name='a']\", access-operations: update, action: deny}";
    let mut server = Server::with_rules("write-default: permit", rule);
    assert_eq!(
        server.status("PUT", &format!("{ACES}/ace=a?insert=last"), ace("a")),
        403
    );
    assert_eq!(
        server.status("PUT", &format!("{ACES}/ace=b?insert=first"), ace("b")),
        403
    );
    assert_eq!(server.status("POST", &format!("{ACES}?insert=first"), ace("c")), 200);
}

#[test]
fn an_edit_does_not_tell_what_exists_where_the_user_has_no_rights() {
    let mut server = Server::with_rules("read-default: deny", "{name: 1, path: /metrics, action: permit}");
    for name in ["tv", "none"] {
        assert_eq!(
            server.status("PUT", &format!("/acls/acl={name}/aces"), json!({"aces": {}})),
            403
        );
        assert_eq!(
            server.status("PATCH", &format!("/acls/acl={name}"), json!({"acl": [{"name": name}]})),
            403
        );
    }
}
