# A provider edge of RFC 6037: PIM between the PEs on a default MDT, and a data MDT for each flow above 100 kbit/s.
# The VRF device `red` has the link `site`, and 192.0.2.1 is on the loopback.
routing:
  control-plane-protocols:
    bgp:
      as: 65000
      local-address: 192.0.2.1
      neighbor:
        - {address: 192.0.2.254, description: route reflector}
    pim:
      address-family:
        - address-family: ipv4
          rp:
            static-rp:
              ipv4-rp:
                # The customer's RP. The core needs none for source-specific trees.
                - {rp-address: 10.1.0.1, vrf: [red], sm: {}}
      interfaces:
        interface:
          - {name: core, address-family: [{address-family: ipv4, sm: {}}]}
          - {name: site, address-family: [{address-family: ipv4, sm: {}}]}
network-instances:
  network-instance:
    - name: red
      l3vpn:
        rd: auto-assigned
        ipv4:
          unicast:
            vpn-targets:
              vpn-target:
                - {route-target: "0:65000:10", route-target-type: both}
          multicast:
            mvpn-type: rosen-mvpn
            signaling-mode: pim
            auto-discovery-mode: bgp
            is-sender-site: true
            # Every PE of the VPN has this group.
            mvpn-ipmsi-tunnel-ipv4: {tunnel-type: pim-ssm, ssm-default-group-addr: 232.9.9.1}
            mvpn-spmsi-tunnels-ipv4:
              mvpn-spmsi-tunnel-ipv4:
                - tunnel-type: pim-ssm
                  ssm-group-pool-addr: 232.9.10.0
                  ssm-group-pool-masklength: 24
                  switch-threshold: 100
