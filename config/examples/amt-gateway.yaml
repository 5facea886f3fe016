# A home router whose provider has no multicast. Viewers on the LAN get their streams through AMT tunnels.
# For programs on this box alone, keep only `amt`, and have them join on amt0.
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
      - type: igmp-proxy
        name: tunnel
        igmp-proxy:
          interfaces:
            interface:
              - {name: amt0, igmp-version: 3}
    amt:
      gateway:
        pseudo-interfaces:
          interface:
            - name: amt0
              discovery-method: by-dns-reverse-ip  # each source's relay is looked up in DNS
              relay-discovery-address: 198.51.100.100  # for sources that have no record
