//! Ansible's `restconf_get` and `restconf_config`. `make ansible-test` runs this.

use std::process::Command;

use crate::prelude::*;

fn playbook(site: &Managed) -> Value {
    let relative = |path: String| path.trim_start_matches("/restconf").to_owned();
    let configure = |method: &str, path: String, content: Value| json!({"ansible.netcommon.restconf_config": {"method": method, "path": relative(path), "content": content.to_string()}});
    // Ansible compares a list whole with what a plain GET returns, so its entries must have no state in them.
    let entry = site.querier("/interfaces/interface=lan2").replace(DATA, RUNNING);
    let interval = json!({"ietf-igmp-mld:query-interval": 60});
    let route = json!({"name": "camera", "group": "239.2.0.0/16", "from": "lan", "to": ["lan2"]});
    let read = json!({"path": relative(site.lan("")), "content": "config", "output": "json"});
    let tasks = json!([
        configure("put", entry, lan2()),
        configure("put", site.lan("/query-interval"), interval),
        configure("patch", site.querier("/global"), json!({"ietf-igmp-mld:global": {"max-groups": 500}})),
        configure("put", format!("{PROTOCOLS}/mcastd:static-multicast"), json!({"mcastd:static-multicast": {"route": [route]}})),
        {"ansible.netcommon.restconf_config": {"method": "delete", "path": relative(site.lan("/max-groups"))}},
        {"ansible.netcommon.restconf_get": read, "register": "lan"},
        {"ansible.builtin.assert": {"that": "lan.response['ietf-igmp-mld:interface'][0]['query-interval'] == 60"}},
    ]);
    let file = |name| site.certificates.path(name);
    let connection = json!({
        "ansible_connection": "ansible.netcommon.httpapi",
        "ansible_network_os": "ansible.netcommon.restconf",
        "ansible_httpapi_port": PORT,
        "ansible_httpapi_use_ssl": true,
        "ansible_httpapi_use_proxy": false,
        "ansible_httpapi_ca_path": file("ca.crt"),
        "ansible_httpapi_client_cert": file("admin.crt"),
        "ansible_httpapi_client_key": file("admin.key"),
        // Python starts slowly under emulation.
        "ansible_connect_timeout": 300,
        "ansible_command_timeout": 300,
    });
    json!([{"hosts": "all", "gather_facts": false, "vars": connection, "tasks": tasks}])
}

/// Returns what it prints.
fn play(site: &Managed) -> String {
    let folder = std::env::var("MCASTD_ANSIBLE").expect("`make ansible-test` sets this");
    let file = site.certificates.path("playbook.json");
    fs::write(&file, playbook(site).to_string()).unwrap();
    let mut command = Command::new(format!("{folder}/bin/ansible-playbook"));
    command
        .env("PYTHONPATH", &folder)
        .env("LC_ALL", "C.UTF-8")
        .env("HOME", site.certificates.path(""));
    command.args(["--inventory", "127.0.0.1,"]).arg(file);
    let result = site.edge.router.inside(|| command.output()).unwrap();
    assert!(
        result.status.success(),
        "{}{}",
        text(&result.stdout),
        text(&result.stderr)
    );
    text(&result.stdout).to_owned()
}

#[apply(scenario)]
fn a_playbook_makes_its_changes_once() {
    let site = Managed::start(Family::Ipv4);
    site.daemon.reload(site.file_with(json!({"max-groups": 9})));
    let first = play(&site);
    assert!(first.contains("ok=7 ") && first.contains("changed=5 "), "{first}");
    let stream = site.edge.broadcast(Family::Ipv4.group(1));
    site.edge.tv3.join(stream.group).expect_stream(&stream);
    let second = play(&site);
    assert!(second.contains("ok=7 ") && second.contains("changed=0 "), "{second}");
}
