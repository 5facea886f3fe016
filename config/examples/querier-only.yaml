# Keeps the tables of snooping switches alive on two VLANs, and routes nothing.
# This needs no multicast routing in the kernel, and runs beside another multicast router.
routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp
        name: vlans
        igmp:
          interfaces:
            version: 3
            query-interval: 60
            interface: &vlans
              - {interface-name: eth0.10, forwarding: never}
              - {interface-name: eth0.20, forwarding: never}
      - type: mld
        name: vlans
        mld:
          interfaces:
            query-interval: 60
            interface: *vlans
