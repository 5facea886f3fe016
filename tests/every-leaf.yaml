# Every leaf that the loader accepts, so that the YANG modules are checked against it.
interfaces:
  interface:
    - name: lan
      description: viewers
      type: ethernetCsmacd
      enabled: true
      ipv4: {enabled: true, address: [{ip: 192.0.2.1, prefix-length: 24}, {ip: 192.0.2.2, netmask: 255.255.255.0}]}
      ipv6: {enabled: true, address: [{ip: "2001:db8::1", prefix-length: 64}]}
metrics: {address: "::1", port: 9999}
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
                sender-source-address: 0.0.0.0
                group-prefix: [224.0.0.0/4]
                source-prefix: [0.0.0.0/0]
                accepted-source: [192.0.2.0/24]
                boundary: [239.9.0.0/16]
                ttl-threshold: 2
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
