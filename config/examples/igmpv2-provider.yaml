# A provider that takes only IGMPv2. Each of the last four settings answers one provider's habit; keep what you need.
routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp
        name: lans
        igmp:
          interfaces:
            version: 3  # the LAN's version is independent of the provider's
            interface:
              - interface-name: lan
                explicit-tracking: true
      - type: igmp-proxy
        name: iptv
        igmp-proxy:
          interfaces:
            interface:
              - name: wan
                igmp-version: 2
                sender-source-address: 0.0.0.0  # it wants reports without an address
                refresh-interval: 60  # it never queries, yet expires groups
                packet-priority: 5  # it wants a VLAN priority; the VLAN needs `egress-qos-map 5:5`
                dscp: 40
