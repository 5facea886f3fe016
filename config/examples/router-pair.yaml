# One of two routers that serve the same LAN. Both have this file, and their own addresses on `lan`.
# They need nothing else: one forwards, and the other takes over when it fails.
# With keepalived.conf beside it, the one that forwards is the VRRP master.
routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp
        name: lans
        igmp:
          interfaces:
            version: 3
            interface:
              - {interface-name: lan, explicit-tracking: true}
      - type: mld
        name: lans
        mld:
          interfaces:
            interface:
              - {interface-name: lan, explicit-tracking: true}
      - type: igmp-proxy
        name: iptv
        igmp-proxy:
          interfaces:
            interface:
              - {name: wan, igmp-version: 3}
      - type: mld-proxy
        name: iptv
        mld-proxy:
          interfaces:
            interface:
              - {name: wan}
