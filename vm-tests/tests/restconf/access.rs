//! Certificates, rules and passwords.

use crate::prelude::*;

#[apply(scenario)]
fn only_a_current_certificate_of_our_authority_gets_anything() {
    let site = Managed::start(Family::Ipv4);
    let certificates = &site.certificates;
    let router = &site.edge.router;
    certificates.issue("expired", "/CN=admin", "ca", 0);
    certificates.add_authority("other");
    certificates.issue("foreign", "/CN=admin", "other", 30);
    certificates.issue("nameless", "/O=admin", "ca", 30);
    certificates.issue("two-faced", "/CN=admin/CN=guest", "ca", 30);
    let status_of = |user: &User| user.get("/.well-known/host-meta").status;
    let expired = certificates.user(router, "expired");
    eventually("the certificate expires", || status_of(&expired) == 0);
    site.daemon.expect_log(&["RESTCONF refused a connection", "expired"]);
    for holder in ["foreign", "nameless", "two-faced"] {
        assert_eq!(status_of(&certificates.user(router, holder)), 0, "{holder}");
    }
    assert_eq!(status_of(&site.admin.clone().without_certificate()), 0);

    let mut reader = site.admin.subscribe();
    let mut file = site.file_with(json!({}));
    file["restconf"]["client-ca"] = json!(certificates.path("admin.key"));
    site.daemon.write_config(file.clone());
    assert!(text(&site.daemon.call(&["reload"]).stderr).contains("finds no certificate in"));
    assert_eq!(status_of(&site.admin), 200);

    file["restconf"]["client-ca"] = json!(certificates.path("other.crt"));
    site.daemon.reload(file);
    assert_eq!(
        [&site.admin, &certificates.user(router, "foreign")].map(status_of),
        [0, 200]
    );
    reader.wait();
}

#[apply(scenario)]
fn a_start_without_its_key_serves_viewers_and_a_reload_brings_restconf() {
    let mut site = Managed::start(Family::Ipv4);
    fs::remove_file(site.certificates.path("server.key")).unwrap();
    site.daemon.restart(Signal::SIGTERM, |_| ());
    expect_problem(&site.daemon, &["cannot read", "server.key"], "reload");
    let stream = site.edge.broadcast(Family::Ipv4.group(1));
    site.edge.tv1.join(stream.group).expect_stream(&stream);

    site.certificates.issue("server", "/CN=server", "ca", 0);
    site.daemon.output(&["reload"]);
    expect_problem(&site.daemon, &["own certificate has expired"], "replace it");
    site.certificates.issue("server", "/CN=server", "ca", 30);
    site.daemon.output(&["reload"]);
    site.admin.get("/restconf").expect(200);

    site.daemon.reload(one_lan(Family::Ipv4, json!({})));
    site.admin.get("/restconf").expect(0);
}

#[apply(scenario)]
fn rules_follow_a_reload_and_denials_are_counted() {
    let site = Managed::start(Family::Ipv4);
    let guest = site.guest();
    guest.get(&site.lans()).expect(200);
    guest.send("POST", &site.lans(), &lan2()).expect(403);
    site.daemon.expect_log(&["RESTCONF user guest", "POST is refused"]);

    let mut file = site.file_with(json!({}));
    let path = "/routing/control-plane-protocols/control-plane-protocol/igmp/interfaces";
    let rules = json!([{"name": "lans", "path": path, "action": "permit"}, {"name": "rest", "action": "deny"}]);
    let add = |list: &mut Value, entry| list.as_array_mut().unwrap().push(entry);
    add(
        &mut file["nacm"]["groups"]["group"],
        json!({"name": "guests", "user-name": ["guest"]}),
    );
    add(
        &mut file["nacm"]["rule-list"],
        json!({"name": "guests", "group": ["guests"], "rule": rules}),
    );
    site.daemon.reload(file);

    let reader = guest.follow("/restconf/streams/mcastd");
    guest.send("POST", &site.lans(), &lan2()).expect(201);
    guest.get(&format!("{DATA}/ietf-interfaces:interfaces")).expect(403);
    guest
        .send("POST", &site.querier("/clear-groups"), &json!({}))
        .expect(403);
    eventually("an event is withheld", || {
        site.daemon.state()["ietf-netconf-acm:nacm"]["denied-notifications"] != 0
    });
    assert!(!reader.log().contains("data:"));
    let nacm = site.admin.read(&format!("{DATA}/ietf-netconf-acm:nacm"))["ietf-netconf-acm:nacm"].take();
    assert_eq!([&nacm["denied-data-writes"], &nacm["denied-operations"]], [1, 1]);
}

#[apply(scenario)]
fn a_password_can_be_set_and_is_told_only_to_root() {
    let site = Managed::start_with(Family::Ipv4, add_relay_and_neighbor);
    let neighbor = format!("{PROTOCOLS}/mcastd:bgp/neighbor=192.0.2.1");
    site.admin
        .send(
            "PUT",
            &format!("{neighbor}/password"),
            &json!({"mcastd:password": "hunter3"}),
        )
        .expect(204);
    let listening = || {
        site.edge
            .router
            .run("ss", &["--listening", "--tcp", "--numeric", "--info"])
    };
    eventually("the kernel has the key", || listening().contains("hunter3"));
    site.admin
        .send(
            "PUT",
            &format!("{neighbor}/password-file"),
            &json!({"mcastd:password-file": "/etc/shadow"}),
        )
        .expect(403);

    let too_long = json!({"mcastd:password": "hunter4".repeat(20)});
    let said = [
        site.admin
            .send("PUT", &format!("{neighbor}/password"), &too_long)
            .expect(400)
            .text,
        site.admin.get(&format!("{neighbor}/password")).expect(403).text,
        site.admin
            .get(&format!("{DATA}?with-defaults=report-all"))
            .expect(200)
            .text,
        site.admin.get("/restconf/ds/ietf-datastores:running").expect(200).text,
        site.daemon.output(&["show", "edits"]),
        site.daemon.output(&["show", "edits", "--json"]),
        site.daemon.output(&["show", "config"]),
        site.daemon.process.log(),
    ];
    for text in said {
        assert!(!text.contains("hunter"), "{text}");
    }
    assert!(
        site.daemon
            .output(&["show", "config", "--with-passwords"])
            .contains("password: hunter3")
    );

    let socket = site.daemon.socket_path();
    site.edge.router.run(
        "chmod",
        &[
            "a+rwx",
            socket.to_str().unwrap(),
            socket.parent().unwrap().to_str().unwrap(),
        ],
    );
    let program = socket.with_file_name("mcastd");
    fs::copy(mcastd_path(), &program).unwrap();
    let mut command = std::process::Command::new("setpriv");
    command
        .args(["--reuid", "65534"])
        .arg(program)
        .args(["show", "config", "--with-passwords", "--socket"]);
    let result = command.arg(socket).output().unwrap();
    assert!(text(&result.stderr).contains("only root"), "{result:?}");
}
