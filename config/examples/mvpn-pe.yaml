# A provider edge with one customer VPN. The network manager makes the VRF:
#   ip link add red up type vrf table 10
#   ip link set ce-red master red
#   ip route add unreachable default metric 4278198272 vrf red
routing:
  control-plane-protocols:
    # The customer's LAN is an ordinary downstream interface. Its VRF decides which VPN it is in.
    control-plane-protocol:
      - type: igmp
        name: sites
        igmp:
          interfaces:
            version: 3
            interface:
              - {interface-name: ce-red, explicit-tracking: true}
    bgp:
      as: 65000
      local-address: 192.0.2.1
      neighbor:
        - address: 192.0.2.2
        - address: 192.0.2.3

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
            signaling-mode: bgp
            auto-discovery-mode: bgp
            # Leave this out where the site has only viewers.
            is-sender-site: true
            # Needs no multicast in the core.
            mvpn-ipmsi-tunnel-ipv4:
              tunnel-type: ingress-replication
            # A stream above 500 kbit/s goes only to the PEs that have viewers.
            mvpn-spmsi-tunnels-ipv4:
              mvpn-spmsi-tunnel-ipv4:
                - {tunnel-type: ingress-replication, switch-threshold: 500}
