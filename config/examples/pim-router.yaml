# A PIM-SM router with two links to other routers, and a LAN with viewers and sources.
# The kernel's unicast routes say where sources and the RP are.
routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp
        name: lans
        igmp:
          interfaces:
            interface:
              - {interface-name: lan, version: 3}
    pim:
      address-family:
        - address-family: ipv4
          rp:
            # Not needed for source-specific groups, nor where a bootstrap router tells the RPs.
            static-rp:
              ipv4-rp:
                - {rp-address: 192.0.2.6, sm: {}}
      interfaces:
        interface:
          - {name: core1, address-family: [{address-family: ipv4, sm: {}}]}
          - {name: core2, address-family: [{address-family: ipv4, sm: {}}]}
          # Without `passive`, a second router on the LAN would share it with us, and a host could play one.
          - {name: lan, address-family: [{address-family: ipv4, sm: {passive: true}}]}
