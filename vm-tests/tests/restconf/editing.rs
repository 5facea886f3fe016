//! Edits: their effect on streams, and their life beside the file.

use crate::prelude::*;

#[apply(both_families)]
fn an_edit_costs_viewers_nothing_and_outlasts_a_crash(family: Family) {
    let mut site = Managed::start(family);
    let file = fs::read(site.daemon.config_path()).unwrap();
    let _viewers = [&site.edge.tv1, &site.edge.tv3].map(|tv| tv.join(family.group(1)));
    let stream = site.edge.broadcast(family.group(1));
    site.edge.lan.expect_stream(&stream);

    let created = site.admin.send("POST", &site.lans(), &lan2()).expect(201);
    site.daemon.restart(Signal::SIGKILL, |_| ());
    site.edge.tv3.report(&[Record::join(stream.group)]);
    site.edge.lan2.expect_stream(&stream);
    let edits = site.daemon.output(&["show", "edits"]);
    assert!(
        edits.contains("[interface-name='lan2']") && edits.contains("by admin at"),
        "{edits}"
    );

    site.admin.delete(created.header("Location")).expect(204);
    assert!(
        !site.daemon.shows("groups", &["lan2"]),
        "the answer comes when the edit is in force"
    );
    site.daemon
        .expect_log(&["RESTCONF user admin", "DELETE is stored", "interface=lan2"]);
    site.edge.lan.expect_unbroken(&stream);
    assert!(!site.daemon.edits_path().exists());
    assert_eq!(fs::read(site.daemon.config_path()).unwrap(), file);
}

#[apply(scenario)]
fn of_edits_with_one_entity_tag_only_the_first_is_taken() {
    let site = Managed::start(Family::Ipv4);
    let tag = site.admin.get(&site.lan("")).header("ETag").to_owned();
    let headers = format!("Content-Type: {MEDIA_TYPE}\nIf-Match: {tag}");
    let path = site.lan("/query-interval");
    let replies = std::thread::scope(|scope| {
        let admin = &site.admin;
        let path = &path;
        let headers = &headers;
        let put =
            |seconds| move || admin.send_with("PUT", path, &json!({"ietf-igmp-mld:query-interval": seconds}), headers);
        [40, 41, 42, 43]
            .map(|seconds| scope.spawn(put(seconds)))
            .map(|thread| thread.join().unwrap())
    });
    let winner = replies.iter().position(|reply| reply.status == 201).unwrap();
    assert_eq!(
        replies.iter().filter(|reply| reply.status == 412).count(),
        3,
        "{replies:?}"
    );
    assert_eq!(site.interval(), 40 + winner);

    let current_tag = || site.admin.get(&path).header("ETag").to_owned();
    site.daemon.output(&["reload"]);
    assert_eq!(current_tag(), replies[winner].header("ETag"));
    site.daemon.reload(site.file_with(json!({"mrd": false})));
    assert_ne!(current_tag(), replies[winner].header("ETag"));
}

#[apply(scenario)]
fn a_refused_edit_leaves_no_trace() {
    let site = Managed::start(Family::Ipv4);
    let before = site.admin.get("/restconf/data?content=config");
    let patch = |last: Value| {
        let edits =
            json!([{"edit-id": "1", "operation": "create", "target": "/interface=lan2", "value": lan2()}, last]);
        let body = json!({"ietf-yang-patch:yang-patch": {"patch-id": "both", "edit": edits}});
        site.admin.send_with(
            "PATCH",
            &site.lans(),
            &body,
            "Content-Type: application/yang-patch+json",
        )
    };
    let set_interval = |seconds: u32| {
        let value = json!({"ietf-igmp-mld:query-interval": seconds});
        json!({"edit-id": "2", "operation": "merge", "target": "/interface=lan/query-interval", "value": value})
    };
    let status = patch(set_interval(0)).expect(400).json()["ietf-yang-patch:yang-patch-status"].take();
    let path = status["errors"]["error"][0]["error-path"].as_str().unwrap();
    assert!(
        path.ends_with("/ietf-igmp-mld:igmp/interfaces/interface[interface-name='lan']/query-interval"),
        "{path}"
    );

    let relay = json!({"ietf-amt:amt": {"relay": {"mcastd:interface": "lan2", "addresses": {"address": [{"family": "ipv4"}]}}}});
    assert!(
        site.admin
            .send("POST", PROTOCOLS, &relay)
            .expect(400)
            .text
            .contains("another device has the name")
    );

    let obstacle = site.daemon.edits_path().with_extension("new");
    fs::create_dir(&obstacle).unwrap();
    assert!(patch(set_interval(60)).expect(500).text.contains("cannot be stored"));
    fs::remove_dir(obstacle).unwrap();

    let after = site.admin.get("/restconf/data?content=config");
    assert_eq!(
        (after.header("ETag"), &after.text),
        (before.header("ETag"), &before.text)
    );
    assert!(!site.daemon.edits_path().exists() && !site.daemon.shows("interfaces", &["lan2"]));
    assert_eq!(
        patch(set_interval(60)).expect(200).json()["ietf-yang-patch:yang-patch-status"]["ok"],
        json!([null])
    );
    site.daemon
        .expect_log(&["RESTCONF user admin", "the patch `both` is stored"]);
}

#[apply(scenario)]
fn a_disagreement_is_told_until_the_operator_settles_it() {
    let mut site = Managed::start(Family::Ipv4);
    site.set_interval(60);
    site.daemon.write_config(site.file_with(json!({"query-interval": 70})));
    assert!(text(&site.daemon.call(&["reload"]).stderr).contains("the edit by admin overrides that"));
    site.daemon.restart(Signal::SIGTERM, |_| ());
    site.daemon.expect_log(&["WARN", "query-interval", "overrides"]);
    expect_problem(&site.daemon, &["query-interval", "overrides"], "mcastd clear edits");
    assert!(
        site.daemon
            .output(&["show", "edits"])
            .contains("file: 70\n  edit: 60\n")
    );
    assert_eq!(site.interval(), 60);

    site.daemon.output(&["clear", "edits"]);
    assert_eq!(site.interval(), 70);
    expect_no_problem(&site.daemon);

    site.set_interval(80);
    site.admin.send("POST", &site.lans(), &lan2()).expect(201);
    let running = site.admin.read("/restconf/data?content=config");
    fs::write(site.daemon.config_path(), site.daemon.output(&["show", "config"])).unwrap();
    site.daemon.output(&["reload"]);
    site.daemon.expect_log(&["the file has adopted 2 edits"]);
    assert!(!site.daemon.edits_path().exists());
    assert_eq!(site.admin.read("/restconf/data?content=config"), running);
}

#[apply(scenario)]
fn edits_that_cannot_be_used_stop_a_reload_and_no_start_and_are_kept() {
    let mut site = Managed::start(Family::Ipv4);
    site.admin.send("POST", &site.lans(), &lan2()).expect(201);
    let stored = fs::read(site.daemon.edits_path()).unwrap();
    let lan2_as_upstream = one_lan(Family::Ipv4, json!({})).upstream("lan2", json!({}));
    site.daemon.write_config(site.certificates.configure(lan2_as_upstream));

    for (content, cause) in [
        (&stored[..], "do not fit the file"),
        (&stored[..40], "damaged"),
        (br#"{"format": 9, "edits": 0}"#, "later release"),
    ] {
        fs::write(site.daemon.edits_path(), content).unwrap();
        let reload = site.daemon.call(&["reload"]);
        assert!(
            !reload.status.success() && text(&reload.stderr).contains(cause),
            "{reload:?}"
        );
        site.daemon.restart(Signal::SIGTERM, |_| ());
        expect_problem(&site.daemon, &["the file runs alone", cause], "mcastd clear edits");
        site.admin.delete(&site.lan("")).expect(409);
        assert_eq!(fs::read(site.daemon.edits_path()).unwrap(), content);
    }
    site.daemon.output(&["clear", "edits"]);
    site.set_interval(60);
}

#[apply(scenario)]
fn clear_groups_touches_only_its_own_instance() {
    let site = Managed::start_with(Family::Ipv4, |config| {
        config["routing"] = Value::from(Edge::config())["routing"].take();
    });
    let groups = Family::BOTH.map(|family| family.group(1));
    for group in groups {
        site.edge.tv1.report(&[Record::join(group)]);
        site.daemon.expect_row("groups", &["lan", &group.to_string()]);
    }
    let clear = |input: Value| {
        site.admin.send(
            "POST",
            &site.querier("/clear-groups"),
            &json!({"ietf-igmp-mld:input": input}),
        )
    };
    clear(json!({"interface-name": "wan", "group-address": "*", "source-address": "*"})).expect(400);
    clear(json!({"all-interfaces": [null], "group-address": groups[1], "source-address": "*"})).expect(400);
    clear(json!({"all-interfaces": [null], "group-address": "*", "source-address": "*"})).expect(204);
    assert_eq!(
        groups.map(|group| site.daemon.shows("groups", &["lan", &group.to_string()])),
        [false, true]
    );
}
