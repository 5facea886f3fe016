# Every leaf that the loader accepts, so that the YANG modules are checked against it.
interfaces:
  interface:
    - name: lan
      description: viewers
      type: ethernetCsmacd
      bind-ni-name: red
      enabled: true
      ipv4: {enabled: true, address: [{ip: 192.0.2.1, prefix-length: 24}, {ip: 192.0.2.2, netmask: 255.255.255.0}]}
      ipv6: {enabled: true, address: [{ip: "2001:db8::1", prefix-length: 64}]}
metrics: {address: "::1", port: 9999}
restconf: {address: "::1", port: 8443, certificate: server.crt, key: server.key, client-ca: clients.crt}
nacm:
  enable-nacm: true
  read-default: deny
  write-default: deny
  exec-default: deny
  enable-external-groups: false
  groups: {group: [{name: admins, user-name: [admin]}]}
  rule-list:
    - name: admins
      group: [admins, "*"]
      rule:
        - {name: lan, path: "/interfaces/interface[name='lan']", access-operations: update read, action: permit}
        - {name: edit, module-name: ietf-netconf, rpc-name: edit-config, action: deny, comment: frozen}
        - {name: joins, notification-name: join, action: permit}
acls:
  acl:
    - name: all
      aces:
        ace:
          - name: four
            matches: {ipv4: {source-ipv4-network: 192.0.2.9/32, destination-ipv4-network: 232.0.0.0/8}}
            actions: {forwarding: accept, logging: log-none}
          - name: six
            matches: {ipv6: {source-ipv6-network: "2001:db8::9/128", destination-ipv6-network: "ff3e::/32"}}
            actions: {forwarding: accept}
          - {name: rest, actions: {forwarding: reject}}
routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp
        name: lans
        description: IPv4
        igmp:
          global: {enabled: true, max-entries: 9, max-groups: 9, ssm-range: [232.0.0.0/8]}
          interfaces:
            <<: &inherited
              last-member-query-interval: 1
              query-interval: 60
              query-max-response-time: 5
              require-router-alert: true
              robustness-variable: 2
            version: 3
            max-groups-per-interface: 9
            interface:
              - <<: &downstream
                  <<: *inherited
                  interface-name: lan
                  enabled: true
                  group-policy: all
                  source-policy: all
                  immediate-leave: true
                  max-groups: 9
                  max-group-sources: 9
                  verify-source-subnet: true
                  explicit-tracking: true
                  lite-exclude-filter: true
                  forwarding: always
                  quick-leave: true
                  mrd: true
                  mrd-interval: 30
                  dscp: 1
                  packet-priority: 1
                version: 3
                join-group: [239.1.1.1]
                ssm-map: [{ssm-map-source-addr: policy, ssm-map-group-policy: all}]
                static-group: [{group-addr: 239.1.1.2, source-addr: "*"}, {group-addr: 232.1.1.1, source-addr: 192.0.2.9}]
                boundary: [239.9.0.0/16]
                accepted-source: [192.0.2.0/24]
                ttl-threshold: 2
      - type: mld
        name: lans
        mld:
          global: {enabled: true, max-entries: 9, max-groups: 9, ssm-range: ["ff3e::/32"]}
          interfaces:
            <<: *inherited
            version: 2
            max-groups-per-interface: 9
            interface:
              - <<: *downstream
                version: 2
                join-group: ["ff0e::1"]
                ssm-map: [{ssm-map-source-addr: "2001:db8::9", ssm-map-group-policy: all}]
                static-group: [{group-addr: "ff0e::2", source-addr: "*"}]
                boundary: ["ff08::/16"]
                accepted-source: ["2001:db8::/32"]
      - type: igmp-proxy
        name: provider
        igmp-proxy:
          interfaces:
            interface:
              - <<: &upstream
                  name: wan
                  enabled: true
                  priority: 1
                  refresh-interval: 60
                  forward-lan-sources: false
                  default-boundary: false
                  dscp: 1
                  packet-priority: 1
                igmp-version: 3
                silence-timeout: 1.5
                sender-source-address: 0.0.0.0
                group-prefix: [224.0.0.0/4]
                source-prefix: [0.0.0.0/0]
                accepted-source: [192.0.2.0/24]
                boundary: [239.9.0.0/16]
                ttl-threshold: 2
              - {name: backup, igmp-version: 3}
              - {name: "ppp*", igmp-version: 3, dedicated-to: [lan]}
      - type: mld-proxy
        name: provider
        mld-proxy:
          interfaces:
            interface:
              - <<: *upstream
                mld-version: 2
                sender-source-address: fe80::1
                group-prefix: ["ff00::/8"]
                source-prefix: ["::/0"]
                accepted-source: ["2001:db8::/32"]
                boundary: ["ff08::/16"]
    static-multicast:
      route: [{name: camera, from: lan, source: 192.0.2.0/24, group: 239.2.0.0/16, to: [wan, "tap*"]}]
      join: [{name: clock, interface: wan, source: "2001:db8::1", group: "ff3e::1"}]
      interface: [{name: tap0, ttl-threshold: 3}]
    amt:
      relay:
        addresses:
          address:
            - {family: ipv4, anycast-prefix: 192.0.2.128/25, local-address: 192.0.2.1, advertised-address: 192.0.2.3}
            - {family: ipv6, anycast-prefix: "2001:db8:1::/48", local-address: "2001:db8::1"}
        tunnel-limit: 9
        secret-key-rotation-interval: 9
        relay-dns-resource-records:
          record:
            - {source-address: 192.0.2.9, precedence: 1, d-bit: true, relay-type: ipv4-address, discovery-address: 192.0.2.1}
            - {source-address: "2001:db8::9", relay-type: domain-name, domain-name: relay.example.com}
        interface: relay0
        gateway-policy: all
        channel-policy: all
        boundary: [239.9.0.0/16]
        default-boundary: false
        ssm-range: [232.0.0.0/8]
        max-tunnels-per-address: 9
        max-channels: 9
        max-channels-per-address: 9
        max-channels-per-tunnel: 9
        answer-rate: 9
        answer-rate-per-address: 9
        query-interval: 9
        robustness-variable: 3
        keep-verified-mac: false
        path-mtu: 1400
        path-mtu-discovery: false
        minimum-path-mtu: 600
        unreachable-limit: 0
        threads: 2
        max-hold-time: 10
      gateway:
        pseudo-interfaces:
          interface:
            - name: amt0
              discovery-method: by-dns-reverse-ip
              relay-discovery-address: 192.0.2.7
              relay-address: 192.0.2.8
              relay-port: 2269
              upstream-interface: wan
              discovery-timeout: 2
              discovery-retrans-count: 2
              request-timeout: 2
              request-retrans-count: 2
              dest-unreach-retry-count: 2
              dns-server: [192.0.2.53]
    pim:
      address-family:
        - address-family: ipv4
          rp:
            static-rp:
              ipv4-rp:
                - {rp-address: 192.0.2.6, vrf: [red], sm: {policy-name: all, override: true}}
                - {rp-address: 192.0.2.8, bidir: {policy-name: all, override: false}}
          bidir: {}
          sm:
            asm:
              anycast-rp: {ipv4-anycast-rp: [{anycast-address: 192.0.2.6, rp-address: 192.0.2.7}]}
              spt-switch: {infinity: {policy-name: all}}
            ssm: {range-policy: all}
        - address-family: ipv6
          rp:
            static-rp:
              ipv6-rp:
                - {rp-address: "2001:db8::6", vrf: [red], sm: {policy-name: all, override: false}}
          sm: {asm: {anycast-rp: {ipv6-anycast-rp: [{anycast-address: "2001:db8::6", rp-address: "2001:db8::7"}]}}}
      interfaces:
        interface:
          - name: routed
            address-family:
              - address-family: ipv4
                dr-priority: 9
                hello-interval: 10
                hello-holdtime: 40
                jp-interval: 20
                jp-holdtime: 80
                override-interval: 900
                propagation-delay: 100
                bidir: {}
                sm: {}
              - {address-family: ipv6, hello-multiplier: 4, jp-multiplier: 5, sm: {passive: true}}
    bgp:
      as: 4200000000
      local-address: 192.0.2.1
      router-id: 192.0.2.99
      listen: true
      core-interface: core
      neighbor:
        - {address: 192.0.2.2, description: reflector, password: secret, hold-time: 9, passive: true, max-prefixes: 9}
        - {address: 192.0.2.9, password-file: bgp-key, restart-time: 60, stale-time: 300, bier: true}
    ldp:
      interface: [{name: core}]
      lsr-id: 192.0.2.98
      transport-address: 192.0.2.97
      hello-hold-time: 9
      keepalive-time: 9
      neighbor:
        - {address: 192.0.2.2, password: secret}
        - {address: 192.0.2.9, password-file: bgp-key}
    rsvp-te:
      interface: [{name: core}]
      refresh-interval: 9
      template:
        - name: video
          bandwidth: 9000
          setup-priority: 4
          hold-priority: 3
          path: [{leaf: 192.0.2.2, hop: [{address: 192.0.2.9}, {address: 192.0.2.8, loose: true}]}]
    bier:
      interface: [{name: core}]
      sub-domain:
        - id: 9
          bfr-id: 9
          legacy-bitstring-length: 256
          neighbor: [{address: 192.0.2.2, encapsulation: [{bitstring-length: 64, label: 900, max-si: 9}]}]
network-instances:
  network-instance:
    - name: red
      description: a customer
      enabled: true
      l3vpn:
        rd: "1:192.0.2.1:10"
        interface: vpn0
        ipv4:
          unicast: &unicast
            vpn-targets:
              vpn-target:
                - {route-target: "0:65000:10", route-target-type: both}
                - {route-target: "2:4200000000:1", route-target-type: import}
                - {route-target: "6:02:00:00:00:00:01", route-target-type: export}
          multicast:
            <<: &instance
              signaling-mode: bgp
              auto-discovery-mode: bgp
              mvpn-type: ng-mvpn
              is-sender-site: true
              rpt-spt-mode: rpt-spt
              rpt-prune-delay: 9
              upstream-selection: hash
              max-flows: 9
              default-boundary: false
              mvpn-route-targets:
                mvpn-route-target:
                  - {mvpn-rt-type: import-extcommunity, mvpn-rt-value: "65000:11"}
                  - {mvpn-rt-type: export-extcommunity, mvpn-rt-value: "192.0.2.1:11"}
            boundary: [239.9.0.0/16]
            ssm-range: [233.0.0.0/8]
            mvpn-ipmsi-tunnel-ipv4: {tunnel-type: pim-ssm, ssm-default-group-addr: 232.9.9.1}
            mvpn-spmsi-tunnels-ipv4:
              switch-delay-time: 4
              switch-back-holddown-time: 9
              tunnel-limit: 9
              mvpn-spmsi-tunnel-ipv4:
                - tunnel-type: pim-ssm
                  ssm-group-pool-addr: 232.9.10.0
                  ssm-group-pool-masklength: 24
                  switch-threshold: 9
                  per-item-tunnel-limit: 9
                  switch-wildcard-mode: source-star
                  explicit-tracking-mode: leaf-info-required-per-flow
                  ipv4-group-addr: 233.1.0.0
                  ipv4-group-masklength: 16
                  ipv4-source-addr: 198.51.100.0
                  ipv4-source-masklength: 24
                - {tunnel-type: ingress-replication, group-acl-ipv4: all}
                - {tunnel-type: bidir-pim, bidir-group-pool-addr: 239.9.11.0, bidir-group-pool-masklength: 24}
        ipv6:
          unicast: *unicast
          multicast:
            <<: *instance
            mvpn-ipmsi-tunnel-ipv6: {tunnel-type: pim-sm, sm-default-group-addr: 239.9.9.1}
            mvpn-spmsi-tunnels-ipv6:
              mvpn-spmsi-tunnel-ipv6:
                - tunnel-type: pim-sm
                  sm-group-pool-addr: 239.9.10.0
                  sm-group-pool-masklength: 24
                  ipv6-group-addr: "ff0e::"
                  ipv6-groupmasklength: 16
                  ipv6-source-addr: "2001:db8::"
                  ipv6-source-masklength: 32
                - {tunnel-type: ingress-replication, group-acl-ipv6: all}
    - name: green
      l3vpn:
        rd: "1:192.0.2.1:20"
        ipv4:
          unicast: *unicast
          multicast:
            <<: *instance
            require-route-import: false
            ecmp-load-balance-mode: source-group
            mvpn-ipmsi-tunnel-ipv4: {tunnel-type: rsvp-te-p2mp, rsvp-te-p2mp-template: video, shared-tunnel: 9}
            mvpn-spmsi-tunnels-ipv4:
              mvpn-spmsi-tunnel-ipv4:
                - {tunnel-type: bier, selective-sub-domain-id: 9, selective-bitstring-length: 64}
                - {tunnel-type: mldp-p2mp}
        ipv6:
          unicast: *unicast
          multicast:
            <<: *instance
            rpt-prune-delay: 0
            mvpn-ipmsi-tunnel-ipv6: {tunnel-type: mldp-mp2mp, mp2mp-root: 192.0.2.9, mp2mp-lsp-id: 9}
