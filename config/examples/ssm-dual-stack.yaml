# Source-specific multicast over IPv4 and IPv6, limited to the provider's channels.
routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp
        name: lans
        igmp:
          interfaces:
            version: 3
            interface:
              - interface-name: lan
                explicit-tracking: true
                group-policy: channels-v4
                ssm-map:  # hosts that cannot name a source get this one
                  - {ssm-map-source-addr: 203.0.113.1, ssm-map-group-policy: channels-v4}
      - type: mld
        name: lans
        mld:
          interfaces:
            interface:
              - interface-name: lan
                explicit-tracking: true
                group-policy: channels-v6
      - type: igmp-proxy
        name: provider
        igmp-proxy:
          interfaces:
            interface:
              - {name: wan, igmp-version: 3}  # the default, 2, cannot name sources
      - type: mld-proxy
        name: provider
        mld-proxy:
          interfaces:
            interface:
              - name: wan
acls:
  acl:
    # The first match decides, and no match denies.
    - name: channels-v4
      type: ipv4-acl-type
      aces:
        ace:
          - name: provider
            matches:
              ipv4: {source-ipv4-network: 203.0.113.0/24, destination-ipv4-network: 232.0.0.0/8}
            actions: {forwarding: accept}
    - name: channels-v6
      type: ipv6-acl-type
      aces:
        ace:
          - name: provider
            matches:
              ipv6: {source-ipv6-network: "2001:db8:5::/48", destination-ipv6-network: "ff3e::/32"}
            actions: {forwarding: accept}
