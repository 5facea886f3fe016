# A home router: the provider's IPTV arrives on VLAN 4, and set-top boxes are on the LAN bridge.
routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp
        name: lans
        igmp:
          interfaces:
            version: 3  # IGMPv2 boxes are served too
            interface:
              - interface-name: br-lan
                explicit-tracking: true  # a channel stops as soon as its last viewer leaves
      - type: igmp-proxy
        name: iptv
        igmp-proxy:
          interfaces:
            interface:
              - name: eth0.4  # it need not exist yet, nor have an address
                igmp-version: 3
                forward-lan-sources: false  # nothing from the LAN goes to the provider
