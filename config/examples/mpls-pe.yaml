# A provider edge in an MPLS core. 192.0.2.1 is on `lo`, and an IGP or static routes lead to the other PEs.
# Each protocol is needed only for the tunnels that use it. The network manager makes the VRFs, as in mvpn-pe.yaml.
routing:
  control-plane-protocols:
    control-plane-protocol:
      - type: igmp
        name: sites
        igmp:
          interfaces:
            version: 3
            interface:
              - {interface-name: ce-red, explicit-tracking: true}
              - {interface-name: ce-blue, explicit-tracking: true}
    bgp:
      as: 65000
      local-address: 192.0.2.1
      neighbor:
        - address: 192.0.2.9
    ldp:
      interface: [{name: core}]
    rsvp-te:
      interface: [{name: core}]
      template:
        - {name: video, bandwidth: 8000, setup-priority: 4}
    bier:
      interface: [{name: core}]
      sub-domain:
        - id: 0
          bfr-id: 1
          # The P router's labels. With `bier: true` on a BGP session to it, they are learnt instead.
          neighbor:
            - address: 198.51.100.2
              encapsulation: [{bitstring-length: 256, label: 30000}]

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
            is-sender-site: true
            # Both VPNs send on this one tree, each with a label of its own.
            mvpn-ipmsi-tunnel-ipv4: {tunnel-type: mldp-p2mp, shared-tunnel: 1}
            # A stream above 500 kbit/s gets a tree with reserved bandwidth.
            mvpn-spmsi-tunnels-ipv4:
              mvpn-spmsi-tunnel-ipv4:
                - {tunnel-type: rsvp-te-p2mp, rsvp-te-p2mp-template: video, switch-threshold: 500}
    - name: blue
      l3vpn:
        rd: auto-assigned
        ipv4:
          unicast:
            vpn-targets:
              vpn-target:
                - {route-target: "0:65000:20", route-target-type: both}
          multicast:
            signaling-mode: bgp
            auto-discovery-mode: bgp
            is-sender-site: true
            mvpn-ipmsi-tunnel-ipv4: {tunnel-type: mldp-p2mp, shared-tunnel: 1}
            # Each joined stream goes only to its viewers' PEs, without state in the core.
            mvpn-spmsi-tunnels-ipv4:
              mvpn-spmsi-tunnel-ipv4:
                - {tunnel-type: bier}
